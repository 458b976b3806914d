"""How well a network does on held-out labels, and how far those labels can be trusted."""

import numpy as np

from hsiscale.training.learners.networks import softmax

_SHARPENINGS = np.geomspace(0.25, 4, 7).astype(np.float32)


def log_of(probabilities: np.ndarray) -> np.ndarray:
    """Return logits for these probabilities, which stay finite."""
    return np.log(np.maximum(probabilities, np.float32(1e-30)))


def brier_score(logits: np.ndarray, classes: np.ndarray, weights: np.ndarray) -> float:
    """Return the weighted mean squared error of the probabilities, at their best temperature.

    Decay changes a network's confidence more than its map, and calibration mends that later.
    """
    probabilities = softmax(_SHARPENINGS[:, None, None] * logits)
    of_true_class = probabilities[:, np.arange(len(classes)), classes]
    errors = (probabilities**2).sum(axis=-1) - 2 * of_true_class + 1
    return float((errors @ weights).min() / weights.sum())


def independent_labels(groups: np.ndarray, weights: np.ndarray) -> float:
    """Return how many independent labels these are worth, if a group's pixels err together."""
    group_weights = np.bincount(groups, weights)
    return float(group_weights.sum() ** 2 / (group_weights**2).sum())
