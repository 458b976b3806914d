"""Choosing recipes by validation in groups, on a bounded sample of the labels.

While its spatial factors are fixed, a rank-1 network is an ordinary one on smoothed pixels. So the
sample is smoothed once for each width, and a trial costs the same whatever its window.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.special

from hsiscale.engine.scheduling import Job, run_stage
from hsiscale.kernels.simd import padded
from hsiscale.labels.pixels import Labels
from hsiscale.model.weights import Weights
from hsiscale.scenes.pieces import reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene
from hsiscale.training.objective import Objective, shard_term
from hsiscale.training.recipes import Recipe, gaussian, initial_weights
from hsiscale.training.screening import label_weights
from hsiscale.training.settings import Settings
from hsiscale.training.shards import cut_shards, pointwise, shard_jobs
from hsiscale.training.solvers import lbfgs
from hsiscale.training.splits import folds, patches, stratified, thinned
from hsiscale.training.whitening import Space

# Each list runs from the plainest choice to the boldest.
_WHITENINGS = ("none", "half", "mnf")
_WIDTHS = ((0.0,), (0.7, 1.5), (0.0, 1.5, 3.0), (1.5, 3.0), (3.0,))
_DECAYS = (2e-2, 2e-3, 2e-4)
_SAMPLE, _FOLDS, _ITERATIONS = 1500, 4, 30


@dataclass(frozen=True)
class Sample:
    """`smoothed` holds the labels' components for each width, as (labels, steps, depth)."""

    labels: Labels
    folds: np.ndarray
    shares: np.ndarray
    smoothed: dict[float, np.ndarray]


@dataclass(frozen=True)
class Trial:
    """`networks` has one for each fold, trained without it, and `loss` is theirs on it."""

    recipe: Recipe
    loss: float
    networks: list[Weights]


def candidates(settings: Settings) -> list[Recipe]:
    """Whatever the user set is left alone."""
    widths = [w for w in _WIDTHS if len(w) == 1 or settings.kind == "fnn"]
    if settings.kind == "logistic":
        widths[1:1] = [(0.7,), (1.5,)]
    if settings.width is not None or settings.window == 1:
        widths = [(settings.width or 0.0,)]
    return [
        Recipe(*choice)
        for choice in itertools.product(
            [settings.whitening] if settings.whitening else _WHITENINGS,
            widths,
            _DECAYS if settings.decay is None else [settings.decay],
        )
    ]


def member_units(classes: int) -> int:
    return min(max(48, padded(2 * classes)), 256)


def draw_sample(
    scene: Scene,
    labels: Labels,
    shares: np.ndarray,
    bands: Sequence[int],
    space: Space,
    recipes: Sequence[Recipe],
    settings: Settings,
) -> Sample:
    rng = np.random.default_rng(settings.seed)
    labels = thinned(labels, 200_000, 64, rng)
    chosen = stratified(labels, _SAMPLE, rng)
    labels, groups = labels[chosen], patches(labels)[chosen]
    window = min(settings.window or 99, max(recipe.window for recipe in recipes))
    widths = sorted({width for recipe in recipes for width in recipe.widths})
    taps = np.array([gaussian(width, window) for width in widths], np.float32)
    ones = np.ones(len(labels), np.float32)
    cuts, _, order = shard_jobs(scene, labels, ones, bands, space.whitening, window)
    jobs = [reading_job(_smoothed, cut.args[0], cut.args[1:], taps) for cut in cuts]
    features = np.concatenate(list(run_stage("Sampling labels", jobs)), 1)[:, np.argsort(order)]
    features = features.reshape(len(widths), len(labels), scene.steps, -1)
    return Sample(
        labels, folds(labels, groups, _FOLDS, rng), shares, dict(zip(widths, features, strict=True))
    )


def _smoothed(pieces: list[Piece], arguments: tuple[Any, ...], taps: np.ndarray) -> np.ndarray:
    """(widths, labels, depth)"""

    def filtered(values: np.ndarray, table: np.ndarray, row: np.ndarray) -> Any:
        return sum(row[tap] * values[table[:, tap]] for tap in np.flatnonzero(row))

    parts = [
        [filtered(filtered(shard.features, shard.down, row), shard.across, row) for row in taps]
        for shard in cut_shards(pieces, *arguments)
    ]
    return np.concatenate(parts, 1)


