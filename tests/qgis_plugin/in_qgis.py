"""Tests that run in QGIS's own Python, offscreen, in a folder that `test_plugin` has prepared.

The folder has a pair, a profile with the plugin, and two stand-ins for the program. Nothing here
starts the desktop application, so there is no news feed, version check or plugin repository.
"""

import json
import os
import sys
import unittest
from pathlib import Path
from unittest import mock

from qgis import core, gui, utils
from qgis.PyQt.QtCore import QSettings
from qgis.PyQt.QtWidgets import QMainWindow

HERE = Path.cwd()
PROFILE = HERE / "profiles" / "default"
HSI, MSI = str(HERE / "-a cube; $(x) é.tif"), str(HERE / "msi.tif")
WEST, NORTH = 380000, 5820000


def start_qgis():
    """Load the plugins that the profile has turned on, as the desktop does."""
    global application, processing, settings
    application = core.QgsApplication([], True, str(PROFILE))
    application.setOrganizationName("QGIS")
    application.setApplicationName("QGIS3")
    QSettings.setDefaultFormat(QSettings.IniFormat)
    QSettings.setPath(QSettings.IniFormat, QSettings.UserScope, str(PROFILE))
    application.initQgis()
    utils.iface = mock.Mock(spec=gui.QgisInterface)
    utils.iface.mainWindow.return_value = window = QMainWindow()
    utils.iface.mapCanvas.return_value = gui.QgsMapCanvas(window)
    utils.iface.browserModel.return_value = None
    utils.iface.activeLayer.return_value = None
    utils.plugin_paths = [
        f"{PROFILE}/python/plugins",
        f"{application.pkgDataPath()}/python/plugins",
    ]
    sys.path[:0] = utils.plugin_paths
    import processing
    from processing.core.ProcessingConfig import ProcessingConfig as settings

    processing.core.Processing.Processing.initialize()
    utils.updateAvailablePlugins()
    for name in utils.available_plugins:
        if core.QgsSettings().value(f"PythonPlugins/{name}", False, bool):
            assert utils.loadPlugin(name) and utils.startPlugin(name)
    # As QGIS's launchers on Windows and macOS do. Another Python cannot start with these.
    os.environ.update(PYTHONHOME="/nowhere", PROJ_LIB="/nowhere", PROJ_DATA="/nowhere")


class Feedback(core.QgsProcessingFeedback):
    def __init__(self):
        super().__init__()
        self.lines, self.warnings, self.percents = [], [], []
        self.progressChanged.connect(self.percents.append)

    def pushInfo(self, text):
        self.lines.append(text)

    def setProgressText(self, text):
        self.lines.append(text)

    def pushWarning(self, text):
        self.warnings.append(text)


def triangle():
    """A layer in degrees, with a selected triangle over the pair and a square far from it."""
    layer = core.QgsVectorLayer("Polygon?crs=EPSG:4326", "fields", "memory")
    corners = [(WEST + 100, NORTH - 100), (WEST + 600, NORTH - 100), (WEST + 100, NORTH - 500)]
    shape = core.QgsGeometry.fromPolygonXY([[core.QgsPointXY(*corner) for corner in corners]])
    utm = core.QgsCoordinateReferenceSystem("EPSG:32633")
    shape.transform(core.QgsCoordinateTransform(utm, layer.crs(), core.QgsProject.instance()))
    for geometry in (shape, core.QgsGeometry.fromRect(core.QgsRectangle(0, 0, 30, 60))):
        feature = core.QgsFeature()
        feature.setGeometry(geometry)
        layer.dataProvider().addFeature(feature)
    layer.selectByIds([1])
    return core.QgsProject.instance().addMapLayer(layer)


def recorded():
    """The arguments of each run of the program `recorder` since the last look."""
    log = HERE / "arguments.jsonl"
    runs = [json.loads(line) for line in log.read_text().splitlines()]
    log.unlink()
    return runs


