"""Accuracy from a confusion matrix, whose rows are the reference and columns the map."""

from typing import Any

import numpy as np
import scipy.special


def confusion(reference: np.ndarray, mapped: np.ndarray, classes: int) -> np.ndarray:
    cells = reference.astype(np.int64) * classes + mapped
    return np.bincount(cells, minlength=classes**2).reshape(classes, classes)


def ratio(part: Any, whole: Any) -> Any:
    """NaN where the whole is 0."""
    return part / np.where(whole > 0, whole, np.nan)


def overall(matrix: np.ndarray) -> dict[str, float]:
    shares = matrix / matrix.sum()
    accuracy, chance = np.trace(shares), shares.sum(0) @ shares.sum(1)
    return {
        "overall_accuracy": float(accuracy),
        "mean_class_accuracy": float(np.nanmean(by_class(matrix)["producers_accuracy"])),
        "kappa": float(ratio(accuracy - chance, 1 - chance)),
    }


def by_class(matrix: np.ndarray) -> dict[str, np.ndarray]:
    right, referenced, mapped = np.diag(matrix), matrix.sum(1), matrix.sum(0)
    return {
        "users_accuracy": ratio(right, mapped),
        "producers_accuracy": ratio(right, referenced),
        "f1": ratio(2 * right, mapped + referenced),
    }


def clustered_interval(right: np.ndarray, groups: np.ndarray) -> tuple[float, float]:
    """A 95% interval for a share of pixels that err together in groups.

    It is Wilson's, for the number of independent pixels that would vary as much as the groups do.
    """
    groups = np.unique(groups, return_inverse=True)[1]
    share, count = float(right.mean()), groups.max() + 1
    variance = (
        count / (count - 1) * (np.bincount(groups, right - share) ** 2).sum() / len(right) ** 2
    )
    size = min(share * (1 - share) / variance, len(right)) if variance > 1e-12 else count
    t = scipy.special.stdtrit(count - 1, 0.975)
    middle = (share + t**2 / (2 * size)) / (1 + t**2 / size)
    half = t / (1 + t**2 / size) * np.sqrt(share * (1 - share) / size + t**2 / (4 * size**2))
    return max(float(middle - half), 0.0), min(float(middle + half), 1.0)
