"""Pixels as whitened components, smoothed at several widths."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsiscale.grid import Window
from hsiscale.kernels.coverage import cover
from hsiscale.kernels.pointwise import weighted_rows
from hsiscale.kernels.product import multiply
from hsiscale.labels.neighbourhoods import Positions
from hsiscale.model.trained import Whitening
from hsiscale.model.weights import gaussian
from hsiscale.scenes.nodata import has_all_bands


@dataclass(frozen=True)
class Projector:
    """From stored values to components, in float32. It is light enough to send with each job."""

    centre: np.ndarray
    matrix: np.ndarray

    @classmethod
    def of(cls, whitening: Whitening) -> "Projector":
        centre = whitening.mean.ravel().astype(np.float32)
        return cls(centre, whitening.projection.astype(np.float32))

    @property
    def depth(self) -> int:
        return self.matrix.shape[1]

    def __call__(self, pixels: np.ndarray, flat_positions: np.ndarray) -> np.ndarray:
        """Return (positions, depth), the components of some of the pixels in (bands, y, x)."""
        rows, cols = np.divmod(flat_positions, pixels.shape[2])
        spectra = pixels.transpose(1, 2, 0)[rows, cols].astype(np.float32)
        spectra -= self.centre
        return multiply(spectra, self.matrix)


@dataclass(frozen=True)
class SmoothedPixels:
    """Smoothed pixels. `values` is (pixels, widths, steps × components) float32."""

    values: np.ndarray
    widths: tuple[float, ...]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: np.ndarray | slice) -> "SmoothedPixels":
        return SmoothedPixels(self.values[chosen], self.widths)

    def at_width(self, width: float) -> np.ndarray:
        return self.values[:, self.widths.index(width)]

    def with_widths(self, widths: tuple[float, ...]) -> "SmoothedPixels":
        return SmoothedPixels(np.stack([self.at_width(width) for width in widths], axis=1), widths)


@dataclass(frozen=True)
class Smoother:
    """Gives what a unit with Gaussian spatial factors sees, for each of `widths`.

    Windows meet the border and nodata just as they do in prediction.
    """

    projector: Projector
    widths: tuple[float, ...]
    window: int

    @cached_property
    def _taps(self) -> list[np.ndarray]:
        return [gaussian(width, self.window) for width in self.widths]

    def __call__(self, pixels: np.ndarray, nodata: float | None, wanted: Positions) -> np.ndarray:
        """Return (rows, widths, depth) float32, with NaN for the pixels that are nodata."""
        rows, cols = wanted.rows.astype(np.intp), wanted.cols.astype(np.intp)
        valid = has_all_bands(pixels, nodata)
        usable = Window(0, valid.shape[0], 0, valid.shape[1]).holds(rows, cols)
        usable[usable] = valid[rows[usable], cols[usable]]
        features = np.full((len(rows), len(self.widths), self.projector.depth), np.nan, np.float32)
        if usable.any():
            covered, down, across = cover(valid, rows[usable], cols[usable], self.window)
            components = self.projector(pixels, covered)
            for index, taps in enumerate(self._taps):
                columns = weighted_rows(components, down, taps)
                features[usable, index] = weighted_rows(columns, across, taps)
        return features
