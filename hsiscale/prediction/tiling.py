"""Cutting a scene into tiles that read well, and predicting them."""

import math
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from hsiscale.engine.scheduling import active_client, sharing, stream_results, task_slots
from hsiscale.grid import Window
from hsiscale.kernels.simd import FLOAT_BYTES, padded
from hsiscale.prediction.layers import FILLED, Layer
from hsiscale.prediction.predictor import Predictor, predict_chunk
from hsiscale.prediction.reading import pixels_for
from hsiscale.scenes.edges import forget_edges
from hsiscale.scenes.masks.extent import Extent
from hsiscale.scenes.nodata import is_nodata
from hsiscale.scenes.pieces import reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene
from hsiscale.writers.blocks import BlockMaker
from hsiscale.writers.encoded_batches import EncodedBatch, Writing
from hsiscale.writers.rasters import MANY_BANDS_SIDE

Result = TypeVar("Result")

_SWATH_BYTES = 64 << 20  # The lower edges of one row of cells in a swath; see scenes.edges.
_PROBABILITY_COPIES = 3  # Of a chunk's probabilities, alive at once in `predict_chunk`.

# Limits on how many tiles make one task on a cluster.
_MOST_TILES_PER_TASK = 32
_MOST_RESULT_BYTES = 64 << 20
_MOST_BATCH_RESULT_BYTES = 512 << 20  # Of one task from each scene that is under way.
_PIXELS_AS_COSTLY_AS_A_TASK = 7500  # To a worker, as a task is to the client and the scheduler.


class Tile(NamedTuple):
    """A part of the map, and the pixels that it takes.

    Attributes:
        area: What is predicted.
        window: What is read: the area with its halo.
        extent: The map's, with only the polygons that cut through the area.
        cell: Where halos are costly to read, the blocks that this tile reads. The rest of the
            window is edges that earlier tiles left; see `scenes.edges`.
    """

    area: Window
    window: Window
    extent: Extent
    cell: Window | None = None

    @property
    def place(self) -> Window:
        """Where the tile lies in the lattice of chunks."""
        return self.cell or self.area

    @property
    def in_map(self) -> Window:
        """The area, counted from the map's corner."""
        return self.area.within(self.extent.window)


