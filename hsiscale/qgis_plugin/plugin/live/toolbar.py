"""The live map's buttons and its line of status."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping
from contextlib import suppress

import processing
from qgis.core import Qgis, QgsCoordinateTransform, QgsCsException, QgsProject
from qgis.gui import QgsVertexMarker
from qgis.PyQt.QtCore import Qt, QTimer
from qgis.PyQt.QtGui import QColor, QIcon
from qgis.PyQt.QtWidgets import QDialog, QLabel, QSizePolicy
from qgis.utils import iface

from ..output_layers import SUSPECT_COLOUR
from .session import Plan, Session

_LONGEST_STATUS = 90  # Letters. Its tooltip has the rest.
_RINGS = (("white", 6), (SUSPECT_COLOUR, 3))  # The colour and the width of each marker's lines.


class LiveToolbar:
    def __init__(self, icon: QIcon) -> None:
        self.session: Session | None = None
        self._parameters: Mapping[str, object] = {}
        self._dialog: QDialog | None = None
        self._markers: list[QgsVertexMarker] = []
        self._bar = iface.addToolBar("hsiscale")
        self._bar.setObjectName("hsiscale")
        self._bar.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        self.switch = self._bar.addAction(icon, "Live map", self._on_switch)
        self.switch.setToolTip("Map the visible area again after every edit of the labels")
        self.doubts = self._bar.addAction("Doubtful places", self._update)
        self.doubts.setToolTip("Ring the places in view where a label would help most")
        self.keep = self._bar.addAction("Classify…", self._classify)
        self.keep.setToolTip("Write the whole map, with these labels and settings")
        self.switch.setCheckable(True)
        self.doubts.setCheckable(True)
        self.status = QLabel(textFormat=Qt.TextFormat.PlainText, minimumWidth=260, indent=8)
        self.status.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Preferred)
        self._bar.addWidget(self.status)
        self._update()

    def start(self, plan: Plan) -> None:
        self.stop()
        self._parameters = plan.parameters
        self.session = Session(plan)
        self.session.changed.connect(self._update)
        self.session.crashed.connect(self._report_crash)
        # Not at once, since QGIS is then in the middle of removing layers.
        self.session.labels_removed.connect(self.stop, Qt.ConnectionType.QueuedConnection)
        QTimer.singleShot(0, self._close_dialog)
        self._update()

    def stop(self, wait: bool = False) -> None:
        session, self.session = self.session, None
        if session:
            session.close(wait)
        self._update()

    def remove(self) -> None:
        self.stop(wait=True)
        iface.mainWindow().removeToolBar(self._bar)
        self._bar.deleteLater()

    def _on_switch(self) -> None:
        if self.session:
            self.stop()
        else:
            self._open("live")
            self._update()

    def _classify(self) -> None:
        self._open("classify")

    def _open(self, algorithm: str) -> None:
        self._dialog = processing.createAlgorithmDialog(f"hsiscale:{algorithm}", self._parameters)
        self._dialog.show()

    def _close_dialog(self) -> None:
        with suppress(RuntimeError):  # The user has closed it.
            if self._dialog is not None and self._dialog.algorithm().name() == "live":
                self._dialog.close()

    def _report_crash(self, message: str) -> None:
        text = html.escape(message)
        iface.messageBar().pushMessage("The live map stopped", text, Qgis.MessageLevel.Warning)

    def _update(self) -> None:
        session = self.session
        self.switch.setChecked(session is not None)
        self.doubts.setEnabled(session is not None)
        self.keep.setEnabled(session is not None)
        lines = [session.status, *session.warnings] if session else []
        self.status.setText(
            textwrap.shorten(" ⚠ ".join(lines[:2]), _LONGEST_STATUS, placeholder="…")
        )
        self.status.setToolTip("".join(f"<p>{html.escape(line)}</p>" for line in lines))
        self._mark_places()

    def _mark_places(self) -> None:
        canvas = iface.mapCanvas()
        while self._markers:
            canvas.scene().removeItem(self._markers.pop())
        if not (self.session and self.doubts.isChecked()):
            return
        to_canvas = QgsCoordinateTransform(
            self.session.plan.scene_crs,
            canvas.mapSettings().destinationCrs(),
            QgsProject.instance(),
        )
        with suppress(QgsCsException):
            for place in map(to_canvas.transform, self.session.places):
                for colour, width in _RINGS:
                    marker = QgsVertexMarker(canvas)
                    marker.setIconType(QgsVertexMarker.IconType.ICON_CIRCLE)
                    marker.setIconSize(26)
                    marker.setColor(QColor(colour))
                    marker.setPenWidth(width)
                    marker.setCenter(place)
                    self._markers.append(marker)
