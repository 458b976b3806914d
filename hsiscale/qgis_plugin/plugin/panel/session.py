"""An open scene: its picture, its labels, and the live map that follows them and the view."""

from __future__ import annotations

import itertools
import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from qgis.core import (
    QgsContrastEnhancement,
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsCsException,
    QgsGeometry,
    QgsMapLayer,
    QgsMultiBandColorRenderer,
    QgsPointXY,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProject,
    QgsRasterLayer,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QObject, QTimer, pyqtSignal
from qgis.utils import iface

from ..class_checks import check_classes_read
from ..colours import label_style
from ..delivery.open_files import files_closed, layers_on
from ..delivery.placing import raise_above
from ..delivery.replacing import folder_beside, replace_output
from ..job import same_file
from ..output_layers import IS_A_MAP, colour_classes
from ..program import find_program
from ..vectors import classes_of
from .connection import Connection, Edition
from .labels import CLASS_FIELD, LabelClass, LabelLayer, open_or_create
from .live_layer import (
    LiveLayer,
    add_on_top,
    add_picture,
    is_visible,
    node_of,
    open_raster,
    put_under,
    set_visible,
)
from .signals import Signals

if TYPE_CHECKING:
    from ..process import JsonObject

_LABELS = "hsiscale/last labels"  # A picture's property, with their layer and their field.
_MOVE_MILLISECONDS = 30  # One move of the view may send many signals.


class Session(QObject):
    """It lives on the main thread. Positions are in the scene's CRS, unless they are the canvas's.

    Attributes:
        scene: The answer to `open`, which is empty until the scene is open.
        findings: What the last model says of the labels.
        checked: The assessment from the last check of a map, with its `name` and `report`.
        problem: Why the last thing that the user did has failed.
        warnings: Those of the labels that the map was trained on.
        edition: The labels as they are now, if there are any.
    """

    changed = pyqtSignal()
    opened = pyqtSignal()
    edited = pyqtSignal()
    lost = pyqtSignal()  # The scene could not be opened, or its picture was removed.

    def __init__(self, arguments: list[str], folder: Path) -> None:
        super().__init__()
        program = find_program()
        command = [*program.command, "live", *arguments, "--progress=json"]
        self.connection = Connection(program._replace(command=command))
        self.folder = folder
        self.scene: JsonObject = {}
        self.findings: JsonObject = {}
        self.checked: JsonObject = {}
        self.spectrum: list[list[float] | None] = []
        self.problem = ""
        self.warnings: list[str] = []
        self.labels: LabelLayer | None = None
        self.classes: list[LabelClass] = []
        self.edition: Edition | None = None
        self._shown: JsonObject = {}  # The last map, with the number of its `edition`.
        self._numbers = itertools.count(1)
        self._signals = self._label_signals = Signals()
        self._edit_timer = QTimer(self, singleShot=True, interval=0, timeout=self._on_edit)
        self._view_timer = QTimer(
            self, singleShot=True, interval=_MOVE_MILLISECONDS, timeout=self._on_move
        )
        # Where the canvas takes the place of the welcome page, it does not yet have its size.
        self._first_view = QTimer(self, singleShot=True, interval=100, timeout=self.zoom_out)
        self.connection.changed.connect(self.changed)
        self.connection.ask("open", self._on_open, self._on_failure, folder=str(folder))

    def close(self, wait: bool = False) -> None:
        if wait and self.labels:  # The plugin is unloaded, and its last clicks become dots.
            self.connection.refuse_all("")
        self.take_labels(None)
        self._signals.disconnect()
        for timer in self.findChildren(QTimer):
            timer.stop()
        self.connection.close(wait)

    def say(self, problem: str) -> None:
        self.problem = problem
        self.changed.emit()

    @contextmanager
    def trying(self) -> Iterator[None]:
        """Surround what the user does, to show why it fails."""
        try:
            yield
            self.say("")
        except (QgsProcessingException, QgsCsException) as error:
            self.say(str(error))

    def ask(self, kind: str, on_answer: Callable[[JsonObject], None], **arguments: object) -> None:
        self.connection.ask(kind, on_answer, self.say, **arguments)

    def moved(
        self,
        shape: QgsGeometry,
        source: QgsCoordinateReferenceSystem | None = None,
        target: QgsCoordinateReferenceSystem | None = None,
    ) -> QgsGeometry:
        """Return a shape in another CRS. Either of the two is the scene's, unless it is given."""
        source, target = (self.picture.crs() if crs is None else crs for crs in (source, target))
        moved = QgsGeometry(shape)
        moved.transform(QgsCoordinateTransform(source, target, QgsProject.instance()))
        return moved

    def from_canvas(self, shape: QgsGeometry) -> QgsGeometry:
        return self.moved(shape, source=iface.mapCanvas().mapSettings().destinationCrs())

    def to_canvas(self, shape: QgsGeometry) -> QgsGeometry:
        return self.moved(shape, target=iface.mapCanvas().mapSettings().destinationCrs())

    @property
    def pixel(self) -> float:
        """A pixel's side."""
        return float(self.picture.rasterUnitsPerPixelX())

    def _on_failure(self, message: str) -> None:
        self.say(message)
        self.lost.emit()

    def _on_open(self, scene: JsonObject) -> None:
        earlier = layers_on(scene["path"])
        self.picture: QgsRasterLayer = (
            earlier[0] if earlier else open_raster(scene["path"], f"Picture of {scene['name']}")
        )
        self.scene, self.live, self.warnings = scene, LiveLayer(self.picture), scene["warnings"]
        self.show_picture(0)
        if not earlier:
            add_picture(self.picture)
            self.zoom_out()
            self._first_view.start()
        self._signals = Signals(
            (iface.mapCanvas().extentsChanged, self._view_timer.start),
            (QgsProject.instance().writeProject, self.live.keep_out_of),
            (QgsProject.instance().layerWillBeRemoved[str], self._on_removal),
        )
        self.opened.emit()

    def _on_removal(self, layer_id: str) -> None:
        if self.labels and layer_id == self.labels.layer.id():
            self.take_labels(None)
        elif layer_id == self.picture.id():
            self.lost.emit()

    def zoom_out(self) -> None:
        whole = self.to_canvas(QgsGeometry.fromRect(self.picture.extent())).boundingBox()
        iface.mapCanvas().setExtent(whole.scaled(1.03))
        iface.mapCanvas().refresh()

    def show_picture(self, number: int) -> None:
        file = self.picture.dataProvider()
        renderer = QgsMultiBandColorRenderer(file, *(3 * number + band for band in (1, 2, 3)))
        for channel in ("Red", "Green", "Blue"):
            stretch = QgsContrastEnhancement(file.dataType(1))
            stretch.setContrastEnhancementAlgorithm(
                QgsContrastEnhancement.ContrastEnhancementAlgorithm.StretchToMinimumMaximum
            )
            stretch.setMinimumValue(0)
            stretch.setMaximumValue(1)
            getattr(renderer, f"set{channel}ContrastEnhancement")(stretch)
        self.picture.setRenderer(renderer)
        self.picture.triggerRepaint()

    def own_labels(self, is_resuming: bool = False) -> LabelLayer:
        """Return the labels, and if there are none, make a layer beside the project."""
        if self.labels:
            return self.labels
        layer_id, field = json.loads(self.picture.customProperty(_LABELS) or '["", ""]')
        if is_resuming and QgsProject.instance().mapLayer(layer_id) is not None:
            self.take_labels(QgsProject.instance().mapLayer(layer_id), field)
            return self.own_labels()
        path = Path(self.scene["labels"])
        layer, *_ = layers_on(str(path)) or [open_or_create(path, self.picture.crs())]
        if node_of(layer) is None:
            add_on_top(layer)
        self.take_labels(layer, CLASS_FIELD)
        return self.own_labels()

    def take_labels(self, layer: QgsVectorLayer | None, field: str = "") -> None:
        if self.labels:
            self._label_signals.disconnect()
            self.labels.saver.close()
        self.labels = None if layer is None else LabelLayer(layer, field)
        if self.labels and layer is not None:
            self._label_signals = Signals(
                (self.labels.saver.changed, self._edit_timer.start),
                (self.labels.saver.failed, self._on_unsaved),
                (layer.rendererChanged, self._edit_timer.start),
                (layer.crsChanged, self._edit_timer.start),
            )
            self.picture.setCustomProperty(_LABELS, json.dumps([layer.id(), field]))
            raise_above(layer.id(), self.picture.id())
            set_visible(layer, True)
            iface.setActiveLayer(layer)
        if self.scene:
            self.edition, self.classes = None, []
            self._withdraw("")
            self.edited.emit()

    def _on_unsaved(self, cause: str) -> None:
        iface.messageBar().pushCritical("hsiscale", "The labels could not be saved.")
        self.say(cause)

    def add_class(self, typed: str) -> str:
        labels = self.own_labels()
        labels.current = labels.as_class(typed)
        self._colour_classes(labels, labels.current)
        return labels.current

    def _colour_classes(self, labels: LabelLayer, *new: str) -> None:
        colours = {**dict.fromkeys(new, ""), **{c.name: c.colour for c in labels.classes()}}

        def on_answer(answer: JsonObject) -> None:
            if labels is self.labels:
                labels.give_colours(answer["colours"])

        if not all(colours.values()):
            self.ask("colours", on_answer, classes=list(colours.items()))

    def ask_spectrum(self, point: QgsPointXY) -> None:
        def on_answer(answer: JsonObject) -> None:
            self.spectrum = answer["curve"]

        self.connection.ask("spectrum", on_answer, lambda message: None, x=point.x(), y=point.y())

    def label(self, shape: QgsGeometry, name: str) -> None:
        with self.trying():
            labels = self.own_labels()
            labels.add(self.moved(shape, target=labels.layer.crs()), name)
            iface.setActiveLayer(labels.layer)  # Undo is of the active layer.

    def label_patch(self, point: QgsPointXY, name: str) -> None:
        """If hsiscale cannot outline the patch, the label is kept as a dot."""

        def on_answer(patch: JsonObject) -> None:
            if patch["shape"]:
                self.label(QgsGeometry.fromWkt(patch["shape"]), name)
            else:
                self.say("The scene has no data there.")

        def on_refusal(message: str) -> None:
            self.label(QgsGeometry.fromPointXY(point).buffer(0.71 * self.pixel, 4), name)
            self.say(message)

        self.connection.ask("patch", on_answer, on_refusal, x=point.x(), y=point.y())

    def _on_edit(self) -> None:
        labels = self.labels
        if labels is None or labels.layer.fields().lookupField(labels.field) < 0:
            self.take_labels(None)
            return
        self._colour_classes(labels)
        snapshot, self.edition, self.classes = labels.snapshot(), None, labels.classes()
        if snapshot.features:
            style = label_style(labels.layer, labels.field, [])
            self.edition = Edition(next(self._numbers), snapshot, labels.field, style)
            self._map(draft=True)
            if any(map(is_visible, self.written_maps())):
                self.hide_written_maps()  # They are of the earlier labels.
                self.live.is_wanted = True
        else:
            self._withdraw("")
        self.edited.emit()

    def _on_move(self) -> None:
        if (self._shown and not self._shown["is_whole_scene"]) or self.connection.waits_for("map"):
            self._map()

    def _map(self, draft: bool = False) -> None:
        edition, view = self.edition, self.picture.extent()
        try:
            shown = QgsGeometry.fromRect(iface.mapCanvas().extent()).densifyByCount(8)
            visible = self.from_canvas(shown).boundingBox().intersect(view)
            view = view if visible.isEmpty() else visible
        except QgsCsException:  # The view takes in more of the world than that CRS can.
            pass
        if edition:
            number = next(self._numbers)
            self.connection.ask(
                *("map", partial(self._on_map, edition, number), self._withdraw),
                labels=edition,
                view=[view.xMinimum(), view.yMinimum(), view.xMaximum(), view.yMaximum()],
                folder=str(self.connection.new_folder("map", number)),
                draft=draft,
            )

    def _on_map(self, edition: Edition, number: int, answer: JsonObject) -> None:
        try:
            check_classes_read(answer["classes"], classes_of(edition.snapshot, edition.field))
        except QgsProcessingException as error:
            self._withdraw(str(error))
            return
        is_new = edition.number != self._shown.get("edition")
        self._shown = {**answer, "edition": None if answer["is_draft"] else edition.number}
        if answer["is_draft"]:
            self._map()
        elif is_new:
            self.warnings = answer["warnings"]
            self.ask("findings", self._on_findings, labels=edition)
        if not answer["is_whole_view"]:
            self.problem = "Zoom in to map the whole view."
        self.live.show(answer, self.own_labels().layer)
        self.connection.remove_folders("map", before=number)
        self.connection.remove_folders("labels", before=edition.number)

    def _on_findings(self, findings: JsonObject) -> None:
        self.findings = findings

    def _withdraw(self, reason: str) -> None:
        """An earlier map would pass for that of the present labels."""
        self.connection.forget("map", "findings")
        self.live.remove()
        self._shown, self.findings = {}, {}
        self.say(reason)

    def written_maps(self) -> list[QgsMapLayer]:
        """Return the project's maps of classes, from the top down, but for the live one."""
        layers = [node.layer() for node in QgsProject.instance().layerTreeRoot().findLayers()]
        live = self.live.layer
        return [
            one
            for one in layers
            if one is not None and one is not live and one.customProperty(IS_A_MAP)
        ]

    def has_map(self, layer: QgsMapLayer) -> bool:
        """Whether it is a raster that lies on this scene, as another scene's map would not."""
        is_alike = isinstance(layer, QgsRasterLayer) and layer.crs() == self.picture.crs()
        return is_alike and self.picture.extent().buffered(self.pixel).contains(layer.extent())

    def hide_written_maps(self) -> None:
        for layer in self.written_maps():
            set_visible(layer, False)

    def write(self, path: Path, then: Callable[[], None]) -> None:
        """Write the whole map, which takes the place of any earlier one once it is whole."""
        if path.suffix.lower() not in (".tif", ".tiff"):
            path = path.with_name(f"{path.name}.tif")
            if path.exists():  # The dialog has asked about the name as it was typed.
                raise QgsProcessingException(f"{path} exists. To replace it, type its whole name.")
        if any(same_file(path, Path(file)) for file in self.scene["files"]):
            raise QgsProcessingException(f"{path} is part of the scene. Choose another name.")
        folder = folder_beside(path)
        self.connection.leftovers.append(folder)
        self.checked = {}

        def on_answer(answer: JsonObject) -> None:
            with self.trying(), files_closed([str(path)]):
                replace_output(folder / "output.tif", path, QgsProcessingFeedback())
            shutil.rmtree(folder, ignore_errors=True)
            if not self.problem:
                layer, *_ = layers_on(str(path)) or [open_raster(str(path), path.stem)]
                colour_classes(answer["classes"], layer)
                put_under(layer, self.own_labels().layer)
                set_visible(layer, True)
                then()

        def on_refusal(message: str) -> None:
            shutil.rmtree(folder, ignore_errors=True)
            self.say(message)

        output = str(folder / "output.tif")
        self.connection.ask("write", on_answer, on_refusal, labels=self.edition, output=output)
