"""More labels for those who drew few: the pixels nearby that plainly have the same class.

A few labels show little of how their classes vary. So a pixel near a label joins the labels if a
quick network, the judge, is sure that it has that label's class. Sureness alone would only repeat
the judge's errors, and nearness alone would run over boundaries.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hsiscale.grid import Grid
from hsiscale.labels.table import Labels, Pixels
from hsiscale.training.data.evidence import luck_of, pixel_weight
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.learners.networks import GaussianNetwork, merge_networks, softmax
from hsiscale.training.learners.priors import lean
from hsiscale.training.policy import POLICY


def with_neighbours(training_set: TrainingSet, judges: Sequence[GaussianNetwork]) -> TrainingSet:
    """Return the set with those pixels among its labels, as points. The judges vote alike."""
    sample, labels = training_set.sample, training_set.sample.labels
    if not (judges and training_set.rules.has_patches and len(labels)):
        return training_set
    sources, nearby = _places_to_try(labels, training_set.scene.grid, training_set.settings.seed)
    if not len(sources):
        return training_set
    judge = merge_networks(judges, [1 / len(judges)] * len(judges))
    features = training_set.surveyor.features_at(nearby)

    probabilities = softmax(judge.logits(features) + lean(judge, training_set).shift)
    of_sources_class = probabilities[np.arange(len(sources)), labels.classes[sources]]
    # Nodata has a probability of NaN, and so is never sure.
    joins = (of_sources_class >= POLICY.sure) & ~np.isin(nearby.keys(), training_set.labels.keys())

    joined = sample[sources[joins]]
    joined = replace(
        joined,
        labels=replace(
            joined.labels, rows=nearby.rows[joins], cols=nearby.cols[joins], weights=None
        ),
        features=features[joins],
        in_polygons=np.zeros(joins.sum(), bool),
    )
    all_labels = training_set.labels.followed_by(joined.labels)
    return replace(training_set, labels=all_labels, sample=sample.plus(joined))


def _places_to_try(labels: Labels, grid: Grid, seed: int) -> tuple[np.ndarray, Pixels]:
    """Return pixels near the points and small polygons, and the index of each one's label.

    They fade out as those labels grow many, so that no one label switches them off.
    """
    is_small = labels.evidence >= pixel_weight(POLICY.largest_joined)
    need = np.clip(2 - is_small.sum() / POLICY.few_labels, 0, 1)
    expected = need * POLICY.neighbours * labels.evidence / labels.evidence.sum()
    tries = (is_small * (expected + luck_of(labels, seed, "tries")[:, 0])).astype(int)
    sources, turns = np.nonzero(np.arange(tries.max()) < tries[:, None])
    reach = POLICY.neighbours_reach
    down, across = (
        (luck_of(labels, seed, way, tries.max())[sources, turns] * (2 * reach + 1)).astype(np.int32)
        for way in ("down", "across")
    )
    return sources, Pixels(
        rows=np.clip(labels.rows[sources] + down - reach, 0, grid.height - 1),
        cols=np.clip(labels.cols[sources] + across - reach, 0, grid.width - 1),
    )
