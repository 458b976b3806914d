"""Noticing an edge along which only some bands are 0, as where one detector's image ends.

Real zeros, as of dark water or of bare ground in a height model, lie all over a scene, and the
values beside them are small. A fill runs in from the side, and ends abruptly.
"""

from collections.abc import Sequence

import numpy as np

from hsiscale.bands import format_band_numbers
from hsiscale.errors import warn
from hsiscale.scenes.nodata import is_nodata

_COUNTS = ("zeros", "along an edge", "neighbours", "abrupt neighbours")
_ABRUPT = 0.25  # Of a band's typical value.
_LEAST_ALONG_AN_EDGE = 0.95  # Of a band's zeros.
_LEAST_NEIGHBOURS = 16


def count_zeros(pixels: np.ndarray, nodata: float | None) -> np.ndarray:
    """Return the `_COUNTS` for each band of (bands, y, x), where another band is not 0."""
    counts = np.zeros((len(_COUNTS), len(pixels)), int)
    is_zero = pixels == 0
    if nodata == 0 or not is_zero.any():
        return counts
    is_blank = is_zero | is_nodata(pixels, nodata)
    has_data = ~is_blank.all(axis=0)
    for band in np.flatnonzero((is_zero & has_data).any(axis=(1, 2))):
        blank, zero = is_blank[band], is_zero[band] & has_data
        edge = zero & _from_a_side(blank, axis=0) & _from_a_side(blank, axis=1)
        counts[:2, band] = zero.sum(), edge.sum()
        beside = np.pad(edge, 1)
        beside = (
            beside[:-2, 1:-1] | beside[2:, 1:-1] | beside[1:-1, :-2] | beside[1:-1, 2:]
        ) & ~blank
        if beside.any():
            sizes = np.abs(pixels[band].astype(np.float32))
            counts[2:, band] = (
                beside.sum(),
                (sizes[beside] > _ABRUPT * np.median(sizes[~blank])).sum(),
            )
    return counts


def _from_a_side(marked: np.ndarray, axis: int) -> np.ndarray:
    """Return the marks that an unbroken run joins to one end of the axis."""
    forwards = np.logical_and.accumulate(marked, axis)
    return np.asarray(
        forwards | np.flip(np.logical_and.accumulate(np.flip(marked, axis), axis), axis)
    )


def warn_of_zero_edges(name: str, counts: np.ndarray, bands: Sequence[int]) -> None:
    """Warn of the bands whose zeros are a fill. `counts` has these bands at each step."""
    zeros, along_edge, neighbours, abrupt = counts
    is_fill = (along_edge >= _LEAST_ALONG_AN_EDGE * zeros) & (2 * abrupt > neighbours)
    is_fill &= neighbours >= _LEAST_NEIGHBOURS
    if filled := np.array(bands)[is_fill.reshape(-1, len(bands)).any(axis=0)].tolist():
        warn(
            f"Along an edge of {name}, only some bands are 0 ({format_band_numbers(filled)}), and "
            "those pixels get a class all the same. If 0 is a fill value, add --nodata 0."
        )
