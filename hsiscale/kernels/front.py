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
from hsiscale.kernels.raw_pixels import (
    FLOAT32,
    INT16,
    UINT8,
    UINT16,
    RawPixels,
    load_stored_value,
    load_stored_vector,
)
from hsiscale.kernels.simd import (
    CACHE_LINE_BYTES,
    LANES,
    Vector,
    absolute,
    address_of,
    if_equal,
    if_less,
    load,
    prefetch,
    splat,
    store,
)
from hsiscale.kernels.tile import TILE_ROWS

LARGEST_VALUE = 1e30  # Beyond this a value is a fill, such as -3.4e38, tagged or not.
PREFETCH_BANDS = 6  # How far prefetching runs ahead of the band that is being centred.
GROUP = 2 * TILE_ROWS  # Pixels that lie together once centred; no more than LANES.
_CACHE_WAY_BYTES = 128 * 1024  # Addresses this far apart compete for one set of the cache.


class Front(NamedTuple):
    """What happens to a pixel before the units see it.

    centre: (bands,), which is subtracted
    projection: (bands, depth), or empty when the units take the bands themselves
    guide: (depth or less, LANES), whose first GUIDES columns steer any smoothing; or empty
    nodata: the stored value that marks a missing pixel, or NaN
    """

    centre: np.ndarray
    projection: np.ndarray
    guide: np.ndarray
    nodata: float


class CentredSteps(NamedTuple):
    """The steps within a group of the centred layout, to the next pixel and to the next band."""

    pixel: int
    band: int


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
def _load_centred(raw: RawPixels, dtype: int, at: int, centre: Vector, nodata: float) -> Vector:
    """A vector of stored values less the centre, with NaN for nodata and fills."""
    stored = load_stored_vector(raw.content, dtype, at)
    centred = stored - centre
    if dtype == FLOAT32:  # Only floats can be too large.
        centred = if_less(absolute(stored), splat(LARGEST_VALUE), centred, splat(np.nan))
    return if_equal(stored, splat(nodata), splat(np.nan), centred)


@inlined
def _centred_value(raw: RawPixels, dtype: int, at: int, centre: float, nodata: float) -> float:
    value = load_stored_value(raw.content, dtype, at)
    valid = abs(value) < np.float32(LARGEST_VALUE) and value != np.float32(nodata)
    return value - centre if valid else np.float32(np.nan)  # type: ignore[return-value]


@inlined
def centre_run(
    raw: RawPixels, y: int, left: int, count: int, front: Front, out: np.ndarray
) -> CentredSteps:
    """Put `count` pixels of row y, from column `left` on, into `out` in the centred layout."""
    # Given the type as a constant, LLVM makes loops for each that do not ask for it.
    if raw.dtype == INT16:
        return _centre_run(raw, INT16, y, left, count, front, out)
    if raw.dtype == UINT16:
        return _centre_run(raw, UINT16, y, left, count, front, out)
    if raw.dtype == UINT8:
        return _centre_run(raw, UINT8, y, left, count, front, out)
    return _centre_run(raw, FLOAT32, y, left, count, front, out)


@inlined
def _centre_run(
    raw: RawPixels, dtype: int, y: int, left: int, count: int, front: Front, out: np.ndarray
) -> CentredSteps:
    bands, band_step, nodata = raw.bands, raw.band_step, front.nodata
    row_start = raw.rows[np.uintp(y)]
    last = row_start + raw.columns[np.uintp(left + count - 1)] + (bands - 1) * band_step

    # A vector may read past the run, but must not pass the array's end.
    if raw.pixel_step == 1 and (last + LANES) * raw.itemsize <= len(raw.content):
        x = 0
        while x < count:  # Each turn takes a stretch of pixels that lie together in the scene.
            at, stop = row_start + raw.columns[np.uintp(left + x)], x + 1
            while stop < count and row_start + raw.columns[np.uintp(left + stop)] == at + stop - x:
                stop += 1
            skipped = x % GROUP  # The first vector would overwrite those, so it goes by itself.
            if skipped:
                stop = min(stop, x - skipped + GROUP)
            for band in range(bands):
                centre = splat(front.centre[band])
                start = at + band * band_step
                to = centred_at(x, bands, 1) + band * GROUP
                # Pages beyond the last band may be absent, and a prefetch from those is slow.
                ahead = min(PREFETCH_BANDS, bands - 1 - band) * band_step
                if skipped:
                    for i in range(stop - x):
                        out[to + i] = _centred_value(
                            raw, dtype, start + i, front.centre[band], nodata
                        )
                    continue
                for _ in range((stop - x + GROUP - 1) // GROUP):
                    prefetch(raw.content, (start + ahead) * raw.itemsize)
                    store(out, to, _load_centred(raw, dtype, start, centre, nodata))
                    start += GROUP
                    to += GROUP * bands + LANES
            x = stop
        return CentredSteps(pixel=1, band=GROUP)

    for x in range(count):
        start = row_start + raw.columns[np.uintp(left + x)]
        to = centred_at(x, bands, bands)
        if band_step == 1 and bands >= LANES:
            for lane in range(0, bands, LANES):
                band = min(lane, bands - LANES)  # The last vector overlaps the one before it.
                centre = load(front.centre, band)
                store(out, to + band, _load_centred(raw, dtype, start + band, centre, nodata))
        else:
            for band in range(bands):
                at = start + band * band_step
                out[to + band] = _centred_value(raw, dtype, at, front.centre[band], nodata)
    return CentredSteps(pixel=bands, band=1)


@inlined
def prefetch_address(raw: RawPixels, y: int, x: int, is_first: bool) -> Prefetch:
    """What the product of the tile at column x prefetches, so that all tiles bring in row y.

    A step of 0 asks for one cache line over and over, which is as good as fetching nothing.
    """
    pixel_bytes = raw.pixel_step * raw.itemsize
    band_bytes = raw.band_step * raw.itemsize
    at = raw.rows[np.uintp(y)] + raw.columns[np.uintp(x)]
    start = address_of(raw.content, at * raw.itemsize)
    if band_bytes < pixel_bytes:
        # A pixel's bands lie together, and so do those of the whole tile.
        return Prefetch(start, step_bytes=band_bytes * TILE_ROWS)
    if band_bytes % _CACHE_WAY_BYTES == 0:
        # All bands would share a few cache sets, and evict each other.
        return Prefetch(start, step_bytes=0)
    # Several tiles share each band's cache line, and only the first to reach it fetches it.
    tile_end = start + TILE_ROWS * pixel_bytes
    new_line = is_first or (tile_end & (CACHE_LINE_BYTES - 1)) < TILE_ROWS * pixel_bytes
    return Prefetch(tile_end, step_bytes=band_bytes if new_line else 0)
