"""Accuracy from a confusion matrix, whose rows are the reference and columns the map."""

from typing import NamedTuple

import numpy as np
import scipy.special

_UPPER_QUANTILE = 0.975  # Of a two-sided 95% interval.
_NO_VARIANCE = 1e-12


class Overall(NamedTuple):
    accuracy: float
    mean_class_accuracy: float
    kappa: float


def confusion(reference: np.ndarray, mapped: np.ndarray, classes: int) -> np.ndarray:
    """Count the pairs of classes, each given as its place in the legend."""
    cells = reference.astype(np.int64) * classes + mapped
    return np.bincount(cells, minlength=classes**2).reshape(classes, classes)


def ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Divide, giving NaN where the whole is 0."""
    return part / np.where(whole > 0, whole, np.nan)


def overall(matrix: np.ndarray) -> Overall:
    shares = matrix / matrix.sum()
    accuracy = np.trace(shares)
    by_chance = shares.sum(axis=0) @ shares.sum(axis=1)
    return Overall(
        accuracy=float(accuracy),
        mean_class_accuracy=float(np.nanmean(by_class(matrix)["producers_accuracy"])),
        kappa=float(ratio(accuracy - by_chance, 1 - by_chance)),
    )


def by_class(matrix: np.ndarray) -> dict[str, np.ndarray]:
    """Return columns of figures, with an entry for each class."""
    right = np.diag(matrix)
    referenced = matrix.sum(axis=1)
    mapped = matrix.sum(axis=0)
    return {
        "users_accuracy": ratio(right, mapped),
        "producers_accuracy": ratio(right, referenced),
        "f1": ratio(2 * right, mapped + referenced),
    }


def clustered_interval(right: np.ndarray, groups: np.ndarray) -> tuple[float, float]:
    """Return a 95% interval for the share of right pixels, where a group's pixels err together.

    It is Wilson's, for the number of independent pixels that would vary as much as the groups do.
    """
    distinct, group_of_pixel = np.unique(groups, return_inverse=True)
    count = np.intp(len(distinct))
    share = float(right.mean())
    residuals = np.bincount(group_of_pixel, weights=right - share)
    variance = count / (count - 1) * (residuals**2).sum() / len(right) ** 2
    # The effective size of the sample.
    size = min(share * (1 - share) / variance, len(right)) if variance > _NO_VARIANCE else count
    t = scipy.special.stdtrit(count - 1, _UPPER_QUANTILE)
    middle = (share + t**2 / (2 * size)) / (1 + t**2 / size)
    half_width = t / (1 + t**2 / size) * np.sqrt(share * (1 - share) / size + t**2 / (4 * size**2))
    return max(float(middle - half_width), 0.0), min(float(middle + half_width), 1.0)
