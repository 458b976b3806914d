"""Which values are no data: the declared value, NaN, infinities and huge fills."""

import math

import numpy as np

from hsiscale.kernels.front import LARGEST_VALUE


def is_nodata(pixels: np.ndarray, nodata: float | None) -> np.ndarray:
    """Mark the values that are no data."""
    absent = np.zeros_like(pixels, bool) if nodata is None else pixels == pixels.dtype.type(nodata)
    if pixels.dtype.kind == "f":
        absent |= ~(np.abs(pixels) < np.float32(LARGEST_VALUE))
    return absent


def has_all_bands(pixels: np.ndarray, nodata: float | None) -> np.ndarray:
    """Mark the pixels of (bands, y, x) that have data in every band, as (y, x)."""
    if nodata is None and pixels.dtype.kind != "f":
        return np.ones(pixels.shape[1:], bool)
    return np.asarray(~is_nodata(pixels, nodata).any(axis=0))


def as_floats(pixels: np.ndarray, nodata: float | None) -> np.ndarray:
    """Return a float32 copy with NaN for no data."""
    with np.errstate(over="ignore"):
        values = pixels.astype(np.float32)
    if nodata is not None or pixels.dtype.kind == "f":
        values[is_nodata(pixels, nodata)] = np.nan
    return values


def storable_nodata(nodata: float | None, dtype: np.dtype) -> float | None:
    """Return the nodata value as this type holds it, or None if no pixel could have it."""
    if nodata is None or dtype.kind == "b":
        return None
    if dtype.kind == "f":
        return math.nan if abs(nodata) > float(np.finfo(dtype).max) else float(nodata)
    limits = np.iinfo(dtype)
    return int(nodata) if limits.min <= nodata <= limits.max and nodata == int(nodata) else None
