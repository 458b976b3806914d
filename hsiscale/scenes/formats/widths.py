"""The widths of bands, whose unit is often not that of their wavelengths."""

import math
from collections.abc import Sequence

import numpy as np

_NANOMETRES_IN_MICROMETRE = 1000.0
_MOST_SPACINGS = 5  # How much wider than the step between them a sensor's bands can be.

Lengths = Sequence[float | None]


def widths_in_nanometres(widths: Lengths, stated: Lengths, centres: Lengths) -> list[float | None]:
    """Return the widths in nanometres, with None for one that is unknown.

    `stated` are the wavelengths as the file gives them, and `centres` the same in nanometres.
    Between nanometres and micrometres the sizes decide, whatever the file says: a width that is a
    thousand times too large would let any band pass for any other.
    """
    known = {
        index: (width, centre, centre / (number or centre))
        for index, (width, number, centre) in enumerate(zip(widths, stated, centres, strict=True))
        if centre and width and 0 < width < math.inf
    }
    if not known:  # A width below 1 could then be in either unit.
        return [width if width and 1 <= width < math.inf else None for width in widths]

    known_widths, known_centres, factors = np.array(list(known.values())).T
    stated_in_micrometres = np.allclose(factors, _NANOMETRES_IN_MICROMETRE)
    factor = None  # In any other unit, such as wavenumbers, a width scales as its wavelength did.
    if stated_in_micrometres or np.allclose(factors, 1):
        in_micrometres = _fit_as_micrometres(known_widths, known_centres, stated_in_micrometres)
        factor = _NANOMETRES_IN_MICROMETRE if in_micrometres else 1.0
    converted = {index: width * (factor or scale) for index, (width, _, scale) in known.items()}
    return [round(converted[n], ndigits=6) if n in known else None for n in range(len(widths))]


def _fit_as_micrometres(widths: np.ndarray, centres: np.ndarray, stated_so: bool) -> bool:
    """Whether the widths, taken as micrometres, suit bands at these centres in nanometres."""
    converted = widths * _NANOMETRES_IN_MICROMETRE
    if (converted >= centres).any():
        return False
    spacings = np.diff(np.unique(centres))
    if not len(spacings):
        return stated_so
    return bool(np.median(converted) <= _MOST_SPACINGS * np.median(spacings))
