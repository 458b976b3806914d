"""A gain and an offset for each band, which bring a scene to other units or another light."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hsiscale.bands import Band
from hsiscale.scenes.fill import Fill
from hsiscale.scenes.nodata import as_floats


class Gains(NamedTuple):
    """A value becomes value × gain + offset."""

    gain: np.ndarray
    offset: np.ndarray

    def __call__(self, spectra: np.ndarray) -> np.ndarray:
        return np.asarray(spectra * self.gain + self.offset)

    def then(self, other: "Gains") -> "Gains":
        return Gains(self.gain * other.gain, other(self.offset))

    def inverse(self) -> "Gains":
        return Gains(1 / self.gain, -self.offset / self.gain)

    def of_bands(self, bands: Sequence[int], steps: int = 1) -> "Gains":
        return Gains(*(np.tile(values[list(bands)], steps) for values in self))


def declared(bands: Sequence[Band]) -> Gains:
    """Return what turns the bands' stored values into physical ones."""
    return Gains(*np.array([(band.scale, band.offset) for band in bands], float).T)


@dataclass(frozen=True, eq=False)
class Conversion:
    """What is yet to be done to a piece. Fill goes first, since an offset would disguise it."""

    gains: Gains
    fill: Fill

    def __call__(self, pixels: np.ndarray, nodata: float | None) -> np.ndarray:
        """Return (bands, y, x) as float32, with NaN for nodata."""
        values = self.fill.blanked(pixels, nodata)
        if values is pixels:
            values = as_floats(pixels, nodata)
        gain, offset = (each.astype(np.float32)[:, None, None] for each in self.gains)
        values *= gain
        values += offset
        return values
