"""The plugin in QGIS: its panel, its entry in the Processing Toolbox, and its setting."""

from __future__ import annotations

from pathlib import Path

import processing
from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import Qgis, QgsApplication, QgsProcessingException, QgsProcessingProvider
from qgis.gui import QgsMessageBarItem
from qgis.PyQt import sip
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtGui import QIcon
from qgis.PyQt.QtWidgets import QPushButton
from qgis.utils import iface

from .assessing import Assess, DrawSample
from .finishing import Finish, Spectra, Zonal
from .mapping import ApplyModel, Classify, Cluster, Regress, Unmix
from .panel.dock import Panel
from .program import SET_UP, SETTING, find_program
from .setting_up import SetUp
from .tutorial import TutorialData

_ICON = str(Path(__file__).with_name("icon.svg"))


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "hsiscale"

    def name(self) -> str:
        return "hsiscale"

    def icon(self) -> QIcon:
        return QIcon(self.svgIconPath())

    def svgIconPath(self) -> str:
        return _ICON

    def load(self) -> bool:
        title = "hsiscale program (if empty, the plugin finds one)"
        setting = Setting(self.name(), SETTING, title, default="", valuetype=Setting.FILE)
        ProcessingConfig.settingIcons[self.name()] = self.icon()
        ProcessingConfig.addSetting(setting)
        setting.read()
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        ProcessingConfig.settings.pop(SETTING, None)

    def loadAlgorithms(self) -> None:
        mapping = (Classify, Unmix, Regress, Cluster, ApplyModel)
        others = (Spectra, DrawSample, Assess, Finish, Zonal, TutorialData, SetUp)
        for algorithm in (*mapping, *others):
            self.addAlgorithm(algorithm())

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        return ["tif", "tiff"]

    def supportedOutputRasterLayerFormatAndExtensions(self) -> list[tuple[str, str]]:
        """Answer the same question as QGIS 4 asks it."""
        return [("GTiff", extension) for extension in self.supportedOutputRasterLayerExtensions()]


class Plugin:
    """Adds the provider and the panel to QGIS. `qgis_process` calls only `initProcessing`."""

    def __init__(self) -> None:
        self._provider: Provider | None = None
        self.panel: Panel | None = None
        self._offer: QgsMessageBarItem | None = None

    def initProcessing(self) -> None:
        if self._provider is None:
            self._provider = Provider()
            QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        self.initProcessing()
        self.panel = Panel()
        iface.addDockWidget(Qt.DockWidgetArea.RightDockWidgetArea, self.panel)
        switch = self.panel.toggleViewAction()
        switch.setIcon(QIcon(_ICON))
        iface.addToolBarIcon(switch)
        iface.rasterMenu().addAction(switch)
        try:
            find_program()
        except QgsProcessingException:
            self._offer = _offer_to_set_up()

    def unload(self) -> None:
        if self._offer is not None and not sip.isdeleted(self._offer):
            iface.messageBar().popWidget(self._offer)
        if self.panel is not None:
            iface.removeToolBarIcon(self.panel.toggleViewAction())
            self.panel.remove()
            self.panel = None
        if self._provider is not None:
            QgsApplication.processingRegistry().removeProvider(self._provider)
            self._provider = None


def _offer_to_set_up() -> QgsMessageBarItem:
    bar = iface.messageBar()
    offer = bar.createMessage("hsiscale", "It must download its libraries before its first use.")

    def set_up() -> None:
        bar.popWidget(offer)
        dialog = processing.createAlgorithmDialog(f"hsiscale:{SetUp.NAME}")
        dialog.show()
        dialog.runButton().click()

    button = QPushButton(SET_UP)
    button.clicked.connect(set_up)
    offer.layout().addWidget(button)
    return bar.pushWidget(offer, Qgis.MessageLevel.Info, 0)  # It stays until it is answered.
