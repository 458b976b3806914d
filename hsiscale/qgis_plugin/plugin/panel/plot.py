"""The spectrum under the cursor, beside each class's."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING

from qgis.PyQt.QtCore import QPointF, QRectF, Qt
from qgis.PyQt.QtGui import QColor, QPainter, QPaintEvent, QPen, QPolygonF
from qgis.PyQt.QtWidgets import QWidget

if TYPE_CHECKING:
    Curve = Sequence[Sequence[float] | None]  # Points of a line, with None where it breaks.


class SpectrumPlot(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.setMinimumHeight(96)
        self.of_cursor: Curve = []
        self.of_classes: list[tuple[str, Curve]] = []  # Each with its colour.

    def paintEvent(self, event: QPaintEvent) -> None:
        painter, palette, flags = QPainter(self), self.palette(), Qt.AlignmentFlag
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.fillRect(self.rect(), palette.base())
        painter.setPen(palette.placeholderText().color())
        inside = QRectF(self.rect()).adjusted(4, 4, -4, -2)
        curves = [*self.of_classes, (palette.text().color().name(), self.of_cursor)]
        points = [point for _, curve in curves for point in curve if point]
        if not points:
            painter.drawText(inside, flags.AlignCenter, "The spectrum under the cursor")
            return
        xs, ys = zip(*points)  # noqa: B905
        left, right, low, high = min(xs), max(xs), min(*ys, 0), max(ys)
        high = min(high, 1.3 * sorted(ys)[len(ys) * 49 // 50]) or high  # One band may be wild.
        painter.drawText(inside, flags.AlignBottom | flags.AlignLeft, f"{left:.0f}")
        painter.drawText(inside, flags.AlignBottom | flags.AlignRight, f"{right:.0f}")
        painter.drawText(inside, flags.AlignTop | flags.AlignRight, f"up to {high:.4g}")
        height = inside.height() - painter.fontMetrics().height()
        across, down = inside.width() / (right - left or 1), height / (high - low or 1)
        for colour, curve in curves:
            painter.setPen(QPen(QColor(colour), 1.5))
            for run in (list(run) for is_line, run in groupby(curve, bool) if is_line):
                line = [
                    inside.topLeft() + QPointF((x - left) * across, (high - y) * down)
                    for x, y in filter(None, run)
                ]
                painter.drawPolyline(QPolygonF(line))
