"""The plugin's place in QGIS: a Processing provider with one algorithm and one setting."""

from __future__ import annotations

from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import QgsApplication, QgsProcessingProvider

from .algorithm import PROGRAM_SETTING, FuseAlgorithm


class CmlptrProvider(QgsProcessingProvider):
    def id(self) -> str:
        return "cmlptr"

    def name(self) -> str:
        return "CMlpTR"

    def load(self) -> bool:
        label = "The cmlptr program (if empty, the one that installed this plugin)"
        ProcessingConfig.settingIcons[self.name()] = self.icon()
        ProcessingConfig.addSetting(
            Setting(self.name(), PROGRAM_SETTING, label, "", valuetype=Setting.FILE)
        )
        ProcessingConfig.readSettings()
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        ProcessingConfig.removeSetting(PROGRAM_SETTING)

    def loadAlgorithms(self) -> None:
        self.addAlgorithm(FuseAlgorithm())

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        return ["tif", "tiff", "vrt", "bsq", "bil", "bip"]

    def defaultRasterFileExtension(self) -> str:
        return "tif"


class CmlptrPlugin:
    """QGIS calls `initGui` on the desktop, and `initProcessing` alone in `qgis_process`."""

    def __init__(self) -> None:
        self._provider: CmlptrProvider | None = None

    def initProcessing(self) -> None:
        if self._provider is None:
            self._provider = CmlptrProvider()
            QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        self.initProcessing()

    def unload(self) -> None:
        QgsApplication.processingRegistry().removeProvider(self._provider)
        self._provider = None
