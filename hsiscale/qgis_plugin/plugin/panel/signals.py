"""Connections to QGIS's signals that end together."""

from __future__ import annotations

from collections.abc import Callable

from qgis.PyQt.QtCore import pyqtBoundSignal


class Signals:
    def __init__(self, *pairs: tuple[pyqtBoundSignal, Callable[..., object]]) -> None:
        self._pairs = pairs
        for signal, slot in pairs:
            signal.connect(slot)

    def disconnect(self) -> None:
        """Call it before any sender is deleted, since a signal does not know of that."""
        pairs, self._pairs = self._pairs, ()
        for signal, slot in pairs:
            signal.disconnect(slot)