def rank_recipes(
    sample: Sample,
    space: Space,
    recipes: Sequence[Recipe],
    settings: Settings,
    modes: tuple[int, ...],
) -> list[Trial]:
    """The best first. A step to more whitening or width must gain one label's worth of loss."""
    jobs = [
        Job(
            _try,
            (recipe, tuple(sample.smoothed[width] for width in recipe.widths),
             space.shapings[recipe.whitening], sample.labels.classes, sample.folds, sample.shares,
             settings, modes),
        )
        for recipe in recipes
    ]  # fmt: skip

    def merit(trial: Trial) -> float:
        recipe = trial.recipe
        boldness = _WHITENINGS.index(recipe.whitening) + np.mean(recipe.widths)
        return trial.loss + boldness / len(sample.labels)

    return sorted(run_stage("Choosing settings", jobs), key=merit)


def _try(
    recipe: Recipe,
    smoothed: Sequence[np.ndarray],
    shaping: np.ndarray,
    classes: np.ndarray,
    fold_of: np.ndarray,
    shares: np.ndarray,
    settings: Settings,
    modes: tuple[int, ...],
) -> Trial:
    shaping = shaping.astype(np.float32)
    features = np.concatenate([part @ shaping for part in smoothed], 2).reshape(len(classes), -1)
    logistic, depth = settings.kind == "logistic", len(shaping)
    units = len(shares) if logistic else min(settings.hidden or 999, member_units(len(shares)))
    start = initial_weights(
        np.ones((1, units)), len(smoothed) * depth, 1, len(shares), modes, logistic,
        float((shaping**2).sum() * np.prod(modes)), np.random.default_rng(settings.seed),
    )  # fmt: skip
    # A unit sees the inputs of its own width alone.
    own = np.arange(len(smoothed)).repeat(depth)[:, None, None] == recipe.unit_groups(units)
    start = replace(start, spectral=start.spectral * own)
    free = Weights.from_arrays([np.ones_like(array) for array in start.arrays])
    fixed = 0 * start.down
    free = replace(
        free, spectral=own, down=fixed, across=fixed, output=free.output * (not logistic)
    )
    logits, networks = np.zeros((len(classes), len(shares))), []
    for fold in range(_FOLDS):
        held = fold_of == fold
        shard = pointwise(features[~held], classes[~held], label_weights(classes[~held], shares))
        objective = Objective(
            partial(shard_term, shard), start, free, settings.activation, recipe.decay
        )
        net = objective.weights(lbfgs(objective, objective.start, _ITERATIONS)[0])
        hidden = features[held] @ net.channel_factor[:, 0] + net.bias
        logits[held] = (
            hidden if logistic else np.maximum(hidden, 0)
        ) @ net.output + net.output_bias
        networks.append(_with_window(net, recipe, shaping, settings.window))
    tested = fold_of >= 0
    loss = held_out_loss(logits[tested], classes[tested], shares) if tested.any() else 0.0
    return Trial(recipe, loss, networks)


def _with_window(net: Weights, recipe: Recipe, shaping: np.ndarray, window: int | None) -> Weights:
    """The same function, of unsmoothed components."""
    units = len(net.bias)
    taps = [gaussian(width, min(window or 99, recipe.window)) for width in recipe.widths]
    spatial = np.array(taps)[recipe.unit_groups(units)].T[:, None]
    spectral = shaping @ net.spectral.reshape(len(taps), -1, units).sum(0)
    return replace(net, spectral=spectral[:, None], down=spatial, across=spatial)


def held_out_loss(logits: np.ndarray, classes: np.ndarray, shares: np.ndarray) -> float:
    """The error rate plus the Brier score, which is steadier on few labels.

    The score is taken at its best temperature, since decay changes a network's confidence more
    than its map. Large classes weigh less than their size, since their pixels repeat each other.
    """
    truth, weights = np.eye(len(shares))[classes], label_weights(classes, np.sqrt(shares))
    chances = (scipy.special.softmax(logits / t, 1) for t in np.geomspace(0.25, 6, 10))
    brier = min(float(weights @ ((p - truth) ** 2).sum(1)) for p in chances)
    return brier + float(weights @ (logits.argmax(1) != classes))
