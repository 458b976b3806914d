"""The panel's widgets and keys."""

from __future__ import annotations

import html
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import processing
from qgis.core import (
    Qgis,
    QgsCsException,
    QgsGeometry,
    QgsMapLayerProxyModel,
    QgsPointXY,
    QgsProcessingException,
    QgsProject,
    QgsRasterLayer,
)
from qgis.gui import QgsDockWidget, QgsFieldComboBox, QgsMapLayerComboBox
from qgis.PyQt.QtCore import Qt, QTimer, QUrl
from qgis.PyQt.QtGui import QDesktopServices, QKeyEvent
from qgis.PyQt.QtWidgets import (
    QComboBox,
    QFileDialog,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QPushButton,
    QTextBrowser,
    QVBoxLayout,
    QWidget,
)
from qgis.utils import iface

from . import findings
from .class_list import KEYS, ClassList
from .labels import likely_field
from .live_layer import is_visible
from .opening import Opener, project_folder
from .plot import SpectrumPlot
from .session import Session
from .signals import Signals
from .tool import BRUSH, LabelTool
from .walks import Asking, Checking, Marker

_BUSY = {
    "open": "Opening the scene…",
    "write": "Writing the map…",
    "report": "Writing the report…",
    "map": "Learning…",
}


class Panel(QgsDockWidget):
    def __init__(self) -> None:
        super().__init__("hsiscale")
        self.setObjectName("hsiscale")
        self.session: Session | None = None
        self.walk: Asking | Checking | None = None
        self._problem = ""  # Of a scene that could not be opened.
        self._asked: list[list[float]] = []
        self._text = ""
        self._canvas = iface.mapCanvas()
        self._marker = Marker()
        self.tool = LabelTool(self._canvas)
        self._hover_timer = QTimer(self, singleShot=True, interval=40, timeout=self._ask_spectrum)
        self._make_widgets()
        self._lay_out()
        project = QgsProject.instance()
        self._signals = Signals(
            (self.opener.chosen, self.open),
            (self.opener.failed, self._say),
            (self.picture.currentIndexChanged, self._on_picture),
            (self.layer.activated, self._on_layer),
            (self.field.activated, lambda: self._on_field()),
            (self.classes.chosen, self._choose),
            (self.classes.renamed, self._rename),
            (self.new_class.returnPressed, self._on_typed),
            (self.text.anchorClicked, self._on_link),
            (self.tool.clicked, self._on_click),
            (self.tool.dragged, self._on_drag),
            (self.tool.right_clicked, self._on_right_click),
            (self._canvas.keyPressed, self.keyPressEvent),
            (self._canvas.xyCoordinates, self._on_hover),
            (project.cleared, self._on_other_project),
            (iface.projectRead, self._update),
        )
        self._update()

    def _make_widgets(self) -> None:
        self.opener = Opener()
        self.picture = QComboBox(toolTip="The picture of the scene. V shows the next.")
        self.layer = QgsMapLayerComboBox(toolTip="Each edit of this layer is saved at once.")
        self.layer.setFilters(QgsMapLayerProxyModel.Filter.HasGeometry)
        self.layer.setAllowEmptyLayer(True, "A new layer")
        self.layer.setLayer(None)
        self.field = QgsFieldComboBox(toolTip="The field that holds the class")
        self.classes = ClassList()
        self.new_class = QLineEdit(placeholderText="Type a new class (C), and press Enter")
        self.hint = QLabel(wordWrap=True, textFormat=Qt.TextFormat.PlainText)
        self.hint.setMinimumHeight(3 * self.hint.fontMetrics().lineSpacing())
        self.plot = SpectrumPlot()
        self.text = QTextBrowser(openLinks=False, minimumHeight=70)
        self.ask = self._button("Ask me", self._on_ask, "Go to the places worth a label (A)", True)
        self.live = self._button("Live map", self._on_layers, "Show the live map (M)", True)
        self.doubt = self._button("Doubt", self._on_layers, "Show where it is in doubt (D)", True)
        self.write = self._button("Write map…", self._on_write, "Write the whole map to a file")
        self.finish = self._button("Finish…", self._on_finish, "Merge, sieve, and make polygons")
        self.check = self._button("Check", self._on_check, "Measure it from random points", True)
        self.live.setChecked(True)
        for widget in (self.picture, self.layer, self.field, self.text, self.opener.open):
            widget.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        for box in (self.picture, self.layer, self.field):
            box.setMinimumContentsLength(6)
            box.setSizeAdjustPolicy(
                QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
            )

    def _button(
        self, text: str, slot: Callable[[], None], tip: str, checkable: bool = False
    ) -> QPushButton:
        button = QPushButton(text, toolTip=tip, checkable=checkable)
        button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        button.clicked.connect(lambda: slot())
        button.clicked.connect(lambda: self._canvas.setFocus())
        return button

    def _lay_out(self) -> None:
        self.setWidget(QWidget())
        column = QVBoxLayout(self.widget())
        column.setSpacing(4)
        for widgets in (
            [self.opener, self.picture],
            [QLabel("Labels"), self.layer, self.field],
            [self.classes],
            [self.new_class],
            [self.hint],
            [self.ask, self.live, self.doubt],
            [self.plot],
            [self.text],
            [self.write, self.finish, self.check],
        ):
            row = QHBoxLayout()
            for widget in widgets:
                row.addWidget(widget, int(isinstance(widget, QComboBox)))
            column.addLayout(row, int(widget in (self.classes, self.text)))

    def open(self, arguments: list[str]) -> None:
        """Open the scene that these arguments of a command name."""
        try:
            folder = project_folder()
            self.close_scene()
            self.session = Session(arguments, folder)
        except QgsProcessingException as error:
            self._say(str(error))
            return
        self._problem, self._asked = "", []
        self.session.changed.connect(self._update)
        self.session.opened.connect(self._on_opened)
        self.session.edited.connect(self._on_edited)
        self.session.lost.connect(self.close_scene)
        self.session.connection.crashed.connect(_report_crash)
        self._update()

    def close_scene(self, wait: bool = False) -> None:
        self._stop_walk()
        session, self.session = self.session, None
        if session:
            self._problem = "" if session.scene else session.problem
            session.close(wait)
        self._canvas.unsetMapTool(self.tool)
        self.picture.clear()
        self._update()

    def remove(self) -> None:
        self._signals.disconnect()
        self.close_scene(wait=True)
        self._marker.remove()
        self._canvas.scene().removeItem(self.tool.stroke)
        iface.removeDockWidget(self)
        self.deleteLater()

    def _on_other_project(self) -> None:
        self.close_scene()
        self.opener.forget()
        self.layer.setLayer(None)
        self._say("")

    def _say(self, problem: str) -> None:
        self._problem = problem
        if self.session:
            self.session.say(problem)
        self._update()

    @property
    def _open(self) -> Session:
        """The session, for what cannot happen without an open scene."""
        if not (self.session and self.session.scene):
            raise QgsProcessingException("Open a scene first.")
        return self.session

    def _on_opened(self) -> None:
        self.opener.remember_in(self._open.picture)
        self.picture.addItems(self._open.scene["titles"])
        self._on_field(is_resuming=True)
        self._canvas.setMapTool(self.tool)
        self._canvas.setFocus()

    def _on_picture(self, number: int) -> None:
        if number >= 0:
            self._open.show_picture(number)

    def _on_layer(self) -> None:
        layer = self.layer.currentLayer()
        self.field.setLayer(layer)
        self.field.setField("" if layer is None else likely_field(layer))
        self._on_field()

    def _on_field(self, *, is_resuming: bool = False) -> None:
        if self.session and self.session.scene:
            with self.session.trying():
                self.session.take_labels(self.layer.currentLayer(), self.field.currentField())
                self.session.own_labels(is_resuming)

    def _on_edited(self) -> None:
        labels = self.session.labels if self.session else None
        self.layer.setLayer(labels.layer if labels else None)
        self.field.setLayer(labels.layer if labels else None)
        self.field.setField(labels.field if labels else "")
        self._update()

    def keyPressEvent(self, event: QKeyEvent) -> None:
        """It gets the canvas's keys too, with whichever tool."""
        modifiers = Qt.KeyboardModifier
        is_plain = not event.modifiers() & (modifiers.ControlModifier | modifiers.AltModifier)
        if not (is_plain and self.session and self.session.scene and self.isVisible()):
            return
        key, walk = event.text().lower(), self.walk
        actions = {
            "a": self.ask.click,
            "m": self.live.click,
            "d": self.doubt.click,
            "c": self.new_class.setFocus,
            "v": lambda: self.picture.setCurrentIndex((self.picture.currentIndex() + 1) % 3),
            "n": lambda: self._choose(""),
            "b": walk.go_back if isinstance(walk, Checking) else self._update,
        }
        names = dict(zip(KEYS, (one.name for one in self.classes.classes)))  # noqa: B905
        if event.key() == Qt.Key.Key_Escape and self.new_class.hasFocus():
            self._canvas.setFocus()
        elif event.key() == Qt.Key.Key_Escape:
            self._stop_walk(report=True)
        elif key in names and not (walk and event.isAutoRepeat()):
            self._choose(names[key], by_key=True)
        elif key in actions:
            actions[key]()

    def _choose(self, name: str, by_key: bool = False) -> None:
        """Answer the question with a class, or else make it the one that a click labels."""
        with self._open.trying():
            if self.walk:
                self.walk.answer(name)
            elif name:
                self._open.own_labels().current = name
                if not (by_key and self._is_digitising()):
                    self._canvas.setMapTool(self.tool)
        self._canvas.setFocus()

    def _is_digitising(self) -> bool:
        tool = self._canvas.mapTool()
        return tool is not None and bool(tool.flags() & tool.Flag.EditTool)

    def _on_typed(self) -> None:
        name = self.new_class.text().strip()
        with self._open.trying():
            if name and not isinstance(self.walk, Checking):
                name = self._open.add_class(name)
            self.new_class.clear()
            if name:
                self._choose(name)

    def _rename(self, old: str, typed: str) -> None:
        with self._open.trying():
            labels = self._open.own_labels()
            is_as_typed = typed.strip().casefold() in ("", old.casefold())
            labels.rename(old, typed.strip() if is_as_typed else labels.as_class(typed))
        self._canvas.setFocus()

    def _current(self) -> str:
        if self.walk:
            raise QgsProcessingException("Answer with a key, or press Esc to label freely.")
        name = self._open.own_labels().current
        if not name:
            self.new_class.setFocus()
            raise QgsProcessingException("Type a class first, or choose one from the list.")
        return name

    def _on_click(self, point: QgsGeometry) -> None:
        with self._open.trying():
            self._open.label_patch(self._open.from_canvas(point).asPoint(), self._current())

    def _under_brush(self, shape: QgsGeometry) -> QgsGeometry:
        """However close the view, it covers the pixels that it touches."""
        on_screen = shape.buffer(BRUSH * self._canvas.mapUnitsPerPixel(), 4)
        least = self._open.from_canvas(shape).buffer(self._open.pixel / 2, 4)
        return self._open.from_canvas(on_screen).combine(least)

    def _on_drag(self, line: QgsGeometry) -> None:
        with self._open.trying():
            self._open.label(self._under_brush(line), self._current())

    def _on_right_click(self, point: QgsGeometry) -> None:
        with self._open.trying():
            labels = self._open.own_labels()
            if not self.walk:
                labels.erase(self._open.moved(self._under_brush(point), target=labels.layer.crs()))

    def _on_hover(self, point: QgsPointXY) -> None:
        self._hovered = QgsGeometry.fromPointXY(point)
        if not self._hover_timer.isActive():
            self._hover_timer.start()

    def _ask_spectrum(self) -> None:
        if self.session and self.session.scene and self.isVisible():
            with suppress(QgsCsException):
                self.session.ask_spectrum(self.session.from_canvas(self._hovered).asPoint())

    def _on_link(self, url: QUrl) -> None:
        if url.scheme() == findings.SUSPECT_SCHEME:
            self._stop_walk()
            suspect = self._open.findings["suspects"][int(url.path())]
            self._marker.go_to(self._open, QgsPointXY(suspect["x"], suspect["y"]))
            self._canvas.setFocus()
        else:
            QDesktopServices.openUrl(url)

    def _on_layers(self) -> None:
        """The live map takes the place of any written ones, which would cover it or the scene."""
        live = self._open.live
        live.is_wanted, live.shows_doubt = self.live.isChecked(), self.doubt.isChecked()
        live.update()
        if live.is_wanted or live.shows_doubt:
            self._open.hide_written_maps()

    def _stop_walk(self, report: bool = False) -> None:
        walk, self.walk = self.walk, None
        self._marker.hide()
        if walk:
            walk.stop()
            self._open.live.update()
        if report and isinstance(walk, Checking):
            walk.write_report()
        if report and walk:
            self._open.zoom_out()
        self._update()

    def _on_ask(self) -> None:
        was_asking = isinstance(self.walk, Asking)
        self._stop_walk(report=was_asking)
        if not was_asking:
            self.walk = Asking(self._open, self._marker, self._asked)
        self._update()

    def _on_write(self, then: Callable[[], None] = lambda: None) -> None:
        def on_written() -> None:
            self.live.setChecked(False)
            self.doubt.setChecked(False)
            self._on_layers()
            then()

        self._stop_walk(report=True)
        start = str(self._open.folder / f"{self._open.scene['name']}-map.tif")
        path, _ = QFileDialog.getSaveFileName(self, "Write the map", start, "GeoTIFF (*.tif)")
        with self._open.trying():
            if path:
                self._open.write(Path(path), on_written)

    def _written_map(self) -> QgsRasterLayer | None:
        """Return the selected map, or else the highest one, which is a visible one if any is."""
        maps = [one for one in self._open.written_maps() if self._open.has_map(one)]
        active = iface.activeLayer()
        maps.sort(key=lambda one: (one is not active, not is_visible(one)))
        return maps[0] if maps else None

    def _on_finish(self) -> None:
        the_map = self._written_map()
        if the_map is None:
            self._on_write(then=self._on_finish)
            return
        self._open.checked = {}
        stem = self._open.folder / Path(the_map.source()).stem
        outputs = {"OUTPUT": f"{stem}-finished.tif", "POLYGONS": f"{stem}-polygons.gpkg"}
        parameters = {"INPUT": the_map.id(), **outputs}
        self.dialog = processing.createAlgorithmDialog("hsiscale:finish", parameters)
        self.dialog.show()

    def _on_check(self) -> None:
        was_checking, the_map = isinstance(self.walk, Checking), self._written_map()
        self._stop_walk(report=was_checking)
        if was_checking:
            return
        if the_map is None:
            self._on_write(then=self._on_check)
            return
        with self._open.trying():
            self.walk = Checking(self._open, self._marker, the_map)

    def _update(self) -> None:
        session, walk = self.session, self.walk
        checking = walk if isinstance(walk, Checking) else None
        if checking and checking.is_at_end:
            self._stop_walk(report=True)
            return
        is_open, has_labels = bool(session and session.scene), bool(session and session.edition)
        self.opener.offer_to_resume(is_open=session is not None)
        for widget in (self.picture, self.classes, self.new_class):
            widget.setEnabled(is_open)
        self.ask.setEnabled(is_open and not checking)
        for widget in (self.live, self.doubt, self.write, self.finish):
            widget.setEnabled(has_labels and not checking)
        self.check.setEnabled(has_labels or bool(checking))
        self.check.setChecked(bool(checking))
        self.check.setText("End check" if checking else "Check")
        self.ask.setChecked(isinstance(walk, Asking))
        if session and session.scene:
            self.live.setChecked(session.live.is_wanted)
            self.doubt.setChecked(session.live.shows_doubt)
        classes = checking.classes if checking else session.classes if session else []
        current = session.labels.current if session and session.labels and not walk else ""
        self.classes.may_rename = not walk
        self.classes.show_classes(classes, current)
        self.hint.setText(walk.hint if walk else self._hint(current))
        curves = session.findings.get("curves", {}) if session else {}
        self.plot.of_classes = [(c.colour, curves[c.name]) for c in classes if c.name in curves]
        self.plot.of_cursor = session.spectrum if session else []
        self.plot.update()
        text = "".join(f"<p style='margin: 0 0 4px'>{line}</p>" for line in self._lines(checking))
        if text != self._text:  # Otherwise it would scroll back at each move of the mouse.
            self._text = text
            self.text.setHtml(text)

    def _hint(self, current: str) -> str:
        if not (self.session and self.session.scene):
            return "Open a scene: one file, or all its tiles or bands."
        if current:
            return f"Click to label a patch as {current}, or drag to paint. A right click erases."
        return "Type or choose a class, and click on it in the scene. Or press Ask me."

    def _lines(self, checking: Checking | None) -> list[str]:
        session = self.session
        problem = session.problem if session else self._problem
        lines = [f"<b>{html.escape(problem)}</b>"] if problem else []
        if session is None:
            return lines
        connection = session.connection
        busy = [text for kind, text in _BUSY.items() if connection.waits_for(kind)]
        lines += [f"<i>{html.escape(connection.progress or text)}</i>" for text in busy[:1]]
        if checking:
            return [*lines, *findings.of_score(checking.score)]
        lines += [*findings.of_check(session.checked), *findings.of_labels(session.findings)]
        return lines + [f"<font color=gray>{html.escape(one)}</font>" for one in session.warnings]


def _report_crash(message: str) -> None:
    text = html.escape(message)
    iface.messageBar().pushMessage("hsiscale starts again", text, Qgis.MessageLevel.Warning)
