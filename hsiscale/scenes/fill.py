"""Fill that no file declares: one value in all bands, or an edge of zeros in some.

The rule looks at each pixel alone, so it holds wherever the fill lies, and for any chunks.

Real zeros, as of dark water or of bare ground in a height model, lie all over a scene, and the
values beside them are small. A fill runs in from the side, and ends abruptly.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hsiscale.bands import Band, split_source
from hsiscale.kernels.raw_pixels import NATIVE_TYPES, RawPixels
from hsiscale.scenes.nodata import as_floats, is_nodata

_LEAST_BANDS = 3
# Fill is 0 or less, or else at least this. In a colour photograph, white is ordinary.
_FEW_BANDS = 4
_LEAST_OF_FEW_BANDS, _LEAST_OF_MANY_BANDS = 9999, 255
_PIXELS_AT_A_TIME = 1 << 15

# From a band's place among the pixels, and the rows and columns of some pixels, to their values.
_Values = Callable[[int | np.ndarray, np.ndarray, np.ndarray], np.ndarray]
_COUNTS = (
    "zeros",
    "in an edge",
    "beside an edge",
    "large beside an edge",
    "large beside other zeros",
)
_ABRUPT = 0.25  # Of a band's typical value.
_LEAST_ABRUPT = 16  # Pixels.


@dataclass(frozen=True, eq=False)
class Fill:
    """Where to look for fill, as places among the bands that are read at each step in turn.

    Attributes:
        spectra: The places of each date, and of each cube in a stack. One may be fill by itself.
        zero_edges: The places of bands in which any 0 is fill; see `zero_edges`.
    """

    spectra: tuple[np.ndarray, ...]
    zero_edges: tuple[int, ...] = ()

    def blanked(self, pixels: np.ndarray, nodata: float | None) -> np.ndarray:
        """Return (bands, y, x) as they are if they hold no fill, or else with NaN in its place."""

        def values(place: int | np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
            return pixels[place, rows, cols]

        found = [
            (places, _flat_pixels(places, pixels[places[0]], pixels[places[1]], values, nodata))
            for places in self.spectra
        ]
        found += [(np.array([place]), np.nonzero(pixels[place] == 0)) for place in self.zero_edges]
        if not any(len(rows) for _, (rows, _) in found):
            return pixels
        floats = as_floats(pixels, nodata)
        for places, (rows, cols) in found:
            floats[places[:, None], rows, cols] = np.nan
        return floats

    def is_absent_from(self, raw: RawPixels, nodata: float | None) -> bool:
        """Whether pixels that are still in their file can be used there."""
        stored = raw.content.view(NATIVE_TYPES[raw.dtype])
        numbers = raw.rows[:, None] + raw.columns

        def values(place: int | np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
            return stored[numbers[rows, cols] + place * raw.band_step]

        for places in self.spectra:
            first, second = (stored[place * raw.band_step :].take(numbers) for place in places[:2])
            if len(_flat_pixels(places, first, second, values, nodata)[0]):
                return False
        return not self.zero_edges


def fill_of(bands: Sequence[Band], read: Sequence[int], steps: int) -> Fill:
    """Return where to look for fill, when these of a scene's bands are read."""
    together = defaultdict(list)
    for place, index in enumerate(read):
        if bands[index].role != "height":
            file, place_in_file = split_source(bands[index].source or "")
            together[file if place_in_file else "", bands[index].date].append(place)
    spectra = [places for places in together.values() if len(places) >= _LEAST_BANDS]
    if not spectra and len(read) >= _LEAST_BANDS:
        spectra = [list(range(len(read)))]
    each_step = (
        step * len(read) + np.array(spectrum) for step in range(steps) for spectrum in spectra
    )
    return Fill(tuple(each_step))


def _flat_pixels(
    places: np.ndarray, first: np.ndarray, second: np.ndarray, values: _Values, nodata: float | None
) -> Sequence[np.ndarray]:
    """Return the rows and columns of the fill. Two bands that lie together rule out nearly all."""
    rows, cols = np.nonzero(first == second)
    value = first[rows, cols]
    least = _LEAST_OF_MANY_BANDS if len(places) > _FEW_BANDS else _LEAST_OF_FEW_BANDS
    likely = ((value <= 0) | (value.astype(float) >= least)) & ~is_nodata(value, nodata)
    likely[likely] = (
        values(places[len(places) * 2 // 3], rows[likely], cols[likely]) == value[likely]
    )
    rows, cols, value = rows[likely], cols[likely], value[likely]
    is_flat = np.zeros(len(rows), bool)
    for start in range(0, len(rows), _PIXELS_AT_A_TIME):
        some = slice(start, start + _PIXELS_AT_A_TIME)
        is_flat[some] = (values(places[:, None], rows[some], cols[some]) == value[some]).all(axis=0)
    return rows[is_flat], cols[is_flat]


def count_zeros(pixels: np.ndarray, nodata: float | None) -> np.ndarray:
    """Return the `_COUNTS` for each band of (bands, y, x), where another band is not 0."""
    counts = np.zeros((len(_COUNTS), len(pixels)), int)
    if nodata == 0 or pixels.all():
        return counts
    is_zero = pixels == 0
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
    return tuple(place for place in places if bands[place % len(bands)].role != "height")
