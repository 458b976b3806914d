"""The mouse on the canvas: a click, a drag and a right click."""

from __future__ import annotations

from qgis.core import QgsGeometry, QgsPointXY, QgsWkbTypes
from qgis.gui import QgsMapCanvas, QgsMapMouseEvent, QgsMapTool, QgsRubberBand
from qgis.PyQt.QtCore import QPoint, Qt, pyqtSignal
from qgis.PyQt.QtGui import QColor

BRUSH = 5  # Its radius, in pixels of the screen.


class LabelTool(QgsMapTool):
    """Its signals give points and lines in the canvas's CRS."""

    clicked = pyqtSignal(QgsGeometry)
    dragged = pyqtSignal(QgsGeometry)
    right_clicked = pyqtSignal(QgsGeometry)

    def __init__(self, canvas: QgsMapCanvas) -> None:
        super().__init__(canvas)
        self.setCursor(Qt.CursorShape.CrossCursor)
        self.stroke = QgsRubberBand(canvas, QgsWkbTypes.GeometryType.LineGeometry)
        self.stroke.setWidth(2 * BRUSH)
        self.stroke.setColor(QColor(255, 255, 255, 170))
        self._start = QPoint()
        self._points: list[QgsPointXY] = []

    def canvasPressEvent(self, event: QgsMapMouseEvent) -> None:
        if event.button() == Qt.MouseButton.LeftButton:
            self._start, self._points = event.pos(), [event.mapPoint()]

    def canvasMoveEvent(self, event: QgsMapMouseEvent) -> None:
        has_left = (event.pos() - self._start).manhattanLength() > BRUSH  # A hand shakes.
        if self._points and (has_left or len(self._points) > 1):
            self._points.append(event.mapPoint())
            self.stroke.setToGeometry(QgsGeometry.fromPolylineXY(self._points), None)

    def canvasReleaseEvent(self, event: QgsMapMouseEvent) -> None:
        self.canvasMoveEvent(event)
        points, self._points = self._points, []
        self.stroke.reset(QgsWkbTypes.GeometryType.LineGeometry)
        if event.button() == Qt.MouseButton.RightButton:
            self.right_clicked.emit(QgsGeometry.fromPointXY(event.mapPoint()))
        elif len(points) > 1:
            self.dragged.emit(QgsGeometry.fromPolylineXY(points))
        elif points:
            self.clicked.emit(QgsGeometry.fromPointXY(points[0]))
