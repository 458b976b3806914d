"""A raster of any format: what is known about it, and where its data lies."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hsiscale.bands import MAX_BANDS, Band
from hsiscale.bands.keys import with_keys
from hsiscale.errors import SceneError
from hsiscale.grid import Grid, Window, overlapping
from hsiscale.model.trained import Lights
from hsiscale.scenes.chunks import chunk_of_lines, chunk_of_tiles, chunk_shape_for
from hsiscale.scenes.fill import Fill, fill_of
from hsiscale.scenes.gaps import GapFiller
from hsiscale.scenes.nodata import storable_nodata
from hsiscale.scenes.reader import Piece, Reader, WindowRead
from hsiscale.storage.versions import Version

MAX_SIDE = 1 << 22
MAX_PIXELS = 1 << 40
# The legend is kept apart. The labels' places can be found from the other, which older files have.
_NOT_PASSED_ON = ("HSISCALE_LEGEND", "HSISCALE_LABELS")


class MissingFlags(NamedTuple):
    """A product's file or variable of flags that is not there."""

    wanted: str


@dataclass(frozen=True, eq=False)
class Scene:
    """A description of a raster, with a reader for its pixels. It holds none itself.

    Attributes:
        name: What messages call it.
        block: The height and width in which pixels lie together in the file.
        whole_blocks: Whether reading any of a block costs as much as all of it.
        modes: The name and length of each further dimension, such as time.
        footprints: The only windows that hold data. Without any, the whole grid does.
        fingerprint: Text that changes when the pixels do.
        stem: What the outputs of a batch are named after.
        files: Every file that it reads.
        versions: Those of them that hold its pixels, as they were when it was opened.
        mask_name: What messages call the area beyond which its data were hidden.
        tags: What a map of hsiscale's records of how it was made.
        class_names: By code, for a raster of classes.
        class_colours: By code, for a raster of classes.
        clouds: Opens a known product's flags for cloud, cirrus and shadow, as scenes of one band
            that are not 0 where a pixel is flagged.
        drops_clouds: Whether those pixels are nodata by default, and not by the user's word.
        days: The day of the year at each step, if it has a dimension of dates.
        blanks_fill: Whether its pieces have NaN for any fill that it does not declare.
        holds: "classes", "fractions" or "quantity", once `scenes.maps` has opened it as a map.
        picked: Whether the user named its bands, so that even one of flags is wanted.
        gaps: Fills the missing dates in its pieces, which must then have the filler's bands.
        lights: The gains that balancing gave it or its tiles, as a model remembers them.
        keeps_light: Whether the user has said not to balance it.
        unmasked: Itself before any clouds or masks hid its pixels.
    """

    name: str
    grid: Grid
    bands: tuple[Band, ...]
    dtype: np.dtype
    nodata: float | None
    reader: Reader
    block: tuple[int, int] = (1, 1)
    whole_blocks: bool = False
    modes: tuple[tuple[str, int], ...] = ()
    footprints: tuple[Window, ...] = ()
    fingerprint: str = ""
    stem: str = "scene"
    files: tuple[str, ...] = ()
    versions: tuple[Version, ...] = ()
    mask_name: str | None = None
    tags: Mapping[str, str] = field(default_factory=dict)
    class_names: Mapping[int, str] = field(default_factory=dict)
    class_colours: Mapping[int, str] = field(default_factory=dict)
    clouds: Callable[[], Sequence["Scene | MissingFlags"]] | None = None
    drops_clouds: bool = False
    days: tuple[int, ...] = ()
    blanks_fill: bool = False
    holds: str | None = None
    picked: bool = False
    gaps: GapFiller | None = None
    lights: Lights = field(default_factory=dict)
    keeps_light: bool = False
    unmasked: "Scene | None" = None

    def __post_init__(self) -> None:
        check_size(self.name, len(self.bands) * self.steps, self.grid.height, self.grid.width)
        if self.dtype.kind not in "biuf":
            raise SceneError(f"{self.name} holds {self.dtype} values. Convert it to real numbers.")
        object.__setattr__(self, "nodata", storable_nodata(self.nodata, self.dtype))
        object.__setattr__(self, "bands", with_keys(self.bands))

    @property
    def steps(self) -> int:
        """How many spectra each pixel has, such as one for each date."""
        return math.prod(size for _, size in self.modes)

    @property
    def id(self) -> str:
        """A short digest of the fingerprint."""
        return hashlib.sha256(self.fingerprint.encode()).hexdigest()[:16]

    @property
    def all_bands(self) -> range:
        return range(len(self.bands))

    @property
    def pixel_bytes(self) -> int:
        """The memory that one pixel takes, with all its bands."""
        return len(self.bands) * self.steps * self.dtype.itemsize

    @property
    def data_windows(self) -> tuple[Window, ...]:
        """Windows that hold all the data between them."""
        return self.footprints or (self.grid.window,)

    @cached_property
    def _data_boxes(self) -> np.ndarray:
        return np.array(self.data_windows)

    def clip(self, window: Window) -> Window | None:
        """Return the smallest part of the window that holds all its data, if it has any."""
        boxes = self._data_boxes[overlapping(self._data_boxes, window)].tolist()
        return Window.union(Window(*box) & window for box in boxes) if boxes else None

    def cells(self, height: int, width: int, within: Window | None = None) -> list[Window]:
        """Return the cells of a lattice that hold data, row by row, cut to any window."""
        whole = within or self.grid.window
        corners = {
            (tile.top // height * height, tile.left // width * width)
            for footprint in self.data_windows
            for tile in (footprint & whole).tiles(height, width)
        }
        return [Window(y, y + height, x, x + width) & whole for y, x in sorted(corners)]

    def chunk_shape(self, side: int | None = None, extra_bytes: int = 0) -> tuple[int, int]:
        """Return the height and width of a chunk: `side`, or else what suits the file.

        `extra_bytes` is the memory that the job needs for a pixel, beside its bands.
        """
        if side:
            return side, side
        shape = self.grid.window.shape
        pixel_bytes = self.pixel_bytes + extra_bytes
        if self.reader.mapped and (lines := chunk_of_lines(shape, pixel_bytes)):
            return lines
        if self.reader.tiled:
            return chunk_of_tiles(shape, pixel_bytes)
        return chunk_shape_for(shape, pixel_bytes, self.block, self.whole_blocks)

    @cached_property
    def _fills(self) -> dict[tuple[int, ...], Fill]:
        return {}

    def fill_in(self, bands: Sequence[int]) -> Fill:
        """Return where to look for undeclared fill, in pieces with these bands."""
        read = tuple(bands)
        if read not in self._fills:
            self._fills[read] = fill_of(self.bands, read, self.steps)
        return self._fills[read]

    def piece(self, window: Window, bands: Sequence[int]) -> Piece:
        """Prepare a window that `clip` gave, for `reading_job`."""
        fill = self.fill_in(bands) if self.blanks_fill else None
        if own_piece := self.reader.piece(window, bands):
            return own_piece._replace(gaps=self.gaps, fill=fill)
        cell = None
        if self.whole_blocks:
            height, width = self.chunk_shape()
            middle_row = (window.top + window.bottom) // 2
            middle_col = (window.left + window.right) // 2
            cell = id(self), middle_row // height, middle_col // width
        read = WindowRead(self.reader.narrowed(window), window, bands, cell)
        return Piece(read, self.nodata, self.gaps, fill)


def check_size(name: str, bands: int, height: int, width: int) -> None:
    """Refuse a raster that is empty, or too large to be anything but a damaged header."""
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


def own_tags(metadata: Mapping[Any, object]) -> dict[str, str]:
    """Return those of a file's tags or an array's attributes that a map passes on to the next."""
    tags = {str(key).upper(): value for key, value in metadata.items()}
    names = [name for name in tags if name.startswith("HSISCALE_") and name not in _NOT_PASSED_ON]
    return {name: str(tags[name]) for name in names}


@contextmanager
def reading_tag(tag: str, name: str) -> Iterator[None]:
    """Surround the taking apart of a tag, which another program may have cut short."""
    try:
        yield
    except (LookupError, TypeError, ValueError, RecursionError):
        raise SceneError(
            f"The tag {tag} of {name} is damaged. Use the map as hsiscale wrote it."
        ) from None
