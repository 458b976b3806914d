"""Synthetic mixtures of pure spectra, since light from the parts of a pixel adds up."""

import numpy as np

from hsiscale.kernels.pointwise import Rows
from hsiscale.training.policy import POLICY


def mixtures_of(pure: Rows, count: int, rng: np.random.Generator) -> Rows:
    """Return so many mixtures, which together weigh as much as the rows.

    Rows that have no fractions give each mixture the class with the largest share.
    """
    if not len(pure.classes):
        return pure
    # Halfway between an equal chance for each spectrum, and one for each class.
    chances = pure.weights / np.sqrt(np.bincount(pure.classes, pure.weights))[pure.classes]
    parts = rng.choice(len(chances), (count, POLICY.most_parts), p=chances / chances.sum())
    shares = rng.exponential(size=parts.shape).astype(np.float32)
    shares *= np.arange(POLICY.most_parts) <= rng.integers(POLICY.most_parts, size=(count, 1))
    shares /= shares.sum(axis=1, keepdims=True)
    by_class = np.zeros((count, pure.classes.max() + 1), np.float32)
    np.add.at(by_class, (np.arange(count)[:, None], pure.classes[parts]), shares)
    return Rows(
        features=np.einsum("np,npwd->nwd", shares, pure.features[parts]),
        classes=by_class.argmax(axis=1).astype(np.int16),
        weights=np.full(count, pure.weights.sum() / count, np.float32),
        fractions=np.einsum("np,npc->nc", shares, pure.fractions[parts]),
    )
