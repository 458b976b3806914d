"""A raster of any format: what is known about it, and how to read a window of it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hsiscale.bands import MAX_BANDS, Band, runs
from hsiscale.engine.scheduling import Job
from hsiscale.errors import SceneError
from hsiscale.grid import Grid, Window
from hsiscale.io import buffers
from hsiscale.kernels.front import LARGEST_VALUE

MAX_SIDE = 1 << 22
MAX_PIXELS = 1 << 40
_CHUNK_BYTES = 48 << 20
MAPPED_BYTES = 224 << 20


class Reader:
    """Pickles as little more than a path, and opens its file when it is first called."""

    # Whether the file is mapped into memory, which makes whole lines much the cheapest to read.
    mapped = False
    # Whether the pixels lie behind the caller's Dask graph.
    lazy = False

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        """(bands, y, x) in any memory order; with further modes, all the bands of each step."""
        raise NotImplementedError

    def framed(self, window: Window, bands: Sequence[int], frame: Window) -> np.ndarray:
        """An array for the frame in which only the window has been filled."""
        pixels = self(window, bands)
        if window == frame:
            return pixels
        out = buffers.like(pixels, (len(pixels), *frame.shape))
        window.within(frame).cut(out)[...] = pixels
        return out

    def narrowed(self, window: Window) -> "Reader":
        """A reader for this window alone, which is lighter to send to a worker."""
        return self

    def piece(self, window: Window, bands: Sequence[int]) -> "Piece | None":
        """What a job takes for the window, where that is not a `Read` of this reader."""
        return None


@dataclass(frozen=True)
class ReadOptions:
    """What settles a file that leaves something open. `classes` asks for a one-band raster."""

    variable: str | None = None
    band_axis: str | None = None
    classes: bool = False


class Read:
    """A window that a job will read. Reads with the same `cell` share their decoded blocks."""

    def __init__(self, reader: Reader, window: Window, bands: Sequence[int], cell: Any) -> None:
        self.reader, self.window, self.bands, self.cell = reader, window, bands, cell

    def __call__(self, window: Window | None = None) -> np.ndarray:
        return self.reader(window or self.window, self.bands)


# A Read or an array, with its nodata value.
Piece = tuple[Any, float | None]


@dataclass(frozen=True, eq=False)
class Scene:
    """`block` is the shape in which pixels lie together, and `coded` says that one block must be
    decoded whole. Only `footprints`, if there are any, hold data. `stamp` changes with its `files`.
    `stem` names the outputs of a batch. `names` and `colours` belong to a raster of classes.
    """

    name: str
    grid: Grid
    bands: tuple[Band, ...]
    dtype: np.dtype
    nodata: float | None
    reader: Reader
    block: tuple[int, int] = (1, 1)
    coded: bool = False
    modes: tuple[tuple[str, int], ...] = ()
    footprints: tuple[Window, ...] = ()
    stamp: str = ""
    stem: str = "scene"
    files: tuple[str, ...] = ()
    names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_size(self.name, len(self.bands) * self.steps, self.grid.height, self.grid.width)
        if self.dtype.kind not in "biuf":
            raise SceneError(f"{self.name} holds {self.dtype} values. Convert it to real numbers.")
        object.__setattr__(self, "nodata", storable(self.nodata, self.dtype))

    @property
    def steps(self) -> int:
        return math.prod(size for _, size in self.modes)

    @property
    def all_bands(self) -> range:
        return range(len(self.bands))

    @cached_property
    def _boxes(self) -> np.ndarray:
        return np.array(self.footprints or [self.grid.window])

    def clip(self, window: Window) -> Window | None:
        """The smallest part of the window that holds all its data."""
        boxes = self._boxes[overlapping(self._boxes, window)].tolist()
        return Window.union(Window(*box) & window for box in boxes) if boxes else None

    def cells(self, height: int, width: int) -> list[Window]:
        """The cells of a lattice that hold data, row by row."""
        corners = {
            (tile.top // height * height, tile.left // width * width)
            for footprint in self.footprints or [self.grid.window]
            for tile in footprint.tiles(height, width)
        }
        whole = self.grid.window
        return [Window(y, y + height, x, x + width) & whole for y, x in sorted(corners)]

    def chunk_shape(self, side: int | None = None, extra_bytes: int = 0) -> tuple[int, int]:
        """Whole blocks, in a chunk that takes tens of megabytes with `extra_bytes` a pixel."""
        if side:
            return side, side
        depth = len(self.bands) * self.steps * self.dtype.itemsize + extra_bytes
        lines = (MAPPED_BYTES * 3 // 4) // (depth * self.grid.width)
        if self.reader.mapped and lines >= 64:  # Fewer would spend too much on their halo.
            enough = max((1 << 19) // self.grid.width, 64)
            return min(lines, enough, self.grid.height), self.grid.width
        return chunk_shape_for(self.grid.window.shape, depth, self.block, self.coded)

    def piece(self, window: Window, bands: Sequence[int]) -> Piece:
        """A window that `clip` gave, ready for `job`."""
        if own := self.reader.piece(window, bands):
            return own
        cell = None
        if self.coded:
            height, width = self.chunk_shape()
            middle = (window.top + window.bottom) // 2, (window.left + window.right) // 2
            cell = id(self), middle[0] // height, middle[1] // width
        return Read(self.reader.narrowed(window), window, bands, cell), self.nodata


def chunk_shape_for(
    shape: tuple[int, int], depth: int, block: tuple[int, int], coded: bool
) -> tuple[int, int]:
    """`depth` is the bytes that a pixel takes."""
    pixels, (rows, cols) = int(np.clip(_CHUNK_BYTES // depth, 1 << 12, 1 << 19)), block
    if not coded:  # Any window is cheap, but long runs of a line are the cheapest.
        tiled = 1 < cols < shape[1]
        rows, cols = (min(rows, 256), min(cols, 512)) if tiled else (1, 512)
    elif rows * cols > 16 * pixels:
        rows = max(4 * pixels // cols, 1)
    width = min(cols * max(math.isqrt(pixels) // cols, 1), shape[1])
    return min(rows * max(round(pixels / width / rows), 1), shape[0]), width


def job(function: Callable[..., Any], pieces: list[Piece], *args: Any) -> Job:
    """function(pieces, *args), which passes the pieces to `load`."""
    return Job(function, (pieces, *args), any(hasattr(data, "dask") for data, _ in pieces))


def load(pieces: Sequence[Piece]) -> Iterator[tuple[int, np.ndarray, float | None]]:
    """Each piece's index, pixels and nodata, in an order that decodes few blocks twice."""
    groups: dict[Any, list[int]] = {}
    for index, (data, _) in enumerate(pieces):
        groups.setdefault(getattr(data, "cell", None) or index, []).append(index)
    for indices in groups.values():
        first, nodata = pieces[indices[0]]
        reads = [pieces[index][0] for index in indices]
        if len(reads) > 1 and all(read.reader is first.reader for read in reads):
            union = Window.union(read.window for read in reads)
            pixels = first(union)
            for index, read in zip(indices, reads, strict=True):
                yield index, read.window.within(union).cut(pixels), nodata
        else:
            for index, read in zip(indices, reads, strict=True):
                yield index, read() if isinstance(read, Read) else read, nodata


