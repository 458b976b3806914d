"""Reading pieces of a scene in jobs, and checking beforehand that every worker can."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hsiscale.engine.cluster import check_workers
from hsiscale.engine.scheduling import Job, active_client
from hsiscale.grid import Window
from hsiscale.scenes.reader import Piece, WindowRead
from hsiscale.scenes.scene import Scene

_MOST_PROBES = 8  # For each scene, however many tiles it has.


class LoadedPiece(NamedTuple):
    """`position` is the piece's place in the job's list, and `pixels` is (bands, y, x)."""

    position: int
    pixels: np.ndarray
    nodata: float | None


def reading_job(function: Callable[..., object], pieces: list[Piece], *args: object) -> Job:
    """Make a job of function(pieces, *args), which passes the pieces to `load_pieces`."""
    has_dask_arrays = any(hasattr(piece.source, "dask") for piece in pieces)
    return Job(function, (pieces, *args), lazy=has_dask_arrays)


def load_piece(piece: Piece) -> np.ndarray:
    """Read a piece's pixels, as (bands, y, x)."""
    source = piece.source
    return _filled(piece, source() if isinstance(source, WindowRead) else np.asarray(source))


def _filled(piece: Piece, pixels: np.ndarray) -> np.ndarray:
    if piece.conversion:
        pixels = piece.conversion(pixels, piece.nodata)
    elif piece.fill:
        pixels = piece.fill.blanked(pixels, piece.nodata)
    return piece.gaps.fill(pixels, piece.nodata).pixels if piece.gaps else pixels


def load_pieces(pieces: Sequence[Piece]) -> Iterator[LoadedPiece]:
    """Read the pieces, in an order that decodes few of the file's blocks twice."""
    by_cell: dict[Hashable, list[int]] = {}
    for position, piece in enumerate(pieces):
        cell = piece.source.cell if isinstance(piece.source, WindowRead) else None
        by_cell.setdefault(cell or position, []).append(position)
    for positions in by_cell.values():
        sources = [pieces[position].source for position in positions]
        reads = [source for source in sources if isinstance(source, WindowRead)]
        if len(reads) > 1 and all(read.reader is reads[0].reader for read in reads):
            union = Window.union(read.window for read in reads)
            union_pixels = reads[0](union)
            for position, read in zip(positions, reads, strict=True):
                pixels = _filled(pieces[position], read.window.within(union).cut(union_pixels))
                yield LoadedPiece(position, pixels, pieces[position].nodata)
        else:
            for position in positions:
                yield LoadedPiece(position, load_piece(pieces[position]), pieces[position].nodata)


def check_readable(scenes: Sequence[Scene]) -> None:
    """Have each worker of the cluster, if there is one, read a few pixels of each scene."""
    if active_client() is None:
        return
    reads = [read for scene in scenes for read in _probes(scene)]
    check_workers(partial(_read_all, reads))


def _probes(scene: Scene) -> list[WindowRead]:
    """Return reads of the last pixel in some of the scene's tiles, which a short file lacks."""
    windows = scene.data_windows
    step = math.ceil(len(windows) / _MOST_PROBES)
    reads = []
    for window in windows[::step]:
        last_pixel = Window(window.bottom - 1, window.bottom, window.right - 1, window.right)
        source = scene.piece(last_pixel, scene.all_bands).source
        if isinstance(source, WindowRead):
            reads.append(source)
    return reads


def _read_all(reads: Sequence[WindowRead]) -> None:
    for read in reads:
        read()
