"""More labels for those who drew few: the pixels nearby that plainly have the same class.

A few labels show little of how their classes vary. So a pixel near a label joins the labels if a
draft of the network is sure that it has that label's class. Sureness alone would only repeat the
draft's errors, and nearness alone would run over boundaries.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hsiscale.labels.table import Pixels
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.learners.networks import GaussianNetwork, merge_networks, softmax
from hsiscale.training.learners.priors import lean
from hsiscale.training.policy import POLICY


def with_neighbours(training_set: TrainingSet, drafts: Sequence[GaussianNetwork]) -> TrainingSet:
    """Return the set with those pixels among its labels, if it has few. The drafts vote alike."""
    sample, labels = training_set.sample, training_set.sample.labels
    are_few = 0 < len(training_set.labels) <= POLICY.few_labels
    if not (are_few and drafts and training_set.rules.has_patches):
        return training_set
    draft = merge_networks(drafts, [1 / len(drafts)] * len(drafts))
    rng = np.random.default_rng(training_set.settings.seed)
    tries = POLICY.neighbours
    sources = rng.integers(len(labels), size=tries)
    reach = POLICY.neighbours_reach
    down, across = rng.integers(-reach, reach + 1, (2, tries), np.int32)
    grid = training_set.scene.grid
    nearby = Pixels(
        rows=np.clip(labels.rows[sources] + down, 0, grid.height - 1),
        cols=np.clip(labels.cols[sources] + across, 0, grid.width - 1),
    )
    features = training_set.surveyor.features_at(nearby)

    probabilities = softmax(draft.logits(features) + lean(draft, training_set).shift)
    of_sources_class = probabilities[np.arange(tries), labels.classes[sources]]
    # Nodata has a probability of NaN, and so is never sure.
    joins = (of_sources_class >= POLICY.sure) & ~np.isin(nearby.keys(), labels.keys())

    joined = sample[sources[joins]]
    joined = replace(
        joined,
        labels=replace(joined.labels, rows=nearby.rows[joins], cols=nearby.cols[joins]),
        features=features[joins],
        in_polygons=np.zeros(joins.sum(), bool),
    )
    both = sample.plus(joined)
    return replace(training_set, labels=both.labels, sample=both)