def missing(pixels: np.ndarray, nodata: float | None) -> np.ndarray:
    """Which values are no data."""
    absent = np.zeros_like(pixels, bool) if nodata is None else pixels == pixels.dtype.type(nodata)
    if pixels.dtype.kind == "f":
        absent |= ~(np.abs(pixels) < np.float32(LARGEST_VALUE))
    return absent


def complete(pixels: np.ndarray, nodata: float | None) -> np.ndarray:
    """(y, x): which pixels have all their bands."""
    return np.asarray(~missing(pixels, nodata).any(0))


def floats(pixels: np.ndarray, nodata: float | None) -> np.ndarray:
    """A float32 copy with NaN for no data."""
    with np.errstate(over="ignore"):
        values = pixels.astype(np.float32)
    if nodata is not None or pixels.dtype.kind == "f":
        values[missing(pixels, nodata)] = np.nan
    return values


def take(pixels: np.ndarray, bands: Sequence[int], copy: bool = False) -> np.ndarray:
    """pixels[bands] in native byte order, keeping the order in memory."""
    stretches = runs(bands)
    if len(stretches) == 1 and pixels.dtype.isnative and not copy:
        return pixels[stretches[0].start : stretches[0].stop]
    shape = (len(bands), *pixels.shape[1:])
    out, at = np.empty_like(pixels, pixels.dtype.newbyteorder("="), shape=shape), 0
    for run in stretches:
        out[at : at + len(run)] = pixels[run.start : run.stop]
        at += len(run)
    return out


def overlapping(boxes: np.ndarray, window: Window) -> np.ndarray:
    """The indices of the windows, held as rows of an array, that meet this one."""
    top, bottom, left, right = boxes.T
    rows = np.minimum(bottom, window.bottom) > np.maximum(top, window.top)
    return np.flatnonzero(rows & (np.minimum(right, window.right) > np.maximum(left, window.left)))


def storable(nodata: float | None, dtype: np.dtype) -> float | None:
    """None for a nodata value that no pixel of this type can have."""
    if nodata is None or dtype.kind == "b":
        return None
    if dtype.kind == "f":
        return float(nodata) if not abs(nodata) > float(np.finfo(dtype).max) else math.nan
    limits = np.iinfo(dtype)
    return int(nodata) if limits.min <= nodata <= limits.max and nodata == int(nodata) else None


def check_size(name: str, bands: int, height: int, width: int) -> None:
    if bands > MAX_BANDS:
        raise SceneError(
            f"{name} has {bands:,} bands, and the limit is {MAX_BANDS:,}. "
            "Check its header and the order of its axes, or keep fewer bands."
        )
    size = f"{width:,} × {height:,} pixels and {bands:,} bands"
    if min(bands, height, width) < 1:
        raise SceneError(f"{name} is empty: it has {size}. Check its header, or how it was sliced.")
    if max(height, width) > MAX_SIDE or height * width > MAX_PIXELS:
        raise SceneError(
            f"{name} claims a size of {size}, which is past the limit of {MAX_SIDE:,} a side "
            "and 2^40 in all. Check its header."
        )
