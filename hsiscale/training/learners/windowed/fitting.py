"""Fitting networks to the labels' whole windows, with gradients summed across the workers."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hsiscale.engine.progress import stage
from hsiscale.kernels.gradient import Shard
from hsiscale.kernels.packed_weights import Gradient, Layers
from hsiscale.model.weights import Weights, gaussian, merge
from hsiscale.storage.journal import Journal
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.learners.rounds import Rounds, phases, require_finite
from hsiscale.training.learners.windowed.objective import Likelihood, Objective, shard_term
from hsiscale.training.learners.windowed.shards import shard_jobs
from hsiscale.training.learners.windowed.solvers import SOLVERS
from hsiscale.training.policy import POLICY
from hsiscale.training.recipes import Recipe, Votes, member_units


class FittedWeights(NamedTuple):
    """`losses` has each member's loss after each iteration."""

    weights: Weights
    losses: list[list[float]]


def fit_windows(training_set: TrainingSet, votes: Votes, journal: Journal | None) -> FittedWeights:
    """Fit a network of each recipe to the labels, and merge them into one."""
    labels = training_set.labels
    settings = training_set.settings
    rng = np.random.default_rng(settings.seed)
    window = settings.window or max(recipe.window for recipe in votes)
    all_units = member_units(list(votes), settings, len(labels.legend))
    members = [
        _objective_maker(training_set, recipe, units, window, rng)
        for recipe, units in zip(votes, all_units, strict=True)
    ]
    solve = SOLVERS[str(settings.solver)]
    vectors: dict[int, np.ndarray] = {}
    losses: list[list[float]] = [[] for _ in members]
    all_phases = phases(labels, settings)
    steps = len(members) * sum(phase.iterations for phase in all_phases)
    with stage("Training", steps) as advance:
        for some_labels, iterations in all_phases:
            cut_shards = partial(shard_jobs, training_set, some_labels, window)
            with Rounds(some_labels, cut_shards, journal) as rounds:
                objectives = [member(partial(_likelihood, rounds)) for member in members]
                for index, objective in enumerate(objectives):
                    start = vectors.get(index, objective.start)
                    vectors[index], curve = solve(objective, start, iterations, advance)
                    losses[index] += curve
    fitted = [objective.weights(vectors[index]) for index, objective in enumerate(objectives)]
    weights = merge(fitted, list(votes.values()))
    require_finite([*weights.arrays, *losses], training_set.scene.name)
    return FittedWeights(weights, losses)


def _likelihood(rounds: Rounds[Shard], net: Layers) -> np.ndarray:
    return rounds.total(shard_term, net, weights=[getattr(net, name) for name in Gradient._fields])


def _objective_maker(
    training_set: TrainingSet, recipe: Recipe, units: int, window: int, rng: np.random.Generator
) -> Callable[[Likelihood], Objective]:
    """Return what makes the recipe's objective, from one start, for each phase's labels."""
    settings = training_set.settings
    start = _start(training_set, recipe, units, window, rng)
    free = Weights.from_arrays([np.ones_like(array) for array in start.arrays])
    if settings.window:
        spatial = np.full(start.down.shape, window > 1)
    else:  # Taps that start at 0 stay there and cost nothing, and a lone tap has nothing to learn.
        spatial = (start.down != 0) & (start.down != 1)
    output = np.full(start.output.shape, settings.kind != "logistic")
    return partial(
        Objective,
        start=start,
        free=replace(free, down=spatial, across=spatial, output=output),
        activation=settings.activation,
        decay=recipe.decay,
        freedom=POLICY.spatial_freedom,
        shaping=training_set.space.shapings[recipe.whitening],
    )


def _start(
    training_set: TrainingSet, recipe: Recipe, units: int, window: int, rng: np.random.Generator
) -> Weights:
    """Return weights whose spatial factors are the recipe's Gaussians, and the rest random."""
    rank = training_set.settings.rank
    classes = len(training_set.labels.legend)
    shaping = training_set.space.shapings[recipe.whitening]
    taps = np.array([gaussian(width, window) for width in recipe.widths])
    spatial = np.repeat(taps[recipe.unit_groups(units)].T[:, None], rank, axis=1)
    # Terms of one unit that started alike in space would stay alike, and add nothing.
    is_later_term = (np.arange(rank) > 0)[:, None]
    down, across = (
        spatial * (1 + is_later_term * rng.normal(size=spatial.shape)) for _ in range(2)
    )
    input_variance = float((shaping**2).sum()) * training_set.scene.steps
    spectral = rng.normal(size=(len(shaping), rank, units)) / math.sqrt(input_variance * rank)
    if training_set.settings.kind == "logistic":
        spectral[:] = 0
        output = np.eye(classes)
    else:
        output = rng.normal(size=(units, classes)) / math.sqrt(units)
    return Weights(
        spectral=spectral,
        down=down,
        across=across,
        bias=np.zeros(units),
        output=output,
        output_bias=np.zeros(classes),
        modes=tuple(
            rng.normal(size=(length, rank, units)) for _, length in training_set.scene.modes
        ),
    )
