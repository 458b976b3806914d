"""The entry in the Processing Toolbox, and its setting."""

from __future__ import annotations

from pathlib import Path

from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import QgsApplication, QgsProcessingProvider
from qgis.PyQt.QtGui import QIcon

from .assessing import Assess, DrawSample
from .mapping import ApplyModel, Classify
from .program import SETTING


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "hsiscale"

    def name(self) -> str:
        return "hsiscale"

    def icon(self) -> QIcon:
        return QIcon(self.svgIconPath())

    def svgIconPath(self) -> str:
        return str(Path(__file__).with_name("icon.svg"))

    def load(self) -> bool:
        setting = Setting(
            group=self.name(),
            name=SETTING,
            description="hsiscale program (if empty, the one that wrote this plugin)",
            default="",
            valuetype=Setting.FILE,
        )
        ProcessingConfig.settingIcons[self.name()] = self.icon()
        ProcessingConfig.addSetting(setting)
        setting.read()
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        ProcessingConfig.settings.pop(SETTING, None)

    def loadAlgorithms(self) -> None:
        for algorithm in (Classify, ApplyModel, DrawSample, Assess):
            self.addAlgorithm(algorithm())

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        return ["tif", "tiff"]

    def supportedOutputRasterLayerFormatAndExtensions(self) -> list[tuple[str, str]]:
        """Answer the same question as QGIS 4 asks it."""
        return [("GTiff", extension) for extension in self.supportedOutputRasterLayerExtensions()]


class Plugin:
    """Adds the provider to QGIS, and removes it. `qgis_process` calls only `initProcessing`."""

    def __init__(self) -> None:
        self._provider: Provider | None = None

    def initProcessing(self) -> None:
        if self._provider is None:
            self._provider = Provider()
            QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        self.initProcessing()

    def unload(self) -> None:
        if self._provider is not None:
            QgsApplication.processingRegistry().removeProvider(self._provider)
            self._provider = None
