"""The smoothing and the temperature, from how the folds' networks do on held-out labels."""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from hsiscale.kernels.smoothing import PRIOR_FLOOR
from hsiscale.model.trained import Model
from hsiscale.training.data.class_weights import label_weights
from hsiscale.training.data.folds import NO_FOLD
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.learners.networks import softmax
from hsiscale.training.policy import POLICY
from hsiscale.training.validation.fold_models import FoldModels
from hsiscale.training.validation.scores import brier_score, independent_labels, log_of

_TEMPERATURES = np.geomspace(0.1, 10, 47)


class Smoothing(Enum):
    NONE = auto()
    PRIOR = auto()
    AVERAGE = auto()


class Calibrated(NamedTuple):
    """`held_out` has the probabilities of the sample's labels, each from its fold's network.

    They are NaN for a label that is in no fold.
    """

    model: Model
    held_out: np.ndarray


def calibrate(
    training_set: TrainingSet, model: Model, folds: FoldModels, scene_shares: np.ndarray
) -> Calibrated:
    """Give the model its smoothing and its temperature."""
    sample = training_set.sample
    asked = training_set.settings.smoothing
    radius = POLICY.smoothing_radius if asked is None else asked
    tested = sample.folds != NO_FOLD
    held_out = folds.probabilities(smoothing=0)
    if not tested.any():
        return Calibrated(
            replace(model, smoothing=asked or 0, smoothing_as_prior=bool(asked)), held_out
        )

    classes = sample.labels.classes[tested]
    logits = log_of(held_out[tested])
    if radius:
        averaged = folds.probabilities(smoothing=radius)[tested]
        options = {
            Smoothing.NONE: logits,
            Smoothing.PRIOR: logits + 2 * np.log(averaged + PRIOR_FLOOR),
            Smoothing.AVERAGE: log_of(averaged),
        }
        chosen = _choose_smoothing(training_set, options, tested)
        logits = options[chosen]
        if chosen != Smoothing.NONE:
            model = replace(model, smoothing=radius, smoothing_as_prior=chosen == Smoothing.PRIOR)

    temperature = fit_temperature(logits, classes, label_weights(classes, scene_shares))
    held_out[tested] = softmax(logits / temperature)
    return Calibrated(replace(model, temperature=temperature), held_out)


def _choose_smoothing(
    training_set: TrainingSet, logits: dict[Smoothing, np.ndarray], tested: np.ndarray
) -> Smoothing:
    """Smooth as a prior, unless that harms the held-out labels, or they clearly ask for more.

    Averaging wipes out thin features. Polygons cannot show that harm, so they need more evidence.
    """
    sample = training_set.sample
    classes = sample.labels.classes[tested]
    weights = label_weights(classes, training_set.shares)
    evidence = independent_labels(sample.groups[tested], weights)
    loss = {
        kind: evidence * brier_score(values, classes, weights) for kind, values in logits.items()
    }
    gain = loss[Smoothing.NONE] - loss[Smoothing.PRIOR]
    if sample.mostly_polygons:
        harms = gain < -POLICY.clear_gain_for_polygons
        asks_for_more = (
            loss[Smoothing.AVERAGE] <= loss[Smoothing.PRIOR] - POLICY.clear_gain_for_polygons
        )
    else:
        # Where averaging doubles the loss, classes form no patches, and any gain is luck.
        harms = (
            gain <= 0
            or loss[Smoothing.AVERAGE] > 2 * loss[Smoothing.NONE] + POLICY.clear_gain_for_points
        )
        average_is_safe = (
            loss[Smoothing.AVERAGE] < loss[Smoothing.NONE] + POLICY.clear_gain_for_points
        )
        asks_for_more = gain >= POLICY.clear_gain_for_points and average_is_safe
    if harms and training_set.settings.smoothing is None:
        return Smoothing.NONE
    return Smoothing.AVERAGE if asks_for_more else Smoothing.PRIOR


def fit_temperature(logits: np.ndarray, classes: np.ndarray, weights: np.ndarray) -> float:
    """Return the T for which softmax(logits / T) best tells whether its top class is right."""
    right = logits.argmax(axis=1) == classes
    gaps = (logits - logits.max(axis=1, keepdims=True)).astype(np.float32)
    losses = []
    for temperature in _TEMPERATURES:
        confidence = 1 / np.exp(gaps / np.float32(temperature)).sum(axis=1)
        # One label's worth of doubt keeps a few labels, all right, from meaning certainty.
        doubt = 0.5 * np.log(temperature) ** 2 / len(classes)
        losses.append(weights @ (confidence - right) ** 2 + doubt)
    return round(float(_TEMPERATURES[np.argmin(losses)]), 3)
