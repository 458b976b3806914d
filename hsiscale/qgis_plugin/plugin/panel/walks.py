"""Going from place to place, where one key says what is there: to label, or to check a map."""

from __future__ import annotations

import re
from pathlib import Path

from qgis.core import (
    QgsGeometry,
    QgsPointXY,
    QgsProcessingException,
    QgsProject,
    QgsRasterLayer,
    QgsRectangle,
    QgsVectorLayer,
    QgsWkbTypes,
)
from qgis.gui import QgsRubberBand
from qgis.PyQt.QtGui import QColor
from qgis.utils import iface

from ..output_layers import REFERENCE_FIELD, SUSPECT_COLOUR
from ..process import JsonObject
from ..rasters import Raster
from .labels import LabelClass
from .live_layer import is_visible, set_visible
from .session import Session

_VIEW_PIXELS = 56  # Of the scene, round a place.
_RING_PIXELS = 7
_TOO_FEW = "There is no result until each class of the map has come up. Press Check to go on."


class Marker:
    """Outlines a shape, and rings it."""

    def __init__(self) -> None:
        self._bands = []
        for colour, width in (("white", 4), (SUSPECT_COLOUR, 2)):
            band = QgsRubberBand(iface.mapCanvas(), QgsWkbTypes.GeometryType.PolygonGeometry)
            band.setStrokeColor(QColor(colour))
            band.setFillColor(QColor(0, 0, 0, 0))
            band.setWidth(width)
            self._bands.append(band)

    def go_to(self, session: Session, point: QgsPointXY, shape: QgsGeometry | None = None) -> None:
        """Without a shape, it outlines the point's pixel."""
        pixel, centre = session.pixel, QgsGeometry.fromPointXY(point)
        shape = shape or QgsGeometry.fromRect(QgsRectangle.fromCenterAndSize(point, pixel, pixel))
        view = session.to_canvas(centre.buffer(_VIEW_PIXELS / 2 * pixel, 2))
        iface.mapCanvas().setExtent(view.boundingBox())
        iface.mapCanvas().refresh()
        session.ask_spectrum(point)
        for band in self._bands:
            band.setToGeometry(session.to_canvas(shape.buffer(pixel / 8, 1)), None)
            band.addGeometry(session.to_canvas(centre.buffer(_RING_PIXELS * pixel, 12)), None)

    def hide(self) -> None:
        for band in self._bands:
            band.reset(QgsWkbTypes.GeometryType.PolygonGeometry)

    def remove(self) -> None:
        for band in self._bands:
            iface.mapCanvas().scene().removeItem(band)


class Asking:
    """Asks about the places where a label would help most. `place` is None between them."""

    def __init__(self, session: Session, marker: Marker, asked: list[list[float]]) -> None:
        self._session, self._marker, self._asked = session, marker, asked
        self._ahead: list[JsonObject] = []
        self.place: JsonObject | None = None
        # The map would hide what is there, and suggest an answer.
        self._map_was_wanted, session.live.is_wanted = session.live.is_wanted, False
        session.live.update()
        session.hide_written_maps()
        session.edited.connect(self._ask)
        self._ask()

    @property
    def hint(self) -> str:
        if self.place:
            return "What is in the outline? Press its number, or C to type a class. N skips it."
        is_looking = self._session.connection.waits_for("places")
        return "Looking for a place…" if is_looking else "No place is left to ask about."

    def answer(self, name: str) -> None:
        """An empty name skips the place."""
        if self.place and name:
            self._session.label(QgsGeometry.fromWkt(self.place["shape"]), name)
        if self.place:
            self._go_on()
            if not (name or self._ahead):
                self._ask()

    def stop(self) -> None:
        self._session.live.is_wanted |= self._map_was_wanted
        self._session.edited.disconnect(self._ask)
        self._session.connection.forget("places")

    def _ask(self) -> None:
        session = self._session
        session.ask("places", self._on_places, labels=session.edition, asked=list(self._asked))

    def _on_places(self, answer: JsonObject) -> None:
        self._ahead = [one for one in answer["places"] if [one["x"], one["y"]] not in self._asked]
        if not self.place:
            self._go_on()

    def _go_on(self) -> None:
        self.place = self._ahead.pop(0) if self._ahead else None
        self._marker.hide()
        if self.place:
            x, y = self.place["x"], self.place["y"]
            self._asked.append([x, y])
            shape = QgsGeometry.fromWkt(self.place["shape"])
            self._marker.go_to(self._session, QgsPointXY(x, y), shape)
        self._session.changed.emit()


