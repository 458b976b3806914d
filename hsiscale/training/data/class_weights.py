"""What each class, and each label, weighs in the loss."""

import numpy as np

from hsiscale.training.policy import POLICY


def class_shares(counts: np.ndarray, scheme: str | None) -> np.ndarray:
    """Return each class's share of the loss, under a scheme of `--class-weight`."""
    shares = counts / counts.sum()
    if scheme == "balanced":
        shares = 1.0 * (counts > 0)
    elif scheme == "auto":
        shares = np.maximum(shares, POLICY.least_class_share / len(counts)) * (counts > 0)
    return shares / shares.sum()


def label_weights(classes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return weights that sum to 1, and give each class that is present its share."""
    counts = np.bincount(classes, minlength=len(shares))
    weight_by_class = shares / np.maximum(counts, 1) / (shares[counts > 0].sum() or 1)
    return weight_by_class.astype(np.float32)[classes]
