"""The smoothing, the temperature or the uncertainty, from how the folds do on held-out labels."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from hsiscale.kernels.smoothing import PRIOR_FLOOR, SHARP_PRIOR_POWER
from hsiscale.model.trained import Model
from hsiscale.training.data.folds import NO_FOLD
from hsiscale.training.data.mixtures import hold_mixtures
from hsiscale.training.data.sample import label_weights
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.learners.networks import softmax
from hsiscale.training.policy import POLICY
from hsiscale.training.validation.fold_models import FoldModels, smoothed
from hsiscale.training.validation.scores import (
    brier_score,
    independent_labels,
    log_of,
    sharpening_and_error,
)

_TEMPERATURES = np.geomspace(0.1, 30, 58)
_ERROR_GROWTHS = np.linspace(-0.6, 0.6, 25)


class Smoothing(Enum):
    NONE = auto()
    PRIOR = auto()
    AVERAGE = auto()


class Calibrated(NamedTuple):
    """`held_out` has the probabilities of the sample's labels, each from its fold's network.

    They are NaN for a label that is in no fold. Quantities are in their standardised units.
    """

    model: Model
    held_out: np.ndarray


# From the model, its folds and the share of the scene that each class has.
Calibrate = Callable[[TrainingSet, Model, FoldModels, np.ndarray], Calibrated]


def calibrate_classes(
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
        averaged, within_edges = (found[tested] for found in folds.smoothed_both_ways(radius))
        options = {
            Smoothing.NONE: logits,
            Smoothing.PRIOR: logits + SHARP_PRIOR_POWER * np.log(within_edges + PRIOR_FLOOR),
            Smoothing.AVERAGE: log_of(averaged),
        }
        chosen = _choose_smoothing(training_set, options, tested)
        logits = options[chosen]
        if chosen == Smoothing.PRIOR:
            model = replace(smoothed(model, radius, sharp=True), smoothing_as_prior=True)
        elif chosen == Smoothing.AVERAGE:
            model = smoothed(model, radius, sharp=False)

    temperature = fit_temperature(
        logits, classes, label_weights(sample.labels[tested], scene_shares)
    )
    held_out[tested] = softmax(logits / temperature)
    return Calibrated(replace(model, temperature=temperature), held_out)


def calibrate_fractions(
    training_set: TrainingSet, model: Model, folds: FoldModels, scene_shares: np.ndarray
) -> Calibrated:
    """Give the model the temperature with the least error, if real mixtures can show that."""
    sample = training_set.sample
    held_out = folds.probabilities(smoothing=0)
    tested = sample.folds != NO_FOLD
    if not (hold_mixtures(training_set.labels) and tested.any()):
        return Calibrated(model, held_out)
    rows = sample[np.flatnonzero(tested)].rows((POLICY.prototype_width,), training_set.shares)
    sharpening, _ = sharpening_and_error(log_of(held_out[tested]), rows)
    held_out[tested] = softmax(sharpening * log_of(held_out[tested]))
    return Calibrated(replace(model, temperature=round(1 / sharpening, 3)), held_out)


def calibrate_quantities(
    training_set: TrainingSet, model: Model, folds: FoldModels, scene_shares: np.ndarray
) -> Calibrated:
    """Give each quantity the errors of its held-out labels, and how they grow with the value."""
    stated = training_set.tested.labels.quantities
    assert stated is not None
    held_out = folds.outputs(training_set.tested)
    quantities = []
    for quantity, outputs, true in zip(model.quantities, held_out.T, stated.T, strict=True):
        mapped = quantity.values(outputs.astype(float))
        is_tested = np.isfinite(mapped + true)
        if is_tested.sum() < 2:  # Only a library has it, and the scene's labels test the others.
            quantities.append(quantity._replace(error=quantity.spread))
            continue
        mapped = mapped[is_tested]
        squares = (quantity.standardised(mapped) - true[is_tested]) ** 2
        fits = []
        for growth in _ERROR_GROWTHS:
            shape = quantity._replace(error=1, error_growth=growth).usual_errors(mapped)
            variance = np.mean(squares / shape**2) + 1e-12
            # The likelihood of normal errors, with a prior that a few labels cannot overrule.
            cost = np.log(variance * shape**2).sum() + (growth / POLICY.usual_error_growth) ** 2
            fits.append((cost, quantity.spread * float(np.sqrt(variance)), float(growth)))
        _, error, growth = min(fits)
        quantities.append(quantity._replace(error=error, error_growth=growth))
    return Calibrated(replace(model, quantities=tuple(quantities)), held_out)


def _choose_smoothing(
    training_set: TrainingSet, logits: dict[Smoothing, np.ndarray], tested: np.ndarray
) -> Smoothing:
    """Smooth in the way that suits the held-out labels best.

    The prior is the usual way, and the others must do clearly better, so that one label seldom
    changes the choice. An average wipes out thin features, and polygons cannot show that.
    """
    sample = training_set.sample
    classes = sample.labels.classes[tested]
    weights = label_weights(sample.labels[tested], training_set.shares)
    evidence = independent_labels(sample.groups[tested], weights)

    def loss(kind: Smoothing) -> float:
        if kind == Smoothing.PRIOR:  # As a product of probabilities, it is far surer of itself.
            return brier_score(logits[kind] / (1 + SHARP_PRIOR_POWER), classes, weights)
        score = brier_score(logits[kind], classes, weights)
        if kind == Smoothing.NONE:
            return score / (1 - POLICY.unsmoothed_gain)
        return score + POLICY.clear_gain * sample.polygon_share / evidence

    may_be_none = training_set.settings.smoothing is None
    return min((kind for kind in Smoothing if kind != Smoothing.NONE or may_be_none), key=loss)


def fit_temperature(logits: np.ndarray, classes: np.ndarray, weights: np.ndarray) -> float:
    """Return the T for which softmax(logits / T) best tells whether its top class is right."""
    right = logits.argmax(axis=1) == classes
    gaps = (logits.T - logits.max(axis=1)).astype(np.float32, "C")
    losses = []
    for temperature in _TEMPERATURES:
        confidence = 1 / np.exp(gaps / np.float32(temperature)).sum(axis=0)
        # One label's worth of doubt keeps a few labels, all right, from meaning certainty.
        doubt = 0.5 * np.log(temperature) ** 2 / len(classes)
        losses.append(weights @ (confidence - right) ** 2 + doubt)
    return round(float(_TEMPERATURES[np.argmin(losses)]), 3)
