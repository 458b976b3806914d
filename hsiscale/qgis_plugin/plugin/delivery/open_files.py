"""The project's layers on a file that a run replaces.

A layer keeps drawing a replaced file's old pixels, and writes its old statistics beside the new
file. On Windows, it also keeps the file from being replaced. So the layer lets go of it first.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager

from qgis.core import QgsDataProvider, QgsMapLayer, QgsMapLayerStyle, QgsProject
from qgis.PyQt.QtCore import QObject, pyqtSignal, pyqtSlot
from qgis.utils import iface

_SECONDS_TO_WAIT = 20


class _MainThread(QObject):
    """Runs a function on the thread that loaded the plugin, which owns the project."""

    asked = pyqtSignal(object, object)

    def __init__(self) -> None:
        super().__init__()
        self.asked.connect(self._answer)

    @pyqtSlot(object, object)
    def _answer(self, function: Callable[[], None], future: Future[None]) -> None:
        if future.set_running_or_notify_cancel():
            try:
                function()
                future.set_result(None)
            except Exception as error:  # The caller raises it.
                future.set_exception(error)


_main_thread = _MainThread()


def on_main_thread(function: Callable[[], None]) -> None:
    """Call a function that changes layers, unless a script has blocked that thread."""
    if iface is None:  # With no window, no thread is drawing them.
        function()
        return
    future: Future[None] = Future()
    _main_thread.asked.emit(function, future)
    wait([future], _SECONDS_TO_WAIT)
    if not future.cancel():
        future.result()


def layers_on(source: str) -> list[QgsMapLayer]:
    """Return the project's layers that show this file, or this table of a file."""
    return [
        layer
        for layer in QgsProject.instance().mapLayers().values()
        if layer.source() == source or _is_same_file(layer.source().partition("|")[0], source)
    ]


def _is_same_file(path: str, other: str) -> bool:
    """The names are compared first, as asking about a file on a lost network share takes long."""
    if os.path.basename(path).lower() != os.path.basename(other).lower():
        return False
    try:
        return os.path.samefile(path, other)
    except (OSError, ValueError):
        return False


@contextmanager
def files_closed(paths: Iterable[str]) -> Iterator[None]:
    """Close the layers on these files, and afterwards open them on whatever is there."""
    existing = [path for path in paths if os.path.isfile(path)]
    closed: list[tuple[str, str, QgsMapLayerStyle]] = []

    def close() -> None:
        for layer in (layer for path in existing for layer in layers_on(path)):
            closed.append((layer.id(), layer.source(), _style_of(layer)))
            _set_source(layer, "")

    def reopen() -> None:
        for layer_id, source, style in closed:
            layer = QgsProject.instance().mapLayer(layer_id)
            if layer is not None:
                _set_source(layer, source)
                style.writeToLayer(layer)

    try:
        if existing:
            on_main_thread(close)
        yield
    finally:
        if closed:
            on_main_thread(reopen)


def move_layer(layer: QgsMapLayer, source: str) -> None:
    """Make a layer show another source, in the style that it has."""
    style = _style_of(layer)
    _set_source(layer, source)
    style.writeToLayer(layer)


def _style_of(layer: QgsMapLayer) -> QgsMapLayerStyle:
    style = QgsMapLayerStyle()
    style.readFromLayer(layer)
    return style


def _set_source(layer: QgsMapLayer, source: str) -> None:
    for canvas in iface.mapCanvases() if iface else ():
        canvas.stopRendering()  # A drawing that is under way holds the file too.
    options = QgsDataProvider.ProviderOptions()
    layer.setDataSource(source, layer.name(), layer.providerType(), options)
    layer.triggerRepaint()
