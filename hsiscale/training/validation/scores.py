"""How well a network does on held-out labels, and how far those labels can be trusted."""

import numpy as np

from hsiscale.kernels.pointwise import Rows
from hsiscale.training.learners.networks import softmax

_SHARPENINGS = np.geomspace(0.25, 4, 7).astype(np.float32)
_FINE_SHARPENINGS = np.geomspace(0.7, 2, 13).astype(np.float32)


def log_of(probabilities: np.ndarray) -> np.ndarray:
    """Return logits for these probabilities, which stay finite."""
    return np.log(np.maximum(probabilities, np.float32(1e-30)))


def brier_score(logits: np.ndarray, classes: np.ndarray, weights: np.ndarray) -> float:
    """Return the weighted mean squared error of the probabilities, at their best temperature.

    Decay changes a network's confidence more than its map, and calibration mends that later.
    """
    by_class = np.ascontiguousarray(logits.T)  # NumPy is slow to sum along a short last axis.
    probabilities = softmax(_SHARPENINGS[:, None, None] * by_class, axis=1)
    of_true_class = probabilities[:, classes, np.arange(len(classes))]
    errors = (probabilities**2).sum(axis=1) - 2 * of_true_class + 1
    return float((errors @ weights).min() / weights.sum())


def sharpening_and_error(logits: np.ndarray, rows: Rows) -> tuple[float, float]:
    """Return the factor on the logits that gives fractions the least absolute error, and that."""
    fractions = softmax(_FINE_SHARPENINGS[:, None, None] * logits)
    errors = np.abs(fractions - rows.values[:, : logits.shape[1]]).mean(axis=-1) @ rows.weights
    return float(_FINE_SHARPENINGS[errors.argmin()]), float(errors.min() / rows.weights.sum())


def log_error(logits: np.ndarray, rows: Rows) -> float:
    """Return the log of the fractions' error, since it is their ratio that tells recipes apart."""
    _, error = sharpening_and_error(logits, rows)
    return float(np.log(error + 1e-9))


def log_squared_error(outputs: np.ndarray, rows: Rows) -> float:
    """Return the log of each quantity's weighted squared error, as a mean of the quantities."""
    squares = np.nan_to_num(outputs - rows.values[:, : outputs.shape[1]]) ** 2
    return float(np.log(rows.weights @ squares + 1e-9).mean())


def independent_labels(groups: np.ndarray, weights: np.ndarray) -> float:
    """Return how many independent labels these are worth, if a group's pixels err together."""
    group_weights = np.bincount(groups, weights)
    return float(group_weights.sum() ** 2 / (group_weights**2).sum())
