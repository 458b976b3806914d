"""Connections to QGIS's signals that end together."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from qgis.PyQt.QtCore import pyqtBoundSignal


class Signals:
    def __init__(self, *pairs: tuple[pyqtBoundSignal, Callable[..., object]]) -> None:
        self._pairs = pairs
        for signal, slot in pairs:
            signal.connect(slot)

    def disconnect(self) -> None:
        for signal, slot in self._pairs:
            with suppress(TypeError, RuntimeError):  # QGIS has deleted its sender.
                signal.disconnect(slot)
