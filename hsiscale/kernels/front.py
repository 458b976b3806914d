"""Stored values of any type and layout to centred floats, with NaN for nodata."""

from typing import Any, NamedTuple

import numpy as np

from hsiscale.kernels.jit import part
from hsiscale.kernels.product import TILE_ROWS
from hsiscale.kernels.simd import LANES, absolute, if_equal, if_less, load, prefetch, splat, store

LARGEST_VALUE = 1e30  # Beyond this a value is a fill, such as -3.4e38, tagged or not.
_NATIVE = {np.dtype(name) for name in ("uint8", "int16", "uint16", "float32")}
_BANDS_AHEAD = 6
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


@part
def _centred(value: Any, centre: Any, nodata: float) -> Any:
    kept = if_less(absolute(value), splat(LARGEST_VALUE), value - centre, splat(np.nan))
    return if_equal(value, splat(nodata), splat(np.nan), kept)


@part
def convert(
    raw: np.ndarray, at: int, strides: Any, count: int, span: int, front: Front, out: np.ndarray
) -> tuple[int, int]:
    """Centre a run of pixels, in the order in which they lie. Returns the steps in `out`
    from pixel to pixel and from band to band."""
    band_step, _, pixel_step = strides
    bands = len(front.centre)
    if pixel_step == 1 and count >= LANES:
        for band in range(bands):
            centre, start = splat(front.centre[band]), at + band * band_step
            for step in range(0, count, LANES):
                x = min(step, count - LANES)
                prefetch(raw, start + x + _BANDS_AHEAD * band_step)
                store(out, band * span + x, _centred(load(raw, start + x), centre, front.nodata))
        return 1, span
    for x in range(count):
        start = at + x * pixel_step
        if band_step == 1 and bands >= LANES:
            for step in range(0, bands, LANES):
                band = min(step, bands - LANES)
                value = _centred(load(raw, start + band), load(front.centre, band), front.nodata)
                store(out, x * bands + band, value)
        else:
            for band in range(bands):
                one = np.float32(raw[start + band * band_step])
                kept = abs(one) < np.float32(LARGEST_VALUE) and one != np.float32(front.nodata)
                out[x * bands + band] = one - front.centre[band] if kept else np.float32(np.nan)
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
