"""What a raster file will hold, in which type, and how it is cut into blocks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hsiscale.grid import Grid, Window
from hsiscale.legend import Legend
from hsiscale.scenes.maps import FRACTIONS_TAG, QUANTITY_TAG
from hsiscale.storage.paths import suffix

ONE_BAND_SIDE = 512
MANY_BANDS_SIDE = 128  # A block holds all the bands.
_SMALLEST_OVERVIEW = 512  # Halving stops once both sides are within this.


@dataclass(frozen=True)
class Raster:
    """What a file will hold.

    Attributes:
        variable: The name of the array in a Zarr store.
        legend: Only a raster of classes has one.
        sparse: Whether much of it will never be written.
        scale: What a stored integer is multiplied by to give a probability.
    """

    destination: str
    grid: Grid
    dtype: np.dtype
    nodata: float
    variable: str
    band_names: tuple[str, ...]
    legend: Legend | None = None
    tags: Mapping[str, str] = field(default_factory=dict)
    sparse: bool = False
    scale: float | None = None

    @property
    def is_zarr(self) -> bool:
        return suffix(self.destination) == ".zarr"


class Block(NamedTuple):
    """A block of one of a job's outputs. Level 0 is the full size, and each next one half of it."""

    output: int
    level: int
    row: int
    col: int

    def ancestor(self, level: int) -> "Block":
        """Return the block that covers this one at a level that is at least as coarse."""
        halvings = level - self.level
        return Block(self.output, level, self.row >> halvings, self.col >> halvings)


@dataclass(frozen=True)
class BlockLayout:
    """All that a job needs to know of a raster to encode its blocks.

    Attributes:
        codes: The legend's codes, for a raster of classes.
        of_fractions: Whether it has a band of cover fractions for each class.
        of_quantities: Whether it has a band for each quantity.
    """

    height: int
    width: int
    bands: int
    dtype: np.dtype
    nodata: float
    scale: float | None
    codes: tuple[int, ...]
    is_zarr: bool
    of_fractions: bool = False
    of_quantities: bool = False

    @classmethod
    def of(cls, raster: Raster) -> "BlockLayout":
        return cls(
            height=raster.grid.height,
            width=raster.grid.width,
            bands=len(raster.band_names),
            dtype=raster.dtype,
            nodata=raster.nodata,
            scale=raster.scale,
            codes=tuple(raster.legend.codes) if raster.legend else (),
            is_zarr=raster.is_zarr,
            of_fractions=FRACTIONS_TAG in raster.tags,
            of_quantities=QUANTITY_TAG in raster.tags and not raster.legend,
        )

    @property
    def side(self) -> int:
        return ONE_BAND_SIDE if self.bands == 1 else MANY_BANDS_SIDE

    @property
    def block_shape(self) -> tuple[int, int, int]:
        """The (bands, y, x) in which every block is stored, even one that the edge cuts short."""
        if self.is_zarr:
            return self.bands, min(self.side, self.height), min(self.side, self.width)
        return self.bands, self.side, self.side

    @property
    def block_bytes(self) -> int:
        return self.bands * self.side**2 * self.dtype.itemsize

    @property
    def levels(self) -> int:
        """How many sizes are stored: the full one, and in a GeoTIFF its overviews."""
        return 1 if self.is_zarr else 1 + self.halvings_to(_SMALLEST_OVERVIEW)

    def halvings_to(self, side: int) -> int:
        """Return how often the raster must be halved to fit in a square of this side."""
        return ((max(self.height, self.width) - 1) // side).bit_length()

    def extent(self, level: int) -> Window:
        """Return all the pixels of a level."""
        factor = 1 << level
        return Window(0, -(-self.height // factor), 0, -(-self.width // factor))

    def window(self, block: Block) -> Window:
        """Return a block's pixels within its level."""
        square = Window(0, self.side, 0, self.side)
        return square.moved(block.row * self.side, block.col * self.side) & self.extent(block.level)


def with_probability_type(raster: Raster, name: str) -> Raster:
    """Return the raster in this type. An integer's largest value is nodata, and the next is 1."""
    dtype = np.dtype(name)
    if dtype.kind == "f":
        return replace(raster, dtype=dtype, nodata=math.nan, scale=None)
    largest = int(np.iinfo(dtype).max)
    return replace(raster, dtype=dtype, nodata=largest, scale=1 / (largest - 1))


def as_integers(values: np.ndarray, dtype: np.dtype, scale: float, nodata: float) -> np.ndarray:
    """Return each probability as the nearest multiple of the scale, and NaN as nodata."""
    steps = np.rint(np.clip(values, 0, 1) / np.float32(scale))
    return np.fmin(steps, np.float32(nodata)).astype(dtype)  # Of a number and NaN, the number.
