"""Learning how a scene's dates go together, from pixels of which many lack some."""

from collections.abc import Sequence

import numpy as np

from hsiscale.bands import NO_DATE
from hsiscale.model.trained import Gaps
from hsiscale.scenes.gaps import GapFiller
from hsiscale.scenes.scene import Scene
from hsiscale.training.policy import POLICY

_LEAST_DATES = 3  # With two, a pixel that lacks one does not have most.
_ROUNDS = 8  # Of filling the sample and fitting the factors again, which soon settles.
_LEAST_NOISE = 1e-4  # As a share of the variance, so that copies of one band divide by no zero.


def dates_of_values(scene: Scene, bands: Sequence[int]) -> np.ndarray | None:
    """Return the date of each band at each step, if there are enough dates to fill one."""
    if scene.steps > 1:
        dates = np.repeat(np.arange(scene.steps), len(bands))
    else:
        stated = [scene.bands[index].date for index in bands]
        in_use = list(dict.fromkeys(date for date in stated if date != NO_DATE))
        dates = np.array([NO_DATE if date == NO_DATE else in_use.index(date) for date in stated])
    return dates if dates.max() + 1 >= _LEAST_DATES else None


def seldom_present(spectra: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Mark the bands of (pixels, steps, bands) that are absent from most pixels with their date."""
    _, steps, bands = spectra.shape
    present = np.isfinite(spectra).reshape(len(spectra), -1)
    seen = np.zeros(len(dates))
    for date in np.unique(dates):
        of_date = dates == date
        seen[of_date] = len(present) if date == NO_DATE else present[:, of_date].any(axis=1).sum()
    by_band = present.sum(axis=0).reshape(steps, bands).sum(axis=0)
    return np.asarray((by_band == 0) | (2 * by_band < seen.reshape(steps, bands).sum(axis=0)))


def learn_gaps(spectra: np.ndarray, dates: np.ndarray) -> GapFiller:
    """Fit the factors to (pixels, steps, bands), in which each band has a value somewhere."""
    count, steps, _ = spectra.shape
    values = spectra.reshape(count, -1).astype(float)
    absent = np.isnan(values)
    # A step with no data at all starts from the others' mean, and keeps it.
    pooled_mean = np.tile(np.nanmean(spectra, axis=(0, 1), dtype=float), steps)
    seen = (~absent).sum(axis=0)
    mean = np.where(seen, np.nansum(values, axis=0) / np.maximum(seen, 1), pooled_mean)
    completed = np.where(absent, mean, values)
    spread = np.sqrt(((completed - mean) ** 2).sum(axis=0) / np.maximum(seen, 1))
    spread[spread == 0] = spread[spread > 0].min(initial=1) * _LEAST_NOISE
    factors = min(max(len(dates) // 2, 1), POLICY.gap_factors, count)
    axes = np.random.default_rng(0).standard_normal((len(dates), factors))
    for _ in range(_ROUNDS):
        mean = completed.mean(axis=0)
        standardised = (completed - mean) / spread
        # A step of subspace iteration, which thousands of bands can afford.
        basis = np.linalg.qr(standardised.T @ (standardised @ axes)).Q
        scores = standardised @ basis
        variances, rotation = np.linalg.eigh(scores.T @ scores / count)
        axes = basis @ rotation
        residuals = standardised - scores @ basis.T
        # Filled values leave no residual, so the noise is judged from the others.
        noise = np.mean(residuals[~absent] ** 2) * len(dates) / max(len(dates) - factors, 1)
        noise = max(float(noise), _LEAST_NOISE)
        loadings = axes * np.sqrt(np.maximum(variances / noise - 1, 0))
        filler = GapFiller(Gaps(dates.astype(float), mean, spread * np.sqrt(noise), loadings))
        lacks, _ = filler.lacking(absent.T)
        expected = filler.expected(completed, lacks.T)
        completed = np.where(absent, expected, values)
    return filler
