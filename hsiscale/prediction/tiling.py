"""Cutting a scene into tiles that read well, and predicting them."""

import itertools
import uuid
from collections.abc import Generator, Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np

from hsiscale.engine.scheduling import active_client, stream_results, task_slots
from hsiscale.grid import Window
from hsiscale.kernels.simd import padded
from hsiscale.prediction.predictor import Predictor, predict_chunk
from hsiscale.scenes.edges import forget_edges, read_with_edges
from hsiscale.scenes.pieces import load_pieces, reading_job
from hsiscale.scenes.reader import Piece, WindowRead
from hsiscale.scenes.scene import Scene

_SWATH_BYTES = 64 << 20  # The lower edges of one row of cells in a swath; see io.edges.
_RESULT_BYTES = 16 << 20


class Tile(NamedTuple):
    """`area` is predicted from `window`. If `cell` is set, the rest of the window is edges."""

    area: Window
    window: Window
    cell: Window | None = None


def chunk_shape(
    scene: Scene, predictor: Predictor, side: int | None, scored: bool
) -> tuple[int, int]:
    scores = 4 * padded(len(predictor.legend)) * (3 * scored + bool(predictor.smoothing))
    return scene.chunk_shape(side, scores)


def plan_tiles(scene: Scene, halo: int, shape: tuple[int, int]) -> list[Tile]:
    """Tiles that cover all the data, in swaths from top to bottom.

    In a compressed file, each area lies one halo above and to the left of a cell of blocks. Its
    window then needs only cells that came earlier.
    """
    whole, tiles = scene.grid.window, []
    shifted = scene.whole_blocks and not scene.footprints and not scene.reader.lazy
    for cell in scene.cells(*shape):
        if shifted:
            area = cell.moved(-halo, -halo)
            bottom = whole.bottom if cell.bottom == whole.bottom else area.bottom
            right = whole.right if cell.right == whole.right else area.right
            area = area._replace(bottom=bottom, right=right) & whole
            if area.size:
                tiles.append(Tile(area, area.grown(halo) & whole, cell))
        elif (data := scene.clip(cell)) and (window := scene.clip(data.grown(halo))):
            tiles.append(Tile(data, window))
    edge = 2 * max(halo, 1) * len(scene.bands) * scene.steps * scene.dtype.itemsize
    swath = max(_SWATH_BYTES // (edge * shape[1]), 1) * shape[1]
    return sorted(tiles, key=lambda tile: (tile.cell or tile.area).left // swath)


def predict_tiles(
    scene: Scene, predictor: Predictor, tiles: Sequence[Tile], layers: tuple[str, ...]
) -> Generator[tuple[Window, list[np.ndarray]], None, None]:
    run, depth = uuid.uuid4().hex, len(predictor.bands) * scene.steps * scene.dtype.itemsize
    groups = _groups(tiles, 1 + 4 * (len(predictor.legend) + 1) * (layers != ("classes",)))
    jobs = (
        reading_job(predict_pieces, [scene.piece(t.window, predictor.bands) for t in group],
            predictor, group, layers, run, depth)
        for group in groups
    )  # fmt: skip
    try:
        with closing(stream_results(jobs)) as results:
            for group, arrays in zip(groups, results, strict=True):
                yield from zip((tile.area for tile in group), arrays, strict=True)
    finally:
        forget_edges()


def _groups(tiles: Sequence[Tile], pixel_bytes: int) -> list[tuple[Tile, ...]]:
    """On a cluster a task is a square of tiles, which share their edges and the cost of a task."""
    if active_client() is None or not tiles:
        return [(tile,) for tile in tiles]
    height, width = np.max([(tile.cell or tile.area).shape for tile in tiles], 0).tolist()
    most = min(
        len(tiles) // (8 * task_slots()), _RESULT_BYTES // (height * width * pixel_bytes), 36
    )
    across = min(max(int(most**0.5), 1), -(-max(tile.area.right for tile in tiles) // width))
    down = max(most // across, 1)

    def square(tile: Tile) -> tuple[int, int]:
        corner = tile.cell or tile.area
        return corner.top // (height * down), corner.left // (width * across)

    return [tuple(group) for _, group in itertools.groupby(sorted(tiles, key=square), square)]


def predict_pieces(
    pieces: list[Piece],
    predictor: Predictor,
    tiles: Sequence[Tile],
    layers: tuple[str, ...],
    run: str = "",
    depth: int = 0,
) -> list[list[np.ndarray]]:
    results = []
    for (data, nodata), tile in zip(pieces, tiles, strict=True):
        if tile.cell and isinstance(data, WindowRead):
            pixels = read_with_edges(data, tile.cell, 2 * predictor.halo, run, depth)
        else:
            _, pixels, _ = next(load_pieces([Piece(data, nodata)]))
        results.append(
            predict_chunk(predictor, pixels, nodata, tile.area.within(tile.window), layers)
        )
        del pixels
    return results
