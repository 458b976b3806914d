"""Leaning towards the classes that fill the scene.

People often label every class about equally, whatever its area, so a network expects too much of
the rare ones. One step of expectation-maximisation (Saerens et al., 2002) corrects that. Running it
to convergence can wipe a class off the map, so it is one step, and only part of that.

The step starts from each class's share of the evidence, and not of the loss. Labels that already
follow the scene's shares then get no lean, which would undo what the loss did for rare classes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsiscale.training.data.sample import class_shares
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.learners.networks import GaussianNetwork, softmax
from hsiscale.training.policy import POLICY


class Lean(NamedTuple):
    """Each class's share of the scene as a network sees it, and what to add to its logit."""

    scene_shares: np.ndarray
    shift: np.ndarray


def lean(network: GaussianNetwork, training_set: TrainingSet) -> Lean:
    probabilities = softmax(network.logits(training_set.sample.survey_features))
    # A class that the survey missed may still have one pixel's worth.
    scene_shares = np.maximum(probabilities.mean(axis=0), 1 / len(probabilities))
    if training_set.seeks_one_class:
        return Lean(scene_shares, np.array([0, training_set.threshold], np.float32))
    # Trained on a library alone, a network is too often wrong about those shares.
    if training_set.settings.class_weight != "auto" or not len(training_set.labels):
        return Lean(scene_shares, np.zeros(len(scene_shares), np.float32))
    ratios = scene_shares / class_shares(training_set.labels, "none")
    shift = POLICY.prior_step * np.log(np.maximum(ratios, POLICY.least_prior_ratio))
    return Lean(scene_shares, shift.astype(np.float32))


def shifted(network: GaussianNetwork, shift: np.ndarray) -> GaussianNetwork:
    weights = replace(network.weights, output_bias=network.weights.output_bias + shift)
    return replace(network, weights=weights)
