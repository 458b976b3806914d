"""Stored values of any type and layout to centred floats, with NaN for nodata."""

from typing import Any, NamedTuple

import numpy as np

from hsiscale.kernels.jit import inlined, part
from hsiscale.kernels.product import TILE_ROWS
from hsiscale.kernels.simd import LANES, absolute, if_equal, if_less, load, prefetch, splat, store

LARGEST_VALUE = 1e30  # Beyond this a value is a fill, such as -3.4e38, tagged or not.
_NATIVE = {np.dtype(name) for name in ("uint8", "int16", "uint16", "float32")}
_BANDS_AHEAD = 6
_GROUP = 2 * TILE_ROWS  # Pixels that lie together once centred; no more than LANES.
_CACHE_WAY = 128 << 10


class Front(NamedTuple):
    """What happens to a pixel before the units see it.

    centre: (bands,)
    projection: (bands, depth), or empty when the units take the bands themselves
    guide: (depth, 16), whose first GUIDES columns steer the smoothing; empty without it
    """

    centre: np.ndarray
    projection: np.ndarray
    guide: np.ndarray
    nodata: float


def flattened(pixels: np.ndarray, nodata: float) -> tuple[np.ndarray, tuple[int, ...], float]:
    """The array's memory, steps and nodata, so that one compiled kernel serves every layout."""
    if pixels.dtype not in _NATIVE:
        with np.errstate(over="ignore"):
            missing, pixels = pixels == nodata, pixels.astype(np.float32)
        pixels[missing] = nodata = np.nan
    if min(pixels.strides) < 0 or not pixels.flags.aligned:
        pixels = pixels.copy("K")
    steps = tuple(stride // pixels.itemsize for stride in pixels.strides)
    extent = 1 + sum(step * (size - 1) for step, size in zip(steps, pixels.shape, strict=True))
    flat = np.lib.stride_tricks.as_strided(pixels, (extent,), (pixels.itemsize,), writeable=False)
    return flat, steps, nodata


@inlined
def _centred(raw: np.ndarray, at: int, centre: Any, nodata: float) -> Any:
    value = load(raw, at)
    kept = value - centre
    if raw.itemsize == 4:  # Only floats can be too large.
        kept = if_less(absolute(value), splat(LARGEST_VALUE), kept, splat(np.nan))
    return if_equal(value, splat(nodata), splat(np.nan), kept)


def centred_size(count: int, bands: int) -> int:
    """The floats that `convert` needs for a run of pixels."""
    return -(-count // _GROUP) * (_GROUP * bands + LANES)


@part
def centred_at(x: int, bands: int, pixel_step: int) -> int:
    """Where `convert` puts a pixel's first band. A tile's values share a few cache lines."""
    group: Any = np.intp(np.uintp(x) // np.uintp(_GROUP))
    return group * (_GROUP * bands + LANES) + (x - group * _GROUP) * pixel_step


@part
def convert(
    raw: np.ndarray, at: int, strides: Any, count: int, front: Front, out: np.ndarray
) -> tuple[int, int]:
    """Centre a run of pixels, in the order in which they lie. Returns the steps within a group
    in `out`, from pixel to pixel and from band to band."""
    band_step, _, pixel_step = strides
    bands = len(front.centre)
    groups = -(-count // _GROUP)
    # A vector is longer than a group. It may read past the run, but not past the array, and the
    # next band overwrites what it stores in excess.
    if pixel_step == 1 and at + (bands - 1) * band_step + (groups - 1) * _GROUP + LANES <= len(raw):
        for band in range(bands):
            centre, start = splat(front.centre[band]), at + band * band_step
            to = band * _GROUP
            for _ in range(groups):
                prefetch(raw, start + _BANDS_AHEAD * band_step)
                store(out, to, _centred(raw, start, centre, front.nodata))
                start, to = start + _GROUP, to + _GROUP * bands + LANES
        return 1, _GROUP
    for x in range(count):
        start, to = at + x * pixel_step, centred_at(x, bands, bands)
        if band_step == 1 and bands >= LANES:
            for step in range(0, bands, LANES):
                band = min(step, bands - LANES)
                value = _centred(raw, start + band, load(front.centre, band), front.nodata)
                store(out, to + band, value)
        else:
            for band in range(bands):
                one = np.float32(raw[start + band * band_step])
                kept = abs(one) < np.float32(LARGEST_VALUE) and one != np.float32(front.nodata)
                out[to + band] = one - front.centre[band] if kept else np.float32(np.nan)
    return bands, 1


@part
def coming(row: Any, x: int) -> tuple[int, int]:
    """What the tile at pixel x fetches of a row: (its address, bytes a pixel, bytes a band)."""
    start, pixel, band = row
    if band < pixel:  # A pixel's bands lie together, and so do those of the whole tile.
        return start + x * pixel, band * TILE_ROWS
    if band % _CACHE_WAY == 0:  # All bands would share a few cache sets, and evict each other.
        return start, 0
    last = start + (x + TILE_ROWS) * pixel
    return last, band if x == 0 or last & 63 < TILE_ROWS * pixel else 0  # Once for a cache line.
