"""Which labels of cover fractions are of one class, and whether enough of them are not."""

import numpy as np

from hsiscale.labels.pixels import Labels
from hsiscale.training.policy import POLICY


def are_pure(labels: Labels) -> np.ndarray:
    """Mark the labels that stand for one material. Labels of classes claim no such thing."""
    if labels.fractions is None:
        return np.zeros(len(labels), bool)
    return np.asarray(labels.fractions.max(axis=1, initial=0) >= POLICY.pure)


def hold_mixtures(labels: Labels) -> bool:
    """Whether the labels show real mixtures, on which a map of fractions can be tested."""
    mixed = int((~are_pure(labels)).sum())
    return labels.fractions is not None and mixed > POLICY.least_mixed_share * len(labels)
