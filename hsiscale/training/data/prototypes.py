"""The labels that a model remembers, and how far from them a pixel counts as unlike any.

The threshold is that of Meyer and Pebesma (2021): the upper whisker of the distances from held-out
labels to the labels of the other folds.
"""

from dataclasses import replace

import numpy as np

from hsiscale.kernels.nearest import nearest_distances
from hsiscale.kernels.simd import pad, padded
from hsiscale.model.trained import Model, Prototypes
from hsiscale.model.weights import gaussian, gaussian_window, per_step
from hsiscale.prediction.dissimilarity import UNLIKE, prototypes_of
from hsiscale.prediction.points import DISSIMILARITY, predicted_at
from hsiscale.prediction.predictor import make_predictor
from hsiscale.training.data.mixtures import mixtures_of
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.policy import POLICY


def find_prototypes(training_set: TrainingSet) -> Prototypes:
    space, window = training_set.sample_space, training_set.settings.window
    steps = space.whitening.steps
    # Whitening would magnify the ways in which synthetic mixtures differ from real ones.
    shaping = space.shapings["none" if training_set.examples.to_mix.any() else "half"]
    count = POLICY.quantity_coordinates if training_set.quantities else POLICY.prototype_coordinates
    shaping = shaping[:, : max(count // steps, 1)]
    features, folds = _labels_and_mixtures(training_set)
    points = (features @ per_step(shaping, steps)).astype(np.float32)
    kept = _farthest_first(points)
    if len(np.unique(folds)) == 1:  # Each class is a single pixel, so the classes take turns.
        folds = np.arange(len(folds)) % POLICY.folds
    held_out = [
        _distances(points[folds == fold], points[kept[folds[kept] != fold]])
        for fold in np.unique(folds)
        if (folds[kept] != fold).any()
    ]
    threshold = max(_upper_whisker(np.concatenate(held_out)), 1e-3)
    side = gaussian_window(POLICY.prototype_width)
    return Prototypes(
        basis=space.whitening.basis @ shaping / threshold,
        taps=gaussian(POLICY.prototype_width, min(side, window or side)),
        points=points[kept] / np.float32(threshold),
        # Only between patches do mixtures lie that the prototypes lack.
        leeway=POLICY.boundary_leeway if window != 1 and training_set.rules.has_patches else 0.0,
    )


def _labels_and_mixtures(training_set: TrainingSet) -> tuple[np.ndarray, np.ndarray]:
    """Return the components of all that the model learns from, and the fold of each.

    A mixture is of many labels, so it has a fold of its own, and is as far from the prototypes as
    any other mixture might be.
    """
    examples, light = training_set.examples, training_set.light
    if examples.labels.plots:  # Their means vary less than the pixels that will be compared.
        alone = training_set.surveyor.features_at(examples.labels).values
        is_known = np.isfinite(alone) & ~examples.in_library[:, None, None]
        values = np.where(is_known, alone, examples.features.values)
        examples = replace(examples, features=replace(examples.features, values=values))
    rows = examples.rows((POLICY.prototype_width,), training_set.shares)
    rng = np.random.default_rng(training_set.settings.seed)
    mixtures = mixtures_of(rows.take(examples.to_mix), POLICY.most_fitted, light, rng).features
    if len(mixtures):
        mixtures = light.shaded(mixtures, rng.random(len(mixtures)))
    folds = np.append(examples.folds, np.arange(len(mixtures)) % POLICY.folds)
    return np.concatenate([rows.features, mixtures])[:, 0], folds


def unlike_in_survey(training_set: TrainingSet, model: Model, least_share: float = 0) -> np.ndarray:
    """Mark the survey's pixels that are unlike every label; or none, if they are fewer."""
    sample, whitening = training_set.sample, training_set.sample_space.whitening
    prototypes = prototypes_of(model)
    shaping = np.linalg.lstsq(whitening.basis, prototypes.basis)[0]
    features = sample.survey_features.at_width(POLICY.prototype_width)
    unlike = _distances(features @ per_step(shaping, whitening.steps), prototypes.points) > UNLIKE
    if unlike.any() and unlike.mean() >= least_share:  # Those at boundaries are read again.
        predictor = make_predictor(model, dissimilarity=True)
        far = sample.survey[unlike]
        found = predicted_at(training_set.scene, far, [predictor], predict=DISSIMILARITY)
        unlike[unlike] = found[:, 0] > UNLIKE
    return unlike & (unlike.mean() >= least_share)


def _upper_whisker(values: np.ndarray) -> float:
    lower, upper = np.quantile(values, [0.25, 0.75])
    return float(upper + POLICY.whisker * (upper - lower))


def _distances(points: np.ndarray, prototypes: np.ndarray) -> np.ndarray:
    return nearest_distances(pad(points, len(points), padded(points.shape[1])), prototypes)


def _farthest_first(points: np.ndarray) -> np.ndarray:
    """Return the indices of points that cover them all, each the farthest from those before."""
    if len(points) <= POLICY.most_prototypes:
        return np.arange(len(points))
    chosen = [0]
    squares = np.full(len(points), np.inf, np.float32)
    while len(chosen) < POLICY.most_prototypes:
        np.minimum(squares, ((points - points[chosen[-1]]) ** 2).sum(axis=1), out=squares)
        chosen.append(int(squares.argmax()))
    return np.array(chosen)
