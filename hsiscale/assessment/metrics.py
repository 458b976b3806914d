"""Arithmetic on confusion matrices, whose rows are the reference and columns the map.

The estimators for a stratified sample are Stehman's (2014), whose strata need not be the map's
classes. Where they are, the figures are those of Olofsson et al. (2014).
"""

import math
from typing import NamedTuple

import numpy as np

Z_95 = 1.96
_ROUNDING = 1e-7
_FEW_POINTS = 5  # With fewer wrong, or right, the usual interval is too narrow, and may be 0.
_LARGEST_VARIANCE = 0.25  # Of a share. One point cannot show that its stratum's is less.


def confusion(reference: np.ndarray, mapped: np.ndarray, classes: int) -> np.ndarray:
    """Count the pairs of classes, each given as its place in the legend."""
    cells = reference.astype(np.int64) * classes + mapped
    return np.bincount(cells, minlength=classes**2).reshape(classes, classes)


def ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Divide, giving NaN where the whole is 0."""
    return part / np.where(whole > 0, whole, np.nan)


def wilson_interval(share: float, size: float) -> tuple[float, float]:
    """Return Wilson's 95% interval for a share that was found among so many independent trials."""
    pull = Z_95**2 / size
    middle = (share + pull / 2) / (1 + pull)
    half_width = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return middle - half_width, middle + half_width


class StratifiedEstimate(NamedTuple):
    """Figures for the whole map.

    Attributes:
        shares: The confusion matrix, in shares of the area.
        half_width: Of the overall accuracy's 95% interval.
        columns: Intervals and any areas, with an entry for each class.
    """

    shares: np.ndarray
    half_width: float
    columns: dict[str, np.ndarray]


def estimate_from_strata(
    strata: np.ndarray,
    references: np.ndarray,
    mapped: np.ndarray,
    sizes: np.ndarray,
    class_count: int,
    mapped_hectares: np.ndarray | None,
) -> StratifiedEstimate:
    """The first three arrays have each point's stratum and its two classes, all counted from 0.

    `sizes` has each stratum's, in hectares if the classes' `mapped_hectares` are given.
    """
    counts = np.bincount(strata)[:, None]
    weights = (sizes / sizes.sum())[:, None]

    def within_strata(classes: np.ndarray, chosen: np.ndarray | bool = True) -> np.ndarray:
        """Return (strata, classes): the share of each stratum's points in each class."""
        table = np.zeros((len(sizes), class_count))
        np.add.at(table, (strata, classes), chosen)
        return np.asarray(table / counts)

    def half_width(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """Return that of the 95% interval for a part's share of a whole, both within strata."""
        share = ratio((weights * part).sum(axis=0), (weights * whole).sum(axis=0))
        squares = part * (1 - share) ** 2 + (whole - part) * share**2
        variances = np.maximum(squares - (part - share * whole) ** 2, 0) / np.maximum(counts - 1, 1)
        variances = np.where(counts == 1, _LARGEST_VARIANCE * whole, variances)
        spread = np.sqrt((weights**2 * variances).sum(axis=0))
        return np.asarray(Z_95 * ratio(spread, (weights * whole).sum(axis=0)))

    right = within_strata(mapped, references == mapped)
    true, everything = within_strata(references), np.ones((len(sizes), 1))
    shares = np.zeros((class_count, class_count))
    np.add.at(shares, (references, mapped), (weights / counts)[strata, 0])
    columns = {
        "users_accuracy_ci95": half_width(right, within_strata(mapped)),
        "producers_accuracy_ci95": half_width(right, true),
    }
    if mapped_hectares is not None:
        # Points that all agree show no variance, so Wilson's bound on their strata stands in.
        of_areas, unseen = half_width(true, everything), Z_95**2 / (counts + Z_95**2)
        of_areas = np.where(of_areas > _ROUNDING, of_areas, (weights * true * unseen).sum(axis=0))
        columns |= {
            "mapped_area_ha": mapped_hectares,
            "area_ha": sizes.sum() * shares.sum(axis=1),
            "area_ha_ci95": sizes.sum() * of_areas,
        }
    overall = half_width(right.sum(axis=1, keepdims=True), everything)
    accuracy, wrong = np.trace(shares), int((references != mapped).sum())
    if min(wrong, len(mapped) - wrong) < _FEW_POINTS:
        low, high = wilson_interval(accuracy, size=1 / (weights**2 / counts).sum())
        overall = np.maximum(overall, max(accuracy - low, high - accuracy))
    return StratifiedEstimate(shares, overall.item(), columns)
