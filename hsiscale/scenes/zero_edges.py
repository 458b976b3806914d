"""Noticing an edge along which only some bands are 0, as where one detector's image ends.

Real zeros, as of dark water or of bare ground in a height model, lie all over a scene, and the
values beside them are small. A fill runs in from the side, and ends abruptly.
"""

from collections.abc import Sequence

import numpy as np

from hsiscale.bands import Band
from hsiscale.scenes.nodata import is_nodata
from hsiscale.scenes.quality import is_height

_COUNTS = (
    "zeros",
    "in an edge",
    "beside an edge",
    "large beside an edge",
    "large beside other zeros",
)
_ABRUPT = 0.25  # Of a band's typical value.
_LEAST_ABRUPT = 16  # Pixels.


def count_zeros(pixels: np.ndarray, nodata: float | None) -> np.ndarray:
    """Return the `_COUNTS` for each band of (bands, y, x), where another band is not 0."""
    counts = np.zeros((len(_COUNTS), len(pixels)), int)
    is_zero = pixels == 0
    if nodata == 0 or not is_zero.any():
        return counts
    is_blank = is_zero | is_nodata(pixels, nodata)
    has_data = ~is_blank.all(axis=0)
    for band in np.flatnonzero((is_zero & has_data).any(axis=(1, 2)) & ~is_blank.all(axis=(1, 2))):
        blank, zero = is_blank[band], is_zero[band] & has_data
        edge = zero & _from_a_side(blank, axis=0) & _from_a_side(blank, axis=1)
        if 3 * zero.sum() > 2 * has_data.sum():  # The band is a few things on a ground of 0.
            edge[:] = False
        sizes = np.abs(pixels[band].astype(np.float32))
        is_large = (sizes > _ABRUPT * np.median(sizes[~blank])) & ~blank
        beside_edge = _beside(edge) & ~blank
        counts[:, band] = (
            zero.sum(),
            edge.sum(),
            beside_edge.sum(),
            (beside_edge & is_large).sum(),
            (_beside(zero & ~edge) & is_large).sum(),
        )
    return counts


def _beside(marked: np.ndarray) -> np.ndarray:
    padded = np.pad(marked, 1)
    return np.asarray(padded[:-2, 1:-1] | padded[2:, 1:-1] | padded[1:-1, :-2] | padded[1:-1, 2:])


def _from_a_side(marked: np.ndarray, axis: int) -> np.ndarray:
    """Return the marks that an unbroken run joins to one end of the axis."""
    forwards = np.logical_and.accumulate(marked, axis)
    return np.asarray(
        forwards | np.flip(np.logical_and.accumulate(np.flip(marked, axis), axis), axis)
    )


def zero_edges(counts: np.ndarray, bands: Sequence[Band]) -> tuple[int, ...]:
    """Return the places whose zeros are a fill. `counts` has these bands at each step."""
    zeros, in_edge, beside_edge, abrupt, abrupt_elsewhere = counts
    ends_abruptly = (abrupt >= _LEAST_ABRUPT) & (2 * abrupt > beside_edge)
    seldom_abrupt_elsewhere = abrupt > 2 * abrupt_elsewhere
    two_thirds_in_edge = 3 * in_edge > 2 * zeros
    is_fill = ends_abruptly & seldom_abrupt_elsewhere & two_thirds_in_edge
    places = np.flatnonzero(is_fill).tolist()
    return tuple(place for place in places if not is_height(bands[place % len(bands)]))
