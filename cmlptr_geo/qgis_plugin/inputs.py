"""From the values in the dialog to the command's arguments: rasters, the area and the settings."""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsApplication,
    QgsCoordinateReferenceSystem,
    QgsGeometry,
    QgsMapLayer,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterNumber,
    QgsProcessingParameters,
    QgsProcessingParameterString,
    QgsProcessingUtils,
    QgsProperty,
    QgsRasterLayer,
)

# A run from QGIS replaces its output, as other algorithms do, and goes on after Cancel.
_TICKED = ("--overwrite", "--resume")


def raster_sources(value: Any, context: QgsProcessingContext) -> list[str]:
    """The files of layers. Paths and URLs pass as they are: QGIS cannot open most products."""
    if isinstance(value, QgsProperty):
        return raster_sources(value.value(context.expressionContext())[0], context)
    if isinstance(value, (list, tuple)):
        return [source for item in value for source in raster_sources(item, context)]
    if isinstance(value, os.PathLike):
        return [os.fspath(value)]
    if not value:
        return []
    if isinstance(value, str):
        layer = QgsProcessingUtils.mapLayerFromString(value, context, allowLoadingNewLayers=False)
        if layer is None:
            # The batch dialog joins a row's files with semicolons.
            parts = value.split(";")
            return parts if all(Path(part).exists() for part in parts) else [value]
        value = layer
    if not isinstance(value, QgsRasterLayer) or value.providerType() != "gdal":
        name = value.name() if isinstance(value, QgsMapLayer) else value
        raise QgsProcessingException(
            f"{name} is not a raster file; save it as a GeoTIFF with Export > Save As"
        )
    return [value.source()]


def area_file(geometries: list[QgsGeometry], crs: QgsCoordinateReferenceSystem) -> Path:
    """The area as GeoJSON in the profile. A resumed run needs the very same file, so the name
    follows from the content, and a file that exists is left alone."""
    straight = (QgsGeometry(geometry.constGet().segmentize()) for geometry in geometries)
    document = {
        "type": "GeometryCollection",
        "geometries": [json.loads(geometry.asJson()) for geometry in straight],
        "crs": crs.toWkt(QgsCoordinateReferenceSystem.WKT_PREFERRED) or None,
    }
    data = json.dumps(document).encode()
    folder = Path(QgsApplication.qgisSettingsDirPath(), "cmlptr-areas")
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{hashlib.sha256(data).hexdigest()[:16]}.geojson"
    if not path.is_file() or path.read_bytes() != data:
        path.write_bytes(data)
    return path


def setting_parameter(option: dict[str, Any]) -> QgsProcessingParameterDefinition:
    """The dialog's field for a setting. Its label shows the flag, which messages name."""
    name, label = parameter_name(option), f"{option['label']} ({option['flag']})"
    default = option["default"]
    if option["type"] == "boolean":
        ticked = bool(default) or option["flag"] in _TICKED
        parameter = QgsProcessingParameterBoolean(name, label, ticked)
    elif option["choices"]:
        choices = option["choices"]
        parameter = QgsProcessingParameterEnum(
            name, label, choices, defaultValue=choices.index(default)
        )
    elif option["type"] == "integer":
        parameter = QgsProcessingParameterNumber(
            name, label, defaultValue=default, optional=default is None, minValue=0
        )
    else:  # Decimals are text too: QGIS's spin box would round a scale such as 0.0000275.
        text = None if default is None else str(default)
        parameter = QgsProcessingParameterString(name, label, text, optional=True)
    parameter.setHelp(option["help"])
    return parameter


def parameter_name(option: dict[str, Any]) -> str:
    """--hsi-nodata is HSI_NODATA."""
    return str(option["flag"]).lstrip("-").replace("-", "_").upper()


def setting_arguments(
    option: dict[str, Any],
    parameter: QgsProcessingParameterDefinition,
    values: dict[str, Any],
    context: QgsProcessingContext,
) -> list[str]:
    """The arguments for one setting; none if it is at the command's own default."""
    flag = option["flag"]
    if option["type"] == "boolean":
        ticked = QgsProcessingParameters.parameterAsBoolean(parameter, values, context)
        if ticked == bool(option["default"]):
            return []
        return [flag if ticked else option["opposite"]]
    if option["choices"]:
        index = QgsProcessingParameters.parameterAsEnum(parameter, values, context)
        text = option["choices"][index]
    else:
        text = QgsProcessingParameters.parameterAsString(parameter, values, context).strip()
    if not text or text == str(option["default"]):
        return []
    return [f"{flag}={word}" for word in (text.split() if option["repeated"] else [text])]
