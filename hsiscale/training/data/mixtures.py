"""Which labels are pure, and synthetic mixtures of those."""

import numpy as np

from hsiscale.kernels.pointwise import Rows
from hsiscale.labels.table import Labels, Pixels
from hsiscale.training.data.copies import Light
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


def mixtures_of(pure: Rows, count: int, light: Light, rng: np.random.Generator) -> Rows:
    """Return so many mixtures, which together weigh as much as the rows.

    Each part lies in some shade. A mixture's class is the one with the largest share.
    """
    if not len(pure.classes):
        return pure
    # A class's chance lies between its share of the spectra and an equal one, nearer the first.
    class_weights = np.bincount(pure.classes, pure.weights)
    chances = pure.weights / class_weights[pure.classes] ** POLICY.class_balance
    most_parts = len(POLICY.chances_of_parts)
    parts = rng.choice(len(chances), (count, most_parts), p=chances / chances.sum())
    shares = rng.exponential(size=parts.shape).astype(np.float32)
    shares *= np.arange(most_parts) <= rng.choice(most_parts, (count, 1), p=POLICY.chances_of_parts)
    shares /= shares.sum(axis=1, keepdims=True)
    by_class = np.zeros((count, pure.classes.max() + 1), np.float32)
    np.add.at(by_class, (np.arange(count)[:, None], pure.classes[parts]), shares)
    in_shade = shares * rng.uniform(0, POLICY.darkest_part, parts.shape).astype(np.float32)
    lost_light = np.einsum("np,npwd->nwd", in_shade, light.of_pixels(pure.features)[parts])
    return Rows(
        features=np.einsum("np,npwd->nwd", shares, pure.features[parts]) - lost_light,
        classes=by_class.argmax(axis=1).astype(np.int16),
        weights=np.full(count, pure.weights.sum() / count, np.float32),
        values=np.einsum("np,npc->nc", shares, pure.values[parts]),
    )


def with_mixture_keys(labels: Pixels, mixtures: Rows) -> Pixels:
    """Return the pixels, and for each mixture one beyond the scene, whose luck it takes."""
    count = len(mixtures.classes)
    return labels.plus(Pixels(np.full(count, -1, np.int32), np.arange(count, dtype=np.int32)))
