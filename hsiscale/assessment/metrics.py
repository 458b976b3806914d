"""Accuracy from a confusion matrix, whose rows are the reference and columns the map."""

import math
from typing import NamedTuple

import numpy as np

Z_95 = 1.96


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


def wilson_interval(share: float, size: float) -> tuple[float, float]:
    """Return Wilson's 95% interval for a share that was found among so many independent trials."""
    pull = Z_95**2 / size
    middle = (share + pull / 2) / (1 + pull)
    half_width = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return middle - half_width, middle + half_width
