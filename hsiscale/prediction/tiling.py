"""Cutting a scene into tiles that read well, and predicting them."""

import itertools
import math
import uuid
from collections.abc import Generator, Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np

from hsiscale.engine.scheduling import Job, active_client, stream_results, task_slots
from hsiscale.grid import Window
from hsiscale.kernels.simd import padded
from hsiscale.prediction.predictor import Predictor, has_probabilities, predict_chunk
from hsiscale.scenes.edges import forget_edges, read_with_edges
from hsiscale.scenes.pieces import load_piece, reading_job
from hsiscale.scenes.reader import Piece, WindowRead
from hsiscale.scenes.scene import Scene

_SWATH_BYTES = 64 << 20  # The lower edges of one row of cells in a swath; see scenes.edges.
_FLOAT_BYTES = 4
_PROBABILITY_COPIES = 3  # Of a chunk's probabilities, alive at once in `predict_chunk`.

# Limits on how many tiles make one task on a cluster.
_MOST_TILES_PER_TASK = 36
_MOST_RESULT_BYTES = 16 << 20
_LEAST_TASKS_PER_THREAD = 8


class Tile(NamedTuple):
    """A part of the map, and the pixels that it takes.

    Attributes:
        area: What is predicted.
        window: What is read: the area with its halo.
        cell: In a compressed file, the blocks that this tile decodes. The rest of the window is
            edges that earlier tiles left; see `scenes.edges`.
    """

    area: Window
    window: Window
    cell: Window | None = None

    @property
    def place(self) -> Window:
        """Where the tile lies in the lattice of chunks."""
        return self.cell or self.area


def chunk_shape(
    scene: Scene, predictor: Predictor, side: int | None, with_probabilities: bool
) -> tuple[int, int]:
    """Return the height and width of a chunk, allowing for the memory that the scores take."""
    copies = _PROBABILITY_COPIES if with_probabilities else 0
    if predictor.smoothing:
        copies += 1
    score_bytes = _FLOAT_BYTES * padded(len(predictor.legend))
    return scene.chunk_shape(side, copies * score_bytes)


def plan_tiles(scene: Scene, halo: int, shape: tuple[int, int]) -> list[Tile]:
    """Return tiles that cover all the data, in swaths that each run from top to bottom.

    A swath is narrow enough for the edges of one row of its tiles to be kept for the next row.
    """
    shifted = scene.whole_blocks and not scene.footprints and not scene.reader.lazy
    make_tile = _shifted_tile if shifted else _plain_tile
    tiles = [tile for cell in scene.cells(*shape) if (tile := make_tile(scene, cell, halo))]
    _, cell_width = shape
    edge_bytes = 2 * max(halo, 1) * cell_width * scene.pixel_bytes
    swath_width = max(_SWATH_BYTES // edge_bytes, 1) * cell_width
    return sorted(tiles, key=lambda tile: tile.place.left // swath_width)


def _plain_tile(scene: Scene, cell: Window, halo: int) -> Tile | None:
    """Return the tile for the data in a cell, if it has any."""
    area = scene.clip(cell)
    window = scene.clip(area.grown(halo)) if area else None
    return Tile(area, window) if area and window else None


def _shifted_tile(scene: Scene, cell: Window, halo: int) -> Tile | None:
    """Return the tile that lies one halo above and to the left of a cell of compressed blocks.

    Its window needs only this cell and those that came earlier, so no block is decoded twice.
    """
    whole = scene.grid.window
    area = cell.moved(-halo, -halo)
    if cell.bottom == whole.bottom:
        area = area._replace(bottom=whole.bottom)
    if cell.right == whole.right:
        area = area._replace(right=whole.right)
    area = area & whole
    return Tile(area, area.grown(halo) & whole, cell) if area.size else None


def predict_tiles(
    scene: Scene, predictor: Predictor, tiles: Sequence[Tile], layers: tuple[str, ...]
) -> Generator[tuple[Window, list[np.ndarray]], None, None]:
    """Predict the tiles on threads or workers, and yield each one's area and layers."""
    run_id = uuid.uuid4().hex
    pixel_bytes = len(predictor.bands) * scene.steps * scene.dtype.itemsize
    result_bytes = 1
    if "dissimilarity" in layers:
        result_bytes += _FLOAT_BYTES
    if has_probabilities(layers):  # A probability for each class, and the confidence.
        result_bytes += _FLOAT_BYTES * (len(predictor.legend) + 1)
    groups = _group_into_tasks(tiles, result_bytes)

    def job(group: tuple[Tile, ...]) -> Job:
        pieces = [scene.piece(tile.window, predictor.bands) for tile in group]
        return reading_job(predict_pieces, pieces, predictor, group, layers, run_id, pixel_bytes)

    try:
        with closing(stream_results(map(job, groups))) as results:
            for group, arrays in zip(groups, results, strict=True):
                yield from zip((tile.area for tile in group), arrays, strict=True)
    finally:
        forget_edges()


def _group_into_tasks(tiles: Sequence[Tile], result_bytes: int) -> list[tuple[Tile, ...]]:
    """Return the tiles of each task. `result_bytes` is the size of one pixel's results.

    On threads a task is one tile. On a cluster it is a square of tiles, which share their edges
    and the cost of a task.
    """
    if active_client() is None or not tiles:
        return [(tile,) for tile in tiles]
    height, width = np.max([tile.place.shape for tile in tiles], axis=0).tolist()
    per_task = min(
        len(tiles) // (_LEAST_TASKS_PER_THREAD * task_slots()),
        _MOST_RESULT_BYTES // (height * width * result_bytes),
        _MOST_TILES_PER_TASK,
    )
    tiles_in_a_row = math.ceil(max(tile.area.right for tile in tiles) / width)
    across = min(max(math.isqrt(per_task), 1), tiles_in_a_row)
    down = max(per_task // across, 1)

    def square(tile: Tile) -> tuple[int, int]:
        return tile.place.top // (height * down), tile.place.left // (width * across)

    return [tuple(group) for _, group in itertools.groupby(sorted(tiles, key=square), square)]


def predict_pieces(
    pieces: list[Piece],
    predictor: Predictor,
    tiles: Sequence[Tile],
    layers: tuple[str, ...],
    run_id: str = "",
    pixel_bytes: int = 0,
) -> list[list[np.ndarray]]:
    """Read each tile's piece, and return its layers. This is what a thread or a worker runs.

    Only tiles with a cell need `run_id` and `pixel_bytes`, to share their edges.
    """
    results = []
    for piece, tile in zip(pieces, tiles, strict=True):
        if tile.cell and isinstance(piece.source, WindowRead):
            margin = 2 * predictor.halo
            pixels = read_with_edges(piece.source, tile.cell, margin, run_id, pixel_bytes)
        else:
            pixels = load_piece(piece)
        area = tile.area.within(tile.window)
        results.append(predict_chunk(predictor, pixels, piece.nodata, area, layers))
        del pixels  # Or two tiles would be in memory during the next read.
    return results
