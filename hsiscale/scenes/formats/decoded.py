"""A compressed scene decoded once, for a job that passes over it several times.

Training reads round the labels and all over the scene, and so do the map and the estimate. Where
blocks are large, each of those passes would decode nearly all of them.
"""

import math
import shutil
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import IO

import numpy as np

from hsiscale.engine.processors import memory_quota
from hsiscale.engine.resident import memory_limit
from hsiscale.engine.scheduling import Job, active_client, beside, run_stage
from hsiscale.grid import Window
from hsiscale.scenes import buffers
from hsiscale.scenes.formats.gdal.tiles import TileReader
from hsiscale.scenes.reader import Piece, Reader, WindowRead, take_bands
from hsiscale.scenes.scene import Scene
from hsiscale.storage.mappings import keeping_mappings, room_to_keep
from hsiscale.storage.versions import unchanged

_LEAST_BYTES = 32 << 20
_MOST_BYTES = 2 << 30
_MOST_KEPT_BYTES = 640 << 20
_MEMORY_SHARE = 0.25  # Of any limit. Unlike a file's pages, the system cannot take it back.
_MOST_BLOCKS = 500  # Training meets a few hundred. Of many more, it would leave most alone.
_ROOM = 2  # Times the copy's size, both on the disk and within `--memory`, as /tmp may be memory.


@dataclass(frozen=True, eq=False, kw_only=True)
class _CopyReader(TileReader):
    """The file has no name, so it goes with this reader, even if the process is killed."""

    file: IO[bytes]
    writing: threading.Lock = field(default_factory=threading.Lock)

    tiled = False  # The chunks stay those of the original, so that any run can resume a map.

    def _open(self) -> AbstractContextManager[IO[bytes]]:
        return nullcontext(self.file)

    def store(self, scene: Scene, cell: Window) -> None:
        pixels = scene.reader(cell, scene.all_bands).transpose(1, 2, 0)
        start = self.narrowed(cell).offsets.item()
        for row, line in enumerate(pixels):
            content = np.ascontiguousarray(line, self.dtype)
            with self.writing:
                self.file.seek(start + row * self.tile[1] * scene.pixel_bytes)
                self.file.write(content.data)


@dataclass(frozen=True, eq=False)
class _MemoryReader(Reader):
    """Has the (bands, y, x) pixels of each cell of a lattice, by its top and left."""

    cells: dict[tuple[int, int], np.ndarray]
    cell_shape: tuple[int, int]
    nodata: float | None

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        height, width = self.cell_shape
        out = None
        for part in window.tiles(height, width):
            top, left = part.top // height * height, part.left // width * width
            pixels = take_bands(part.moved(-top, -left).cut(self.cells[top, left]), bands)
            if part == window:
                return pixels
            out = buffers.like(pixels, (len(bands), *window.shape)) if out is None else out
            part.within(window).cut(out)[...] = pixels
        assert out is not None
        return out

    def piece(self, window: Window, bands: Sequence[int]) -> Piece:
        """Its reads gain nothing by being made together."""
        return Piece(WindowRead(self, window, bands), self.nodata)


@contextmanager
def keeping_scene(scene: Scene | None = None) -> Iterator[None]:
    """Keep files of modest size mapped for all the passes of this block. Read this one ahead."""
    most_bytes = min(_MOST_KEPT_BYTES, (memory_limit.get() or _MOST_BYTES) // 2)
    ahead = scene.reader.read_ahead if scene and not active_client() else lambda: None
    with keeping_mappings(most_bytes), beside(ahead):  # The job's own reads will meet any failure.
        yield


def is_worth_decoding(scenes: Sequence[Scene]) -> bool:
    scene, *others = scenes
    if others or active_client() or not scene.whole_blocks:
        return False
    if scene.reader.lazy or scene.footprints or scene.modes:
        return False
    size = scene.grid.window.size * scene.pixel_bytes
    block_height, block_width = scene.block
    is_strips = block_width >= scene.grid.width  # One read then takes very many of them.
    blocks = 0 if is_strips else scene.grid.window.size / (block_height * block_width)
    if blocks > _MOST_BLOCKS or not _LEAST_BYTES <= size <= _MOST_BYTES:
        return False
    free = shutil.disk_usage(tempfile.gettempdir()).free
    return _ROOM * size <= min(free, memory_limit.get() or free)


def decoded(scene: Scene) -> Scene:
    """Return the scene with its pixels in memory or a temporary file, if they fit there."""
    height, width = scene.chunk_shape()
    cells = scene.cells(height, width)
    allowed = min(memory_limit.get() or math.inf, memory_quota())
    if scene.grid.window.size * scene.pixel_bytes <= min(room_to_keep(), _MEMORY_SHARE * allowed):
        cells.sort(key=lambda cell: -cell.size)  # So that the threads finish together.
        jobs = [Job(scene.reader, (cell, scene.all_bands)) for cell in cells]
        with unchanged(scene.versions):
            found = zip(cells, run_stage("Decoding", jobs), strict=True)
            kept = {(cell.top, cell.left): pixels for cell, pixels in found}
        for pixels in kept.values():
            pixels.flags.writeable = False  # Reads give views of them.
        return replace(scene, reader=_MemoryReader(kept, (height, width), scene.nodata))
    blocks = 1, math.ceil(scene.grid.height / height), math.ceil(scene.grid.width / width)
    offsets = np.arange(math.prod(blocks)).reshape(blocks) * height * width * scene.pixel_bytes
    layout = offsets, scene.dtype.newbyteorder("="), (height, width, len(scene.bands))
    try:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        copy = _CopyReader(scene.name, f"{scene.fingerprint} decoded", *layout, file=file)
        with unchanged(scene.versions):
            list(run_stage("Decoding", [Job(copy.store, (scene, cell)) for cell in cells]))
        copy.file.flush()
    except OSError:
        return scene
    return replace(scene, reader=copy)
