"""The algorithm `cmlptr:fuse`: its dialog, its run, and the layers that it adds."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import (
    QgsGeometry,
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterExtent,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
)

from . import command, inputs, style

PROGRAM_SETTING = "CMLPTR_PROGRAM"

# The area and the extent stand for these two.
_OPTIONS = [
    option
    for option in command.INSTALLATION["options"]
    if option["flag"] not in ("--aoi", "--bounds")
]
_RASTERS = ("HSI", "MSI")
_OUTPUT_FLAGS = {"OUTPUT": "--output", "UNCERTAINTY": "--uncertainty", "REPORT": "--report"}
_STYLES = {"OUTPUT": style.true_colour, "UNCERTAINTY": style.error_colours}
_HELP = """\
Gives every band of a coarse hyperspectral cube (EnMAP, PRISMA, EMIT, AVIRIS) the pixel size of a \
sharp image of the same place (Sentinel-2, Landsat, aerial).
<b>Cube</b> and <b>fine images</b> are layers, or products as downloaded: browse to the ZIP or the \
metadata file. Fine images may be band files, tiles or dates. Leave them empty to search a \
<b>catalogue</b>.
Shift, PSF, spectral responses and noise are estimated from the pair, so the advanced parameters \
are seldom needed.
Detail at wavelengths that no fine band sees is inferred, not measured. The <b>uncertainty</b> and \
the <b>report</b> say how far to trust it.
After <b>Cancel</b>, run again with the same output file to keep the finished tiles."""


class FuseAlgorithm(QgsProcessingAlgorithm):
    def name(self) -> str:
        return "fuse"

    def displayName(self) -> str:
        return "Fuse a hyperspectral cube"

    def tags(self) -> list[str]:
        return ["hyperspectral", "fusion", "pansharpening", "sharpen", "enmap", "prisma", "emit"]

    def shortHelpString(self) -> str:
        return _HELP

    def createInstance(self) -> FuseAlgorithm:
        return FuseAlgorithm()

    def initAlgorithm(self, config: Any = None) -> None:
        catalogs = ", ".join(command.INSTALLATION["catalogs"])
        for parameter in (
            QgsProcessingParameterRasterLayer("HSI", "Hyperspectral cube"),
            QgsProcessingParameterMultipleLayers(
                "MSI", "Fine images", QgsProcessing.TypeRaster, optional=True
            ),
            QgsProcessingParameterString(
                "CATALOG", f"Or a catalogue: {catalogs}, URL", optional=True
            ),
            QgsProcessingParameterFeatureSource(
                "AREA", "Area of interest", [QgsProcessing.TypeVectorPolygon], optional=True
            ),
            QgsProcessingParameterExtent("EXTENT", "Or an extent", optional=True),
        ):
            self.addParameter(parameter)
        for option in _OPTIONS:
            if self.parameterDefinition(inputs.parameter_name(option)) is None:
                setting = inputs.setting_parameter(option)
                setting.setFlags(setting.flags() | QgsProcessingParameterDefinition.FlagAdvanced)
                self.addParameter(setting)
        for output in (
            QgsProcessingParameterRasterDestination("OUTPUT", "Fused cube"),
            QgsProcessingParameterRasterDestination("UNCERTAINTY", "Uncertainty", optional=True),
            QgsProcessingParameterFileDestination(
                "REPORT", "Report", "HTML files (*.html)", optional=True
            ),
        ):
            self.addParameter(output)

    def checkParameterValues(
        self, values: dict[str, Any], context: QgsProcessingContext
    ) -> tuple[bool, str]:
        """As QGIS's own check, but it leaves the rasters to the command, which reads more kinds."""
        for parameter in self.parameterDefinitions():
            value = values.get(parameter.name(), parameter.defaultValue())
            if parameter.name() not in _RASTERS and not parameter.checkValueIsAcceptable(
                value, context
            ):
                return False, f"Incorrect value for '{parameter.description()}'"
        try:
            inputs.raster_sources([values.get(name) for name in _RASTERS], context)
        except QgsProcessingException as refusal:
            return False, str(refusal)
        if not values.get("HSI"):
            return False, "Choose a hyperspectral cube"
        if bool(values.get("MSI")) == bool(values.get("CATALOG")):
            return False, "Choose either fine images or a catalogue"
        if values.get("AREA") and values.get("EXTENT"):
            return False, "Choose an area of interest or an extent, not both"
        return True, ""

    def prepareAlgorithm(
        self, values: dict[str, Any], context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> bool:
        """Layers and settings are read here, on QGIS's main thread."""
        self._program = ProcessingConfig.getSetting(PROGRAM_SETTING) or ""
        self._rasters = inputs.raster_sources([values.get(name) for name in _RASTERS], context)
        return True

    def processAlgorithm(
        self, values: dict[str, Any], context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> dict[str, str]:
        outputs = self._outputs(values, context)
        flags = [f"{_OUTPUT_FLAGS[name]}={path}" for name, path in outputs.items()]
        if area := self._area(values, context):
            flags.append(f"--aoi={area}")
        for option in _OPTIONS:
            parameter = self.parameterDefinition(inputs.parameter_name(option))
            flags += inputs.setting_arguments(option, parameter, values, context)
        try:
            try:
                self._fuse(flags, outputs, feedback)
            except command.CommandFailed as failure:
                if failure.code != "cannot-resume":
                    raise
                feedback.pushWarning(
                    "An unfinished run had other inputs or settings; starting anew"
                )
                self._fuse([flag for flag in flags if flag != "--resume"], outputs, feedback)
        except command.CommandFailed as failure:
            if not feedback.isCanceled():
                raise QgsProcessingException(str(failure)) from None
            if failure.code != "interrupted":
                feedback.pushWarning(str(failure))
            feedback.pushInfo("Cancelled. Run again with the same output to keep finished tiles.")
            context.setLayersToLoadOnCompletion({})
            return {}
        for name, apply in _STYLES.items():
            if context.willLoadLayerOnCompletion(outputs.get(name, "")):
                details = context.layerToLoadOnCompletionDetails(outputs[name])
                details.setPostProcessor(style.LayerStyle(apply))
        return outputs

    def _outputs(self, values: dict[str, Any], context: QgsProcessingContext) -> dict[str, str]:
        """The files that are asked for. This also tells QGIS which layers to add afterwards."""
        paths = {
            "OUTPUT": self.parameterAsOutputLayer(values, "OUTPUT", context),
            "UNCERTAINTY": self.parameterAsOutputLayer(values, "UNCERTAINTY", context),
            "REPORT": self.parameterAsFileOutput(values, "REPORT", context),
        }
        return {name: path for name, path in paths.items() if path}

    def _area(self, values: dict[str, Any], context: QgsProcessingContext) -> Path | None:
        if values.get("AREA"):
            source = self.parameterAsSource(values, "AREA", context)
            if source is None:
                raise QgsProcessingException(self.invalidSourceError(values, "AREA"))
            shapes = [item.geometry() for item in source.getFeatures() if item.hasGeometry()]
            if not shapes:
                raise QgsProcessingException(
                    f"{source.sourceName()} has no polygon, or none is selected"
                )
            return inputs.area_file(shapes, source.sourceCrs())
        if values.get("EXTENT"):
            crs = self.parameterAsExtentCrs(values, "EXTENT", context)
            box = self.parameterAsExtent(values, "EXTENT", context, crs)
            return inputs.area_file([QgsGeometry.fromRect(box)], crs)
        return None

    def _fuse(
        self, flags: list[str], outputs: dict[str, str], feedback: QgsProcessingFeedback
    ) -> None:
        """The bar has an equal share for each output, in the order in which they are written."""
        names = [Path(path).name for name, path in outputs.items() if name != "REPORT"]
        arguments = ["fuse", *flags, "--", *self._rasters]
        feedback.setProgressText("Reading the inputs and calibrating")
        writing = ""
        for event in command.run(self._program, arguments, feedback.isCanceled):
            if event["event"] == "log":
                feedback.pushInfo(event["message"])
            elif event["event"] == "warning":
                feedback.pushWarning(f"Warning: {event['message']}")
            elif event["event"] == "progress" and event["output"] in names:
                if event["output"] != writing:
                    writing = event["output"]
                    feedback.setProgressText(f"Writing {writing}")
                share = event["done"] / max(event["total"], 1)
                feedback.setProgress(100 * (names.index(writing) + share) / len(names))
