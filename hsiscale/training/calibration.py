"""Temperature scaling: one number that makes confidence match accuracy on held-out labels."""

import numpy as np
import scipy.optimize
import scipy.special


def fit_temperature(chances: np.ndarray, classes: np.ndarray, weights: np.ndarray) -> float:
    """The T for which chances ** (1 / T), normalised, best tell if their top class is right."""
    logs, right = np.log(np.maximum(chances, 1e-30), dtype=float), chances.argmax(1) == classes

    def loss(log_temperature: float) -> float:
        confidence = scipy.special.softmax(logs / np.exp(log_temperature), 1).max(1)
        # One label's worth of doubt keeps a few labels, all right, from meaning certainty.
        return weights @ (confidence - right) ** 2 + 0.5 * log_temperature**2 / len(classes)

    best = scipy.optimize.minimize_scalar(loss, bounds=(-2.3, 2.3), method="bounded")
    return round(float(np.exp(best.x)), 3)
