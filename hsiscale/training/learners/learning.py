"""From a training set and its recipes to weights, for the model that ships and for its folds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hsiscale.model.weights import Weights
from hsiscale.storage.journal import Journal
from hsiscale.training.data.features import SmoothedPixels
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.learners.committee import fit_committee
from hsiscale.training.learners.compaction import with_fewer_units
from hsiscale.training.learners.neighbours import with_neighbours
from hsiscale.training.learners.networks import GaussianNetwork
from hsiscale.training.learners.priors import lean, shifted
from hsiscale.training.recipes import Votes


class Learnt(NamedTuple):
    """Weights with no smoothing or calibration yet.

    Attributes:
        losses: Each member's loss after each iteration.
        scene_shares: Each class's share of the scene, as far as it is known.
        shift: What was added to each class's logit for those shares.
        network: The same weights as a function of smoothed pixels, where there is such.
    """

    weights: Weights
    losses: list[list[float]]
    scene_shares: np.ndarray
    shift: np.ndarray
    network: GaussianNetwork | None = None


def learn(
    training_set: TrainingSet,
    votes: Votes,
    judges: Sequence[GaussianNetwork] = (),
    journal: Journal | None = None,
) -> Learnt:
    """`judges` are quick networks that saw no other labels. They choose the labels' neighbours."""
    settings = training_set.settings
    if settings.trains_spatial_factors:
        # Imported late, since SciPy's solvers would add a third of a second to every other run.
        from hsiscale.training.learners.windowed.fitting import fit_windows

        no_shift = np.zeros(len(training_set.shares), np.float32)
        return Learnt(*fit_windows(training_set, votes, journal), training_set.shares, no_shift)
    network, losses = fit_committee(with_neighbours(training_set, judges), votes, journal)
    if settings.kind == "fnn" and settings.hidden is None:
        network = with_fewer_units(
            network, _typical_pixels(training_set), are_logits=not training_set.quantities
        )
    scene_shares, shift = lean(network, training_set)
    network = shifted(network, shift)
    weights = network.with_spatial_factors(settings.window)
    return Learnt(weights, losses, scene_shares, shift, network)


def _typical_pixels(training_set: TrainingSet) -> SmoothedPixels:
    """Return pixels of the scene, and labels, which stand for the classes that are rare in it."""
    sample = training_set.examples
    values = [sample.survey_features.values, sample.features.values]
    return SmoothedPixels(np.concatenate(values), sample.features.widths)
