"""Halos without reading a block twice.

A job needs its own cell, and a margin above it and to its left:

    +--------+--------------+
    | corner |    above     |
    +--------+--------------+
    |  left  |     cell     |
    |        |              |
    +--------+--------------+

It reads the cell, and leaves the cell's lower edge, right edge and lower right corner here. They
are the margins of the cells that come next, which find them unless they run in another process.
"""

import threading
from collections import OrderedDict
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from hsiscale.grid import Window
from hsiscale.scenes.reader import WindowRead

_KEPT_BYTES = 96 << 20


class _Edge(NamedTuple):
    """Pixels that a job has read or is reading. They come to None if its read fails."""

    pixels: Future[np.ndarray | None]
    nbytes: int


_edges: OrderedDict[tuple[str, Window], _Edge] = OrderedDict()  # By run and place, oldest first.
_lock = threading.Lock()


def read_with_edges(
    read: WindowRead, cell: Window, margin: int, run: str, depth: int
) -> np.ndarray:
    """Return what `read()` would, taking the margins from neighbouring cells where possible.

    Args:
        read: A read of the cell and its margins.
        cell: The part of the read's window that no other job reads.
        margin: The width of a margin in pixels, where the scene has room for it.
        run: Tells this pass over a scene from any other in the process.
        depth: The bytes that one pixel takes.
    """
    window = read.window
    promised = {edge: _promise(run, edge, edge.size * depth) for edge in _own_edges(cell, margin)}
    try:
        out = read.reader.framed(cell, read.bands, window)
        for edge, future in promised.items():
            future.set_result(edge.within(window).cut(out).copy(order="K"))
    finally:
        for future in promised.values():
            if not future.done():
                future.set_result(None)
    for edge in _margins(cell, window):
        pixels = _take(run, edge)
        edge.within(window).cut(out)[...] = read(edge) if pixels is None else pixels
    return out


def forget_edges() -> None:
    """Free the edges that no job came for."""
    with _lock:
        _edges.clear()


def _own_edges(cell: Window, margin: int) -> list[Window]:
    """Return the parts of a cell that later cells need. In a narrow cell, some coincide."""
    lower = cell._replace(top=max(cell.bottom - margin, cell.top))
    right = cell._replace(left=max(cell.right - margin, cell.left))
    return list(dict.fromkeys([lower, right, lower & right]))


def _margins(cell: Window, window: Window) -> list[Window]:
    """Return the parts of the window that belong to earlier cells."""
    above = cell._replace(top=window.top, bottom=cell.top)
    left = cell._replace(left=window.left, right=cell.left)
    corner = Window(window.top, cell.top, window.left, cell.left)
    return [edge for edge in (above, left, corner) if edge.size]


def _promise(run: str, edge: Window, nbytes: int) -> Future[np.ndarray | None]:
    """Announce an edge that is about to be read, and drop the oldest ones to make room."""
    future: Future[np.ndarray | None] = Future()
    with _lock:
        _edges[run, edge] = _Edge(future, nbytes)
        held = sum(kept.nbytes for kept in _edges.values())
        while held > _KEPT_BYTES:
            _, oldest = _edges.popitem(last=False)
            held -= oldest.nbytes
    return future


def _take(run: str, edge: Window) -> np.ndarray | None:
    """Return an edge's pixels once they have been read, or None if no job here has them."""
    with _lock:
        kept = _edges.pop((run, edge), None)
    return None if kept is None else kept.pixels.result()