class Checking:
    """Asks about a random sample, with the maps and the labels hidden.

    Attributes:
        classes: The map's, with any others that were typed.
        score: The assessment so far. It is empty until each class of the map has an answer.
    """

    def __init__(self, session: Session, marker: Marker, the_map: QgsRasterLayer) -> None:
        self._session, self._marker = session, marker
        self.name = the_map.name()
        self._files = {"the_map": Raster.of(the_map).path}
        self._classes: list[LabelClass] = []
        self._points: list[tuple[int, QgsPointXY]] = []
        self._answers: dict[int, str] = {}
        self._at = -1
        self.score: JsonObject = {}
        layers = session.written_maps() + ([session.labels.layer] if session.labels else [])
        self._hidden = [one.id() for one in layers if is_visible(one)]
        self._set_visible(False)
        session.live.is_wanted = session.live.shows_doubt = False
        session.live.update()
        session.checked = {}
        iface.setActiveLayer(session.picture)  # Undo would take back a label that is hidden.
        stem = session.folder / (re.sub(r"[^\w -]", "_", self.name) + "-check")
        session.ask("sample", self._on_sample, stem=str(stem), **self._files)

    @property
    def classes(self) -> list[LabelClass]:
        answers = list(self._answers.values())
        colours = {one.name: one.colour for one in self._classes}
        names = {**colours, **dict.fromkeys(answers)}
        return [LabelClass(name, colours.get(name, ""), answers.count(name)) for name in names]

    @property
    def is_at_end(self) -> bool:
        return self._at == len(self._points)

    @property
    def hint(self) -> str:
        if self._at < 0:
            return "Drawing a random sample…"
        return (
            f"Checking “{self.name}”, with {len(self._answers)} answered. What is the outlined "
            "pixel? Press its number. N skips it, and B goes back."
        )

    def answer(self, name: str) -> None:
        if not 0 <= self._at < len(self._points):
            return
        if name:
            point_id, _ = self._points[self._at]
            name = next(
                (c.name for c in self.classes if c.name.casefold() == name.casefold()), name
            )
            field = self._layer.fields().lookupField(REFERENCE_FIELD)
            if not self._layer.dataProvider().changeAttributeValues({point_id: {field: name}}):
                raise QgsProcessingException(f"Cannot write the answer to {self._files['points']}.")
            self._answers[point_id] = name
            self._assess()
        self._go_on()

    def go_back(self) -> None:
        if self._at > 0:
            self._go_to(self._at - 1)

    def stop(self) -> None:
        self._session.connection.forget("sample", "score")
        self._set_visible(True)

    def write_report(self) -> None:
        def on_answer(score: JsonObject) -> None:
            self._session.checked = {**score, "report": report.as_uri(), "name": self.name}

        def on_refusal(message: str) -> None:
            self._session.say(message if self.score else _TOO_FEW)

        if self._answers:
            report = Path(self._files["points"]).with_suffix(".html")
            ask = self._session.connection.ask
            ask("report", on_answer, on_refusal, report=str(report), **self._files)

    def _set_visible(self, visible: bool) -> None:
        for layer_id in self._hidden:
            set_visible(QgsProject.instance().mapLayer(layer_id), visible)

    def _on_sample(self, answer: JsonObject) -> None:
        """The points are no layer of the project, so they can neither show the map nor train it."""
        self._classes = [LabelClass(entry["name"], entry["color"]) for entry in answer["classes"]]
        order = [one.name for one in self._session.classes]
        if {one.name for one in self._classes} <= set(order):  # The keys stay as they were.
            self._classes.sort(key=lambda one: order.index(one.name))
        self._files["points"] = answer["points"]
        self._layer = QgsVectorLayer(self._files["points"], "", "ogr")
        for point in self._layer.getFeatures():
            self._points.append((point.id(), point.geometry().asPoint()))
            if point[REFERENCE_FIELD]:
                self._answers[point.id()] = point[REFERENCE_FIELD]
        self._assess()
        self._go_on()

    def _assess(self) -> None:
        def on_answer(score: JsonObject) -> None:
            self.score = score

        self._session.connection.ask("score", on_answer, lambda message: None, **self._files)

    def _go_on(self) -> None:
        later = range(self._at + 1, len(self._points))
        blank = (at for at in later if self._points[at][0] not in self._answers)
        self._go_to(next(blank, len(self._points)))

    def _go_to(self, at: int) -> None:
        self._at = at
        if not self.is_at_end:
            point = QgsGeometry.fromPointXY(self._points[at][1])
            point = self._session.moved(point, source=self._layer.crs())
            self._marker.go_to(self._session, point.asPoint())
        self._session.changed.emit()
