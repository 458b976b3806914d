"""Bare arrays, which have no grid and no names for their axes: finding the bands in one."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from hsiscale.bands import Band
from hsiscale.errors import SceneError
from hsiscale.grid import Grid
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.reader import Reader, ReadOptions
from hsiscale.scenes.scene import Scene, check_size
from hsiscale.storage.paths import display_path, suffix

_SAMPLE_SIDE = 48
# The axis of bands explains at least this share of the variance, and this many times the other's.
_LEAST_SHARE = 0.1
_LEAST_LEAD = 3


class AxisPositions(NamedTuple):
    """Which of a stored array's axes are its bands, rows and columns. A plane has no bands."""

    band: int | None
    y: int
    x: int

    def cube_shape(self, shape: Sequence[int]) -> tuple[int, int, int]:
        """Return the bands, height and width of an array with this shape."""
        band_count = 1 if self.band is None else shape[self.band]
        return band_count, shape[self.y], shape[self.x]

    def as_cube(self, stored: np.ndarray) -> np.ndarray:
        """Return a view of the array as (bands, y, x)."""
        if self.band is None:
            return stored.transpose(self.y, self.x)[np.newaxis]
        return stored.transpose(self.band, self.y, self.x)


PLANE = AxisPositions(band=None, y=0, x=1)
BANDS_FIRST = AxisPositions(band=0, y=1, x=2)
BANDS_LAST = AxisPositions(band=2, y=0, x=1)


class Sliceable(Protocol):
    """An array that may still be in its file."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, slices: tuple[slice, ...], /) -> ArrayLike: ...


def find_axes(path: str, array: Sliceable, options: ReadOptions) -> AxisPositions:
    """Tell whether the bands come first or last: by the option, the shape or else the values."""
    shape = array.shape
    if len(shape) == 2:
        return PLANE
    if len(shape) != 3:
        raise SceneError(f"{display_path(path)} has {len(shape)} unnamed axes. Save two or three.")
    if options.band_axis:
        return BANDS_FIRST if options.band_axis == "first" else BANDS_LAST
    if axes := _axes_by_shape(shape, options.classes) or _axes_by_values(array):
        return axes
    if suffix(path) == ".mat":  # MATLAB keeps the bands of an image last.
        return BANDS_LAST
    raise SceneError(
        f"{display_path(path)} has the shape {shape}, and its bands could come first or last. "
        "Say which with --band-axis first or --band-axis last."
    )


def _axes_by_shape(shape: Sequence[int], classes: bool) -> AxisPositions | None:
    """Recognise a raster of one band, or a square image."""
    first, middle, last = shape
    if classes or 1 in (first, last):
        return BANDS_FIRST if first < last else BANDS_LAST
    if first == middle != last:
        return BANDS_LAST
    if first != middle == last:
        return BANDS_FIRST
    return None


def _axes_by_values(array: Sliceable) -> AxisPositions | None:
    """Recognise the bands by their means, which vary far more than those of rows or columns."""
    thinned = tuple(slice(0, length, math.ceil(length / _SAMPLE_SIDE)) for length in array.shape)
    sample = np.nan_to_num(as_floats(np.asarray(array[thinned]), nodata=None).astype(float))
    variance = sample.var() or 1
    first_share = sample.mean(axis=(1, 2)).var() / variance
    last_share = sample.mean(axis=(0, 1)).var() / variance
    if first_share > max(_LEAST_SHARE, _LEAST_LEAD * last_share):
        return BANDS_FIRST
    if last_share > max(_LEAST_SHARE, _LEAST_LEAD * first_share):
        return BANDS_LAST
    return None


def bare_scene(
    path: str, cube_shape: tuple[int, int, int], dtype: np.dtype, reader: Reader, fingerprint: str
) -> Scene:
    """Return a scene with no georeferencing, wavelengths or nodata."""
    band_count, height, width = cube_shape
    check_size(display_path(path), band_count, height, width)
    return Scene(
        name=display_path(path),
        grid=Grid(height, width),
        bands=(Band(),) * band_count,
        dtype=dtype.newbyteorder("="),
        nodata=None,
        reader=reader,
        fingerprint=fingerprint,
    )