def chunk_shape(
    scene: Scene, predictor: Predictor, side: int | None, with_probabilities: bool
) -> tuple[int, int]:
    """Return the height and width of a chunk, allowing for the memory that the scores take."""
    copies = _PROBABILITY_COPIES if with_probabilities else 0
    if predictor.smoothing:
        copies += 1
    score_bytes = FLOAT_BYTES * padded(len(predictor.legend))
    # The usual chunk leaves room for features that are no larger than their pixels.
    excess = max(FLOAT_BYTES * predictor.network.front.features - scene.pixel_bytes, 0)
    height, width = scene.chunk_shape(side, copies * score_bytes + excess)
    if side or scene.whole_blocks or height == scene.grid.height:
        return height, width
    # Tasks that fill whole blocks of the output leave fewer fragments to pass through the client.
    is_whole_lines = width == scene.grid.width
    if height >= MANY_BANDS_SIDE and not is_whole_lines:
        return 2 ** round(math.log2(height)), width
    if not with_probabilities:  # Fragments of classes cost less than the halos of thinner chunks.
        return height, width
    if height >= MANY_BANDS_SIDE:
        return height - height % MANY_BANDS_SIDE, width
    return min(height, MANY_BANDS_SIDE // 2), width


def plan_tiles(scene: Scene, halo: int, shape: tuple[int, int], extent: Extent) -> list[Tile]:
    """Return tiles that cover the extent's data, in swaths that each run from top to bottom.

    A swath is narrow enough for the edges of one row of its tiles to be kept for the next row.
    """
    has_costly_halos = scene.whole_blocks or scene.reader.planar
    shifted = has_costly_halos and not scene.footprints and not scene.reader.lazy
    make_tile = _shifted_tile if shifted else plain_tile
    cells = scene.cells(*shape, within=extent.window.grown(halo) & scene.grid.window)
    tiles = [tile for cell in cells if (tile := make_tile(scene, cell, halo, extent))]
    _, cell_width = shape
    edge_bytes = 2 * max(halo, 1) * cell_width * scene.pixel_bytes
    swath_width = max(_SWATH_BYTES // edge_bytes, 1) * cell_width
    return sorted(tiles, key=lambda tile: tile.place.left // swath_width)


def plain_tile(scene: Scene, cell: Window, halo: int, extent: Extent) -> Tile | None:
    """Return the tile for the extent's data in a cell, if it has any."""
    # Without footprints there is no need for `clip`, which is slow while the workers wait.
    clip = scene.clip if scene.footprints else scene.grid.window.__and__
    area = clip(cell & extent.window)
    part = extent.part(area) if area else None
    window = clip(area.grown(halo)) if area else None
    return Tile(area, window, part) if area and window and part else None


def _shifted_tile(scene: Scene, cell: Window, halo: int, extent: Extent) -> Tile | None:
    """Return the tile that lies one halo above and to the left of a cell of whole blocks.

    Its window needs only this cell and those that came earlier, so no block is read twice.
    """
    whole = extent.window.grown(halo) & scene.grid.window
    area = cell.moved(-halo, -halo)
    if cell.bottom == whole.bottom:
        area = area._replace(bottom=whole.bottom)
    if cell.right == whole.right:
        area = area._replace(right=whole.right)
    part = extent.part(area & extent.window)
    return Tile(area & extent.window, area.grown(halo) & whole, part, cell) if part else None


class TileTask:
    """What a thread or a worker does with the pieces of some tiles, in one pass over a scene."""

    def __init__(
        self,
        scene: Scene,
        predictor: Predictor,
        layers: tuple[Layer, ...],
        writing: Writing | None = None,
    ) -> None:
        self.predictor = predictor
        self.layers = layers
        self.writing = writing or Writing(layouts=())
        self.run_id = uuid.uuid4().hex
        self.pixel_bytes = len(predictor.bands) * scene.steps * scene.dtype.itemsize

    def predict(
        self, pieces: list[Piece], tiles: Sequence[Tile]
    ) -> list[tuple[Window, list[np.ndarray]]]:
        """Return each tile's place in the map, and its layers."""
        return [
            (tile.in_map, self.layers_of(piece, tile))
            for piece, tile in zip(pieces, tiles, strict=True)
        ]

    def encode(self, pieces: list[Piece], tiles: Sequence[Tile]) -> EncodedBatch:
        """Return the tiles' layers as blocks of their files."""
        maker = BlockMaker(self.writing)
        counts_gaps = self.predictor.gaps is not None
        filled = 0
        for piece, tile in zip(pieces, tiles, strict=True):
            arrays = self.layers_of(piece, tile, further=(FILLED,) if counts_gaps else ())
            if counts_gaps:
                is_mapped = ~is_nodata(arrays[0][0], self.writing.layouts[0].nodata)
                filled += int((arrays.pop() & is_mapped).sum())
            maker.add(tile.in_map, arrays)
        return maker.encoded_batch()._replace(filled=filled)

    def layers_of(
        self, piece: Piece, tile: Tile, further: tuple[Layer, ...] = ()
    ) -> list[np.ndarray]:
        predictor = self.predictor
        if piece.conversion and not predictor.gaps:
            predictor, piece = predictor.after(piece.conversion), piece._replace(conversion=None)
        pixels = pixels_for(predictor, piece, tile.cell, self.run_id, self.pixel_bytes)
        area = tile.area.within(tile.window)
        arrays = predict_chunk(predictor, pixels, piece.nodata, area, self.layers + further)
        if tile.extent.polygons is not None:
            outside = ~tile.extent.covers(tile.area)
            for layer, array in zip(self.layers, arrays, strict=False):
                array[:, outside] = layer.nodata(predictor.legend)
        return arrays


def run_tasks(
    method: Callable[[list[Piece], Sequence[Tile]], Result],
    task: TileTask,
    scene: Scene,
    tiles: Sequence[Tile],
) -> Generator[Result, None, None]:
    """Call one of the task's methods for groups of tiles, and yield the results in order."""
    bands = task.predictor.bands
    jobs = (
        reading_job(method, [scene.piece(tile.window, bands) for tile in group], group)
        for group in _group_into_tasks(tiles, _result_bytes(task.predictor, task.layers))
    )
    try:
        yield from stream_results(jobs)
    finally:
        if sharing.get() is None:  # In a batch, other scenes are waiting for their edges.
            forget_edges()


def _result_bytes(predictor: Predictor, layers: tuple[Layer, ...]) -> int:
    """Return the size of one pixel's results."""
    legend = predictor.legend
    return sum(len(layer.band_names(legend)) * layer.dtype(legend).itemsize for layer in layers)


def _group_into_tasks(tiles: Sequence[Tile], result_bytes: int) -> Iterator[tuple[Tile, ...]]:
    """Yield the tiles of each task. `result_bytes` is the size of one pixel's results.

    On threads a task is one tile. On a cluster it is a patch of tiles, which share their edges,
    their blocks of the output and the cost of a task. The patches shrink towards the end, so that
    all the slots finish together, but never so far that the client would fall behind.
    """
    if not tiles or active_client() is None:
        yield from ((tile,) for tile in tiles)
        return
    slots, scenes, most_bytes = task_slots(), 1, _MOST_RESULT_BYTES
    if batch := sharing.get():  # The other scenes bring tasks too.
        scenes, most_bytes = batch.scenes, min(most_bytes, _MOST_BATCH_RESULT_BYTES // batch.lanes)
    pixels = max(tile.place.size for tile in tiles)
    most = max(min(most_bytes // (pixels * result_bytes), _MOST_TILES_PER_TASK), 1)
    one_turn = math.ceil(scenes * len(tiles) / slots)
    least = math.ceil(slots * _PIXELS_AS_COSTLY_AS_A_TASK / pixels)
    in_order = sorted(tiles, key=lambda tile: _z_order(tile.place))
    first = 0
    while first < len(tiles):
        if 4 * least > one_turn:
            size = min(one_turn, most)
        else:  # A power of two of them is a rectangle, which fills blocks of the overviews too.
            half_a_share = scenes * (len(tiles) - first) // (2 * slots)
            size = 2 ** int(math.log2(min(max(half_a_share, least), most)))
        yield tuple(in_order[first : first + size])
        first += size


def _z_order(window: Window) -> int:
    """Interleave the bits of the corner's row and column."""
    return 2 * int(f"{window.top:b}", 4) + int(f"{window.left:b}", 4)
