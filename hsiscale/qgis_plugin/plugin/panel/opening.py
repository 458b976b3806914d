"""The top of the panel, where the user chooses a scene."""

from __future__ import annotations

import json
import shlex
from pathlib import Path

from qgis.core import QgsMapLayer, QgsProcessingException, QgsProject, QgsRasterLayer
from qgis.PyQt.QtCore import pyqtSignal
from qgis.PyQt.QtWidgets import (
    QFileDialog,
    QHBoxLayout,
    QInputDialog,
    QMenu,
    QPushButton,
    QToolButton,
    QWidget,
)
from qgis.utils import iface

from ..rasters import Raster, arguments_of

_SCENE = "hsiscale/scene"  # A picture's property, with what is needed to open its scene again.


def project_folder() -> Path:
    """Return where the labels go, and ask for that if the project has no file yet."""
    project = QgsProject.instance()
    if not project.fileName():
        path, _ = QFileDialog.getSaveFileName(
            iface.mainWindow(), "Save the project. Its labels go beside it.", "", "QGIS (*.qgz)"
        )
        if not (path and project.write(path if path.endswith(".qgz") else f"{path}.qgz")):
            raise QgsProcessingException("Save the project first. Its labels go beside it.")
    return Path(project.absolutePath() or Path.home())  # A project in a database has no folder.


class Opener(QWidget):
    """`chosen` gives a scene as the arguments of a command. `options` are typed ones."""

    chosen = pyqtSignal(list)
    failed = pyqtSignal(str)

    def __init__(self) -> None:
        super().__init__()
        self._scene: list[str] = []
        self._options = ""
        self.open = QToolButton(text="Open a scene…", clicked=self._choose_files)
        self.open.setPopupMode(QToolButton.ToolButtonPopupMode.MenuButtonPopup)
        menu = QMenu(self.open)
        menu.addAction("A product's folder, or a Zarr store…", self._choose_folder)
        menu.addAction("The rasters that are selected under Layers", self._choose_layers)
        menu.addAction("Options, such as a mask…", self._type_options)
        self.open.setMenu(menu)
        self.resume = QPushButton("Go on labelling", clicked=self._resume, visible=False)
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 0, 0, 0)
        row.addWidget(self.open)
        row.addWidget(self.resume, 1)

    def offer_to_resume(self, is_open: bool) -> None:
        self.resume.setVisible(not is_open and bool(_pictures()))

    def forget(self) -> None:
        self._scene, self._options = [], ""

    def _choose_files(self) -> None:
        title = "Choose a scene, or all its tiles or bands"
        paths, _ = QFileDialog.getOpenFileNames(self, title, QgsProject.instance().absolutePath())
        self._choose(paths)

    def _choose_folder(self) -> None:
        self._choose(list(filter(None, [QFileDialog.getExistingDirectory(self, "Choose a scene")])))

    def _choose_layers(self) -> None:
        selected = iface.layerTreeView().selectedLayersRecursive()
        try:
            rasters = [Raster.of(layer) for layer in selected if isinstance(layer, QgsRasterLayer)]
            if not rasters:
                raise QgsProcessingException("Select the scene's rasters under Layers first.")
            self._choose(arguments_of(rasters))
        except QgsProcessingException as error:
            self.failed.emit(str(error))

    def _type_options(self) -> None:
        prompt = "Options of the command classify, such as --nodata 0 or --group plot:"
        text, is_accepted = QInputDialog.getText(self, "Options", prompt, text=self._options)
        if is_accepted:
            self._options = text
            self._choose(self._scene)

    def _resume(self) -> None:
        self._scene, self._options = json.loads(_pictures()[0].customProperty(_SCENE))
        self._choose(self._scene)

    def remember_in(self, picture: QgsMapLayer) -> None:
        picture.setCustomProperty(_SCENE, json.dumps([self._scene, self._options]))

    def _choose(self, scene: list[str]) -> None:
        try:
            options = shlex.split(self._options.replace("\\", "/"))
        except ValueError:
            self.failed.emit("The options have a quotation mark that is not closed.")
            return
        if scene:
            self._scene = scene
            self.chosen.emit([*scene, *options])


def _pictures() -> list[QgsMapLayer]:
    layers = [node.layer() for node in QgsProject.instance().layerTreeRoot().findLayers()]
    return [layer for layer in layers if layer is not None and layer.customProperty(_SCENE)]
