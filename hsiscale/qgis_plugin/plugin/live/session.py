"""A live map while it is switched on: it follows the edits and the view, and shows the maps."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsCsException,
    QgsPointXY,
    QgsProject,
    QgsRasterLayer,
    QgsRectangle,
    QgsVectorLayer,
    QgsVectorLayerFeatureSource,
)
from qgis.PyQt.QtCore import QObject, QTimer, pyqtSignal
from qgis.PyQt.QtXml import QDomDocument
from qgis.utils import iface

from ..colours import label_style
from ..delivery.open_files import move_layer
from ..delivery.placing import raise_above
from ..output_layers import colour_classes
from ..program import Program
from .courier import Courier, Edition, Request

if TYPE_CHECKING:
    from ..process import JsonObject

_GATHERING_MILLISECONDS = 30  # One edit may send many signals.
_EDITS = (
    "featureAdded featureDeleted geometryChanged attributeValueChanged afterRollBack "
    "subsetStringChanged dataChanged rendererChanged crsChanged updatedFields"
)


class Plan(NamedTuple):
    """What the dialog settled. `program` has the whole command, and `folder` is for its files."""

    program: Program
    folder: Path
    terms: Mapping[str, str]
    scene_id: str
    scene_crs: QgsCoordinateReferenceSystem
    scene_extent: QgsRectangle
    labels_id: str
    field: str
    parameters: Mapping[str, object]


class Session(QObject):
    """It lives on the main thread.

    Attributes:
        places: Where the last map is most in doubt, in the scene's coordinates.
        status: What the toolbar shows. `changed` says that this or `places` did.
        warnings: Those of the labels that the map was trained on.
    """

    changed = pyqtSignal()
    crashed = pyqtSignal(str)
    labels_removed = pyqtSignal()

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self.plan = plan
        self.places: list[QgsPointXY] = []
        self.status = ""
        self.warnings: list[str] = []
        self._project = QgsProject.instance()
        self._labels: QgsVectorLayer = self._project.mapLayer(plan.labels_id)
        self._layer_id = ""
        self._numbers = itertools.count(1)
        self._edition: Edition | None = None
        self._shown_edition = 0
        self._unanswered: dict[int, Request] = {}
        self._has_just_crashed = False
        self._courier = Courier(plan.program, plan.folder, plan.field, plan.terms)
        self._timer = QTimer(self, singleShot=True, interval=_GATHERING_MILLISECONDS)
        self._connections = [
            (self._timer.timeout, self._ask),
            (self._courier.answered, self._on_answer),
            (iface.mapCanvas().extentsChanged, self._timer.start),
            (self._project.writeProject, self._keep_out_of),
            (self._labels.willBeDeleted, self._on_removal),
            *((getattr(self._labels, name), self._on_edit) for name in _EDITS.split()),
        ]
        for signal, slot in self._connections:
            signal.connect(slot)
        self._timer.start()

    def close(self, wait: bool = False) -> None:
        for signal, slot in self._connections:
            with suppress(TypeError, RuntimeError):  # QGIS has deleted its sender.
                signal.disconnect(slot)
        self._connections = []
        self._remove_layer()
        self._courier.close(wait)

    @property
    def layer(self) -> QgsRasterLayer | None:
        return self._project.mapLayer(self._layer_id)

    def _on_edit(self, *details: object) -> None:
        self._edition = None
        self._timer.start()

    def _on_removal(self) -> None:
        self._timer.stop()
        self.labels_removed.emit()

    def _ask(self) -> None:
        view = self._view()
        if view.isEmpty():
            self._say("The scene is out of view.")
            return
        number, labels = next(self._numbers), self._labels
        if self._edition is None:
            style = label_style(labels, self.plan.field, [self.layer] if self.layer else [])
            source = QgsVectorLayerFeatureSource(labels)
            self._edition = Edition(
                number, labels.name(), labels.fields(), labels.crs(), source, style
            )
        box = [view.xMinimum(), view.yMinimum(), view.xMaximum(), view.yMaximum()]
        self._unanswered[number] = Request(number, self._edition, box)
        self._courier.ask(self._unanswered[number])
        self._say("Mapping…" if self._edition.number == self._shown_edition else "Learning…")

    def _view(self) -> QgsRectangle:
        """Return the visible part of the scene, in its own coordinates."""
        canvas, plan = iface.mapCanvas(), self.plan
        to_scene = QgsCoordinateTransform(
            canvas.mapSettings().destinationCrs(), plan.scene_crs, self._project
        )
        try:
            return to_scene.transformBoundingBox(canvas.extent()).intersect(plan.scene_extent)
        except QgsCsException:  # The view takes in more of the world than that CRS can.
            return plan.scene_extent

    def _on_answer(self, event: JsonObject) -> None:
        if not self._connections:  # It was queued before the session closed.
            return
        if event["event"] == "crash":
            self._recover(event["message"])
        elif event["event"] == "places":
            self.places = [QgsPointXY(x, y) for x, y in event["places"]]
            self.changed.emit()
        elif event["id"] in self._unanswered:
            request = self._unanswered[event["id"]]
            self._unanswered = {n: r for n, r in self._unanswered.items() if n > request.number}
            self._has_just_crashed = False
            self.places = []
            if event["event"] == "map":
                self._show(request, event)
            else:
                self._withdraw(event["message"])
            self._courier.forget_before(request)

    def _recover(self, message: str) -> None:
        """Start again at once, unless that is what has just failed."""
        self.crashed.emit(message)
        if self._has_just_crashed:
            self._withdraw("hsiscale stopped. The next edit or move will start it again.")
        else:
            self._has_just_crashed = True
            self._timer.start()

    def _show(self, request: Request, event: JsonObject) -> None:
        layer = self.layer
        if layer is None:
            layer = self._add_layer(event["output"])
        else:
            move_layer(layer, event["output"])
        layer.setCrs(self.plan.scene_crs)
        colour_classes(event["classes"], layer)
        layer.triggerRepaint()
        if request.labels.number != self._shown_edition:
            self._shown_edition, self.warnings = request.labels.number, event["warnings"]
        done = "Up to date." if event["is_whole_view"] else "Zoom in to map the whole view."
        self._say(self.status if self._unanswered else done)

    def _withdraw(self, reason: str) -> None:
        """An earlier map would pass for that of the present labels."""
        self._remove_layer()
        self._shown_edition, self.warnings = 0, []
        self._say(reason)

    def _add_layer(self, path: str) -> QgsRasterLayer:
        """Put it just under the labels, which stay the active layer."""
        options = QgsRasterLayer.LayerOptions()
        options.skipCrsValidation = True
        layer = QgsRasterLayer(path, "Live map", "gdal", options)
        self._layer_id = layer.id()
        active = iface.activeLayer()
        self._project.addMapLayer(layer, False)
        raise_above(self.plan.labels_id, self.plan.scene_id)
        root = self._project.layerTreeRoot()
        labels = root.findLayer(self.plan.labels_id)
        group = root if labels is None else labels.parent()
        group.insertLayer(0 if labels is None else group.children().index(labels) + 1, layer)
        if active is not None:
            iface.setActiveLayer(active)
        return layer

    def _remove_layer(self) -> None:
        if self.layer is not None:
            self._project.removeMapLayer(self._layer_id)
            iface.mapCanvas().refresh()

    def _keep_out_of(self, project: QDomDocument) -> None:
        """Take the layer out of a project that is being saved, since its file will not last."""
        for tag in ("maplayer", "layer-tree-layer"):
            found = project.elementsByTagName(tag)
            for element in [found.at(index).toElement() for index in range(found.count())]:
                own_id = element.attribute("id") or element.firstChildElement("id").text()
                if own_id == self._layer_id:
                    element.parentNode().removeChild(element)

    def _say(self, status: str) -> None:
        self.status = status
        self.changed.emit()
