"""Filling a pixel's missing dates from those that it has.

The scene's pixels are taken to be a few hidden factors plus noise, as in probabilistic PCA (Tipping
and Bishop, 1999). The dates that a pixel has give its factors, and those give the dates that it
lacks. So a filled pixel looks like those that training saw.
"""

from typing import NamedTuple

import numpy as np

from hsiscale.bands import NO_DATE
from hsiscale.kernels.product import multiply
from hsiscale.model.trained import Gaps
from hsiscale.scenes.nodata import is_nodata


class Filled(NamedTuple):
    """(bands, y, x) pixels in their own type, and as (y, x) those that lacked a date."""

    pixels: np.ndarray
    where: np.ndarray


class GapFiller:
    """Fills the pixels that have most of their dates. Each depends on nothing but itself."""

    def __init__(self, gaps: Gaps) -> None:
        self.gaps = gaps
        self._dates = gaps.dates.astype(int)
        self._of_date = [np.flatnonzero(self._dates == n) for n in range(self._dates.max() + 1)]

    def lacking(self, absent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the absent values (bands, ...), mark the dates that lack any, and what to fill."""
        lacks = np.stack([absent[bands].any(axis=0) for bands in self._of_date])
        has_most = 2 * lacks.sum(axis=0) < len(lacks)
        return lacks, lacks.any(axis=0) & has_most & ~absent[self._dates == NO_DATE].any(axis=0)

    def fill(self, pixels: np.ndarray, nodata: float | None) -> Filled:
        absent = is_nodata(pixels, nodata)
        lacks, fillable = self.lacking(absent)
        if not fillable.any():
            return Filled(pixels, fillable)
        stored = pixels[:, fillable].T
        expected = _as_stored(self.expected(stored, lacks[:, fillable].T), pixels.dtype, nodata)
        filled = pixels.copy(order="K")
        filled[:, fillable] = np.where(absent[:, fillable].T, expected, stored).T
        return Filled(filled, fillable)

    def expected(self, spectra: np.ndarray, lacks: np.ndarray) -> np.ndarray:
        """Return the likeliest (pixels, bands), from all but the (pixels, dates) they lack."""
        gaps = self.gaps
        is_unknown = lacks[:, self._dates] & (self._dates != NO_DATE)
        known = np.where(is_unknown, 0, (np.where(is_unknown, 0, spectra) - gaps.mean) / gaps.noise)
        factors = multiply(known, gaps.loadings)
        _, patterns = np.unique(np.packbits(lacks, axis=1), axis=0, return_inverse=True)
        order = np.argsort(patterns.ravel(), kind="stable")
        for alike in np.split(order, np.flatnonzero(np.diff(patterns.ravel()[order])) + 1):
            loadings = gaps.loadings[~is_unknown[alike[0]]]
            precision = np.eye(loadings.shape[1]) + multiply(loadings.T, loadings)
            factors[alike] = multiply(factors[alike], np.linalg.inv(precision))
        return np.asarray(gaps.mean + gaps.noise * multiply(factors, gaps.loadings.T))


def _as_stored(values: np.ndarray, dtype: np.dtype, nodata: float | None) -> np.ndarray:
    """Return the nearest values of this type that are not nodata."""
    if dtype.kind == "f":
        return values.astype(dtype)
    limits = np.iinfo(dtype)
    rounded = np.clip(np.rint(values), limits.min, limits.max)
    rounded[rounded == nodata] += -1 if nodata == limits.max else 1
    return rounded.astype(dtype)
