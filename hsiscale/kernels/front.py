"""Stored values of any type and layout to centred floats, with NaN for nodata.

The centred layout
------------------
`centre_run` copies a run of pixels into groups of 12, so that the values of one tile of the
product share a few cache lines, however far apart the scene keeps its bands:

    | pixels 0-11, all bands | spare | pixels 12-23, all bands | spare | ...

A group has one of two orders, whichever saves transposing the scene. `CentredSteps` tells the
product which it is (b: band, p: pixel):

    in the scene                   in a group                                 pixel step  band step
    a band's pixels lie together   | b0: p0 p1 … p11 | b1: p0 p1 … p11 | …    1           12
    any other order                | p0: b0 b1 … bN  | p1: b0 b1 … bN  | …    bands       1

In the first order, a band's 12 values are stored as one vector of 16. The next band overwrites the
excess, and that of the last band falls into the spare vector.
"""

from typing import NamedTuple

import numpy as np

from hsiscale.kernels.jit import inlined, part
from hsiscale.kernels.product import Prefetch
from hsiscale.kernels.simd import (
    CACHE_LINE_BYTES,
    FLOAT_BYTES,
    LANES,
    Vector,
    absolute,
    if_equal,
    if_less,
    load,
    prefetch,
    splat,
    store,
)
from hsiscale.kernels.tile import TILE_ROWS

LARGEST_VALUE = 1e30  # Beyond this a value is a fill, such as -3.4e38, tagged or not.
# The kernel reads these as they are. Other types are first copied to float32.
NATIVE_TYPES = tuple(np.dtype(name) for name in ("uint8", "int16", "uint16", "float32"))
PREFETCH_BANDS = 6  # How far prefetching runs ahead of the band that is being centred.
GROUP = 2 * TILE_ROWS  # Pixels that lie together once centred; no more than LANES.
_CACHE_WAY_BYTES = 128 * 1024  # Addresses this far apart compete for one set of the cache.


class Front(NamedTuple):
    """What happens to a pixel before the units see it.

    centre: (bands,), which is subtracted
    projection: (bands, depth), or empty when the units take the bands themselves
    guide: (depth, LANES), whose first GUIDES columns steer the smoothing; empty without it
    nodata: the stored value that marks a missing pixel, or NaN
    """

    centre: np.ndarray
    projection: np.ndarray
    guide: np.ndarray
    nodata: float


class RawPixels(NamedTuple):
    """Stored pixels, with [b, y, x] at values[b * band_step + y * row_step + x * pixel_step]."""

    values: np.ndarray
    band_step: int
    row_step: int
    pixel_step: int
    height: int
    width: int


class CentredSteps(NamedTuple):
    """The steps within a group of the centred layout, to the next pixel and to the next band."""

    pixel: int
    band: int


class RowAddress(NamedTuple):
    """Where a run of stored pixels lies in memory, and the steps to its next pixel and band."""

    start: int
    pixel_bytes: int
    band_bytes: int


def flattened(pixels: np.ndarray, nodata: float) -> tuple[RawPixels, float]:
    """The pixels (bands, y, x) as flat memory, and the value that marks nodata there.

    One compiled kernel then serves every layout.
    """
    if pixels.dtype not in NATIVE_TYPES:
        with np.errstate(over="ignore"):
            missing = pixels == nodata
            pixels = pixels.astype(np.float32)
        nodata = np.nan
        pixels[missing] = nodata
    if min(pixels.strides) < 0 or not pixels.flags.aligned:
        pixels = pixels.copy(order="K")
    bands, height, width = pixels.shape
    band_step, row_step, pixel_step = (stride // pixels.itemsize for stride in pixels.strides)
    last = (bands - 1) * band_step + (height - 1) * row_step + (width - 1) * pixel_step
    values = np.lib.stride_tricks.as_strided(
        pixels, shape=(last + 1,), strides=(pixels.itemsize,), writeable=False
    )
    return RawPixels(values, band_step, row_step, pixel_step, height, width), nodata


def centred_size(count: int, bands: int) -> int:
    """The floats that `centre_run` needs for a run of pixels."""
    groups = (count + GROUP - 1) // GROUP
    return groups * (GROUP * bands + LANES)


@part
def centred_at(x: int, bands: int, pixel_step: int) -> int:
    """Where `centre_run` puts the first band of pixel x."""
    group = np.intp(np.uintp(x) // np.uintp(GROUP))
    return int(group * (GROUP * bands + LANES) + (x - group * GROUP) * pixel_step)


@inlined
def _load_centred(values: np.ndarray, at: int, centre: Vector, nodata: float) -> Vector:
    """A vector of stored values less the centre, with NaN for nodata and fills."""
    value = load(values, at)
    centred = value - centre
    if values.itemsize == FLOAT_BYTES:  # Only floats can be too large.
        centred = if_less(absolute(value), splat(LARGEST_VALUE), centred, splat(np.nan))
    return if_equal(value, splat(nodata), splat(np.nan), centred)


@part
def centre_run(raw: RawPixels, at: int, count: int, front: Front, out: np.ndarray) -> CentredSteps:
    """Put `count` pixels of a row, from element `at` on, into `out` in the centred layout."""
    values = raw.values
    band_step = raw.band_step
    bands = len(front.centre)
    groups = (count + GROUP - 1) // GROUP

    # A vector is longer than a group. It may read past the run, but must not pass the array's end.
    read_end = at + (bands - 1) * band_step + (groups - 1) * GROUP + LANES
    if raw.pixel_step == 1 and read_end <= len(values):
        for band in range(bands):
            centre = splat(front.centre[band])
            start = at + band * band_step
            to = band * GROUP
            for _ in range(groups):
                prefetch(values, start + PREFETCH_BANDS * band_step)
                store(out, to, _load_centred(values, start, centre, front.nodata))
                start += GROUP
                to += GROUP * bands + LANES
        return CentredSteps(pixel=1, band=GROUP)

    for x in range(count):
        start = at + x * raw.pixel_step
        to = centred_at(x, bands, bands)
        if band_step == 1 and bands >= LANES:
            for lane in range(0, bands, LANES):
                band = min(lane, bands - LANES)  # The last vector overlaps the one before it.
                centre = load(front.centre, band)
                store(out, to + band, _load_centred(values, start + band, centre, front.nodata))
        else:
            for band in range(bands):
                value = np.float32(values[start + band * band_step])
                valid = abs(value) < np.float32(LARGEST_VALUE) and value != np.float32(front.nodata)
                out[to + band] = value - front.centre[band] if valid else np.float32(np.nan)
    return CentredSteps(pixel=bands, band=1)


@part
def prefetch_address(row: RowAddress, x: int) -> Prefetch:
    """What the product of the tile at pixel x prefetches, so that all tiles bring in the row.

    A step of 0 asks for one cache line over and over, which is as good as fetching nothing.
    """
    if row.band_bytes < row.pixel_bytes:
        # A pixel's bands lie together, and so do those of the whole tile.
        return Prefetch(row.start + x * row.pixel_bytes, step_bytes=row.band_bytes * TILE_ROWS)
    if row.band_bytes % _CACHE_WAY_BYTES == 0:
        # All bands would share a few cache sets, and evict each other.
        return Prefetch(row.start, step_bytes=0)
    # Several tiles share each band's cache line, and only the first to reach it fetches it.
    tile_end = row.start + (x + TILE_ROWS) * row.pixel_bytes
    new_line = x == 0 or (tile_end & (CACHE_LINE_BYTES - 1)) < TILE_ROWS * row.pixel_bytes
    return Prefetch(tile_end, step_bytes=row.band_bytes if new_line else 0)
