"""Halos without decoding a block twice.

A job reads its own cell and a margin above and to the left of it. It leaves its lower and right
edges here for the cells that come next, which find them unless they run in another process.
"""

import threading
from collections import OrderedDict
from concurrent.futures import Future
from typing import Any

import numpy as np

from hsiscale.grid import Window
from hsiscale.scenes.reader import WindowRead

_KEPT_BYTES = 96 << 20
_edges: OrderedDict[Any, tuple[Future[np.ndarray | None], int]] = OrderedDict()
_lock = threading.Lock()


def read_with_edges(
    read: WindowRead, cell: Window, margin: int, run: str, depth: int
) -> np.ndarray:
    """`read()`, whose window is the cell and at most the margin. `depth` is bytes a pixel."""
    window = read.window
    low, right = max(cell.bottom - margin, cell.top), max(cell.right - margin, cell.left)
    mine = [cell._replace(top=low), cell._replace(left=right), cell._replace(top=low, left=right)]
    promised = {edge: _promise((run, edge), edge.size * depth) for edge in dict.fromkeys(mine)}
    try:
        out = read.reader.framed(cell, read.bands, window)
        for edge, future in promised.items():
            future.set_result(edge.within(window).cut(out).copy(order="K"))
    finally:
        for future in promised.values():
            if not future.done():
                future.set_result(None)
    above = cell._replace(top=window.top, bottom=cell.top)
    beside = cell._replace(left=window.left, right=cell.left)
    for edge in (above, beside, above._replace(left=window.left, right=cell.left)):
        if edge.size:
            with _lock:
                entry = _edges.pop((run, edge), None)
            pixels = entry[0].result() if entry else None
            edge.within(window).cut(out)[...] = read(edge) if pixels is None else pixels
    return out


def _promise(key: Any, size: int) -> Future[np.ndarray | None]:
    future: Future[np.ndarray | None] = Future()
    with _lock:
        _edges[key] = future, size
        held = sum(size for _, size in _edges.values())
        while held > _KEPT_BYTES:
            held -= _edges.popitem(last=False)[1][1]
    return future


def forget_edges() -> None:
    with _lock:
        _edges.clear()
