"""The types in which probabilities can be stored."""

import math
from dataclasses import replace

import numpy as np

from hsiscale.writers.rasters import Raster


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
