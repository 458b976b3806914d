"""The spectra of labelled pixels, and their spread in each class."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsiscale.bands import Band
from hsiscale.errors import LabelError
from hsiscale.labels.neighbourhoods import stored_at
from hsiscale.labels.table import Labels
from hsiscale.scenes.scene import Scene

_PERCENTILES = (10, 50, 90)
_LEAST_RISING = 0.8  # Of the steps between wavelengths. Two detectors may overlap a little.


@dataclass(frozen=True)
class LabelledSpectra:
    """`values` is (labels, bands) float32, with any scale applied and NaN for nodata."""

    labels: Labels
    values: np.ndarray
    bands: tuple[Band, ...]

    @property
    def wavelengths(self) -> np.ndarray | None:
        """None unless the bands form one spectrum, as those of several dates do not."""
        centres = np.array([band.wavelength for band in self.bands], float)
        is_distinct = np.isfinite(centres).all() and len(np.unique(centres)) == len(centres)
        is_rising = (np.diff(centres) > 0).sum() > _LEAST_RISING * (len(centres) - 1)
        return centres if is_distinct and is_rising else None

    @property
    def band_names(self) -> list[str]:
        """Their own names if those tell them apart, or else those of their files, or numbers."""
        for names in ([band.name for band in self.bands], [band.source for band in self.bands]):
            if len(set(filter(None, names))) == len(names):
                return list(map(str, names))
        return [f"band {number}" for number in range(1, len(self.bands) + 1)]

    @property
    def class_names(self) -> np.ndarray:
        """Of each spectrum."""
        return np.asarray(np.array(self.labels.legend.names, object)[self.labels.classes])

    def spreads(self) -> np.ndarray:
        """Return (classes, 3, bands): the 10th percentile, the median and the 90th.

        They are NaN for a class with no data, and in the bad bands unless only those have data.
        """
        spreads = np.full((len(self.labels.legend), len(_PERCENTILES), len(self.bands)), np.nan)
        is_good = np.array([band.good for band in self.bands])
        if not np.isfinite(self.values[:, is_good]).any():
            is_good[:] = True
        for index, spread in enumerate(spreads):
            of_class = self.values[self.labels.classes == index]
            shown = is_good & np.isfinite(of_class).any(axis=0)
            if shown.any():
                spread[:, shown] = np.nanpercentile(of_class[:, shown], _PERCENTILES, axis=0)
        return spreads


def read_spectra(scene: Scene, labels: Labels, bands: Sequence[int] = ()) -> LabelledSpectra:
    """Read these bands, or else all. Labels with no data in any of them are left out."""
    bands = bands or scene.all_bands
    described = tuple(scene.bands[index] for index in bands) * scene.steps
    values = stored_at(scene, bands, labels)
    scale, offset = np.array([(band.scale, band.offset) for band in described], np.float32).T
    has_data = np.isfinite(values).any(axis=1)
    if not has_data.any():
        raise LabelError(
            f"All the labels lie on nodata in {scene.name}. Check --nodata and --mask."
        )
    return LabelledSpectra(labels[has_data], values[has_data] * scale + offset, described)