class Plugin(unittest.TestCase):
    def setUp(self):
        self.project = core.QgsProject.instance()
        self.addCleanup(self.project.clear)
        self.addCleanup(self.use, "")

    def use(self, program):
        settings.setSettingValue("CMLPTR_PROGRAM", program and str(HERE / program))

    def fuse(self, feedback=None, **values):
        values = {"HSI": HSI, "MSI": [MSI], "OUTPUT": str(HERE / "out.tif"), **values}
        return processing.run("cmlptr:fuse", values, feedback=feedback or Feedback())

    def test_layers_and_an_area_give_styled_layers_and_a_report(self):
        cube, fine = (self.project.addMapLayer(core.QgsRasterLayer(path)) for path in (HSI, MSI))
        values = {
            "HSI": cube.id(),
            "MSI": [fine],
            "AREA": core.QgsProcessingFeatureSourceDefinition(triangle().id(), True),
            "PSF_FWHM": "1.8",
            "OUTPUT": str(HERE / "area.tif"),
            "UNCERTAINTY": "TEMPORARY_OUTPUT",
            "REPORT": "TEMPORARY_OUTPUT",
        }
        feedback = Feedback()
        files = processing.runAndLoadResults("cmlptr:fuse", values, feedback=feedback)
        layers = {layer.source(): layer for layer in self.project.mapLayers().values()}
        fused, uncertainty = layers[files["OUTPUT"]], layers[files["UNCERTAINTY"]]
        self.assertEqual((fused.width(), fused.height(), fused.bandCount()), (50, 40, 40))
        for (east, south), has_data in [((150, 150), True), ((550, 450), False)]:
            point = core.QgsPointXY(WEST + east, NORTH - south)
            self.assertEqual(fused.dataProvider().sample(point, 1)[1], has_data)
        red, green, blue = fused.renderer().usesBands()
        self.assertTrue(red > green > blue)
        self.assertEqual(uncertainty.renderer().type(), "singlebandpseudocolor")
        self.assertTrue(any("--psf-fwhm 1.8" in text for text in feedback.warnings))
        self.assertIn(50, feedback.percents)
        self.assertIn("Fusion report", Path(files["REPORT"]).read_text("utf-8"))
        outputs = application.processingRegistry().algorithmById("cmlptr:fuse").outputDefinitions()
        self.assertIn("outputHtml", [output.type() for output in outputs])

    def test_a_cancelled_run_goes_on_from_its_tiles(self):
        values = {"TILE": 32, "CO": "BLOCKXSIZE=32", "OUTPUT": str(HERE / "resumed.tif")}
        values["EXTENT"] = f"{WEST},{WEST + 720},{NORTH - 720},{NORTH} [EPSG:32633]"
        self.use("stalling")
        feedback = Feedback()
        feedback.progressChanged.connect(lambda percent: percent > 30 and feedback.cancel())
        self.assertEqual(self.fuse(feedback, **values), {})
        self.assertEqual(feedback.warnings, [])  # It stopped by itself, and was not killed.
        self.assertFalse((HERE / "resumed.tif").exists())
        self.use("")
        feedback = Feedback()
        self.fuse(feedback, **values)
        self.assertRegex("\n".join(feedback.lines), "resumed.tif: [3-9] of 9 tiles are kept")

    def test_a_refusal_is_the_commands_own_message(self):
        with self.assertRaisesRegex(core.QgsProcessingException, "^--hsi-scale must be above 0"):
            self.fuse(HSI_SCALE="-1")

    def test_a_wrong_program_and_a_crash_are_explained(self):
        self.use("msi.tif")
        with self.assertRaisesRegex(core.QgsProcessingException, "cannot start .*Options"):
            self.fuse()
        self.use("recorder")
        with self.assertRaisesRegex(core.QgsProcessingException, "status 3\nSegmentation"):
            self.fuse(HSI="crash")
        recorded()

    def test_tiles_of_other_settings_are_given_up_with_a_warning(self):
        self.use("recorder")
        feedback = Feedback()
        self.fuse(feedback, HSI="changed")
        self.assertEqual(["--resume" in run for run in recorded()], [True, False])
        self.assertIn("starting anew", feedback.warnings[0])

    def test_what_cannot_be_meant_is_refused_before_a_run(self):
        for values, message in [
            ({"MSI": None}, "either fine images or a catalogue"),
            ({"CATALOG": "earth-search"}, "either fine images or a catalogue"),
            ({"AREA": triangle(), "EXTENT": "0,1,0,1"}, "not both"),
            ({"HSI": triangle()}, "fields is not a raster file"),
        ]:
            with self.subTest(message), self.assertRaisesRegex(Exception, message):
                self.fuse(**values)

    def test_settings_and_products_pass_unchanged(self):
        self.use("recorder")
        values = {"MSI_SCALE": "0.0000275", "REGISTER": False, "DTYPE": 1, "WORKERS": 0}
        values.update(CO="COMPRESS=ZSTD ZLEVEL=3", RESUME=False, CATALOG="earth-search")
        self.fuse(HSI="ENMAP.ZIP", MSI=None, **values)
        expected = (
            f"--log-json fuse --output={HERE}/out.tif --catalog=earth-search --no-register"
            " --dtype=int16 --co=COMPRESS=ZSTD --co=ZLEVEL=3 --overwrite --workers=0"
            " --msi-scale=0.0000275 -- ENMAP.ZIP"
        )
        self.assertEqual(recorded(), [expected.split()])

    def test_the_dialog_left_as_it_opens_adds_no_setting(self):
        self.use("recorder")
        utils.iface.activeLayer.return_value = triangle()
        self.addCleanup(setattr, utils.iface.activeLayer, "return_value", None)
        dialog = processing.createAlgorithmDialog("cmlptr:fuse", {"HSI": HSI, "MSI": [MSI]})
        dialog.runAlgorithm()  # on another thread, as when Run is clicked
        while application.taskManager().countActiveTasks():
            application.processEvents()
        (run,) = recorded()
        flags = [word.partition("=")[0] for word in run[2:]]
        expected = ["--output", "--uncertainty", "--report", "--overwrite", "--resume", "--"]
        self.assertEqual(flags, [*expected, HSI, MSI])

    def test_the_batch_dialog_runs_each_row(self):
        from processing.gui.BatchAlgorithmDialog import BatchAlgorithmDialog

        self.use("recorder")
        algorithm = application.processingRegistry().createAlgorithmById("cmlptr:fuse")
        dialog = BatchAlgorithmDialog(algorithm, utils.iface.mainWindow())
        panel, context = dialog.mainWidget(), core.QgsProcessingContext()
        columns = panel.parameter_to_column
        panel.addRow()
        for row in range(2):
            for name, value in {"HSI": HSI, "MSI": [MSI, HSI][: row + 1]}.items():
                panel.wrappers[row][columns[name]].setParameterValue(value, context)
            panel.tblParameters.cellWidget(row + 1, columns["OUTPUT"]).setValue(f"{HERE}/{row}.tif")
        panel.checkLoadLayersOnCompletion.setChecked(False)
        dialog.runAlgorithm()
        first, second = recorded()
        self.assertEqual(first[2:], [f"--output={HERE}/0.tif", *second[3:-1]])
        self.assertEqual(second[3:], ["--overwrite", "--resume", "--", HSI, MSI, HSI])

    def test_a_model_feeds_it_and_takes_its_result(self):
        source = core.QgsProcessingModelChildParameterSource
        model = core.QgsProcessingModelAlgorithm("model")
        model.addModelParameter(
            core.QgsProcessingParameterRasterLayer("cube"), core.QgsProcessingModelParameter("cube")
        )
        steps = {
            "native:polygonfromlayerextent": {"INPUT": source.fromModelParameter("cube")},
            "cmlptr:fuse": {
                "HSI": source.fromModelParameter("cube"),
                "MSI": source.fromStaticValue(MSI),
                "AREA": source.fromChildOutput("native:polygonfromlayerextent", "OUTPUT"),
            },
            "native:rasterlayerproperties": {
                "INPUT": source.fromChildOutput("cmlptr:fuse", "OUTPUT")
            },
        }
        for name, sources in steps.items():
            child = core.QgsProcessingModelChildAlgorithm(name)
            child.setChildId(name)
            for parameter, value in sources.items():
                child.addParameterSources(parameter, [value])
            model.addChildAlgorithm(child)
        result = processing.run(model, {"cube": HSI})["CHILD_RESULTS"]
        properties = result["native:rasterlayerproperties"]
        self.assertEqual((properties["PIXEL_WIDTH"], properties["BAND_COUNT"]), (10, 40))

    def test_it_unloads_and_imports_nothing_of_the_package(self):
        self.assertNotIn("cmlptr_geo", sys.modules)
        self.assertTrue(utils.unloadPlugin("cmlptr"))
        self.assertIsNone(application.processingRegistry().algorithmById("cmlptr:fuse"))
        self.assertTrue(utils.loadPlugin("cmlptr") and utils.startPlugin("cmlptr"))


if __name__ == "__main__":
    start_qgis()
    passed = unittest.main(exit=False, verbosity=2).result.wasSuccessful()
    os._exit(0 if passed else 1)  # Qt may crash while Python takes its objects apart.
