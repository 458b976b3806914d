"""Fitting networks to the labels' whole windows, with gradients summed across the workers."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.optimize

from hsiscale.engine.progress import stage
from hsiscale.kernels.gradient import Shard
from hsiscale.kernels.packed_weights import Gradient, Layers
from hsiscale.model.weights import Weights, gaussian, merge
from hsiscale.storage.journal import Journal
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.learners.rounds import Rounds, phases, require_finite
from hsiscale.training.learners.windowed.objective import Likelihood, Objective, shard_term
from hsiscale.training.learners.windowed.shards import shard_jobs
from hsiscale.training.policy import POLICY
from hsiscale.training.recipes import Recipe, Votes, member_units

Solution = tuple[np.ndarray, list[float]]  # A vector, and the loss after each iteration.


def fit_windows(
    training_set: TrainingSet, votes: Votes, journal: Journal | None
) -> tuple[Weights, list[list[float]]]:
    """Return a network of each recipe, merged into one, and their losses after each iteration."""
    labels = training_set.labels
    settings = training_set.settings
    rng = np.random.default_rng(settings.seed)
    window = settings.window or max(recipe.window for recipe in votes)
    all_units = member_units(list(votes), settings, len(labels.legend))
    members = [
        _objective_maker(training_set, recipe, units, window, rng)
        for recipe, units in zip(votes, all_units, strict=True)
    ]
    solve = _alternate if settings.solver == "alternating" else _descend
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
    return weights, losses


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
    down, across = spatial * (1 + is_later_term * rng.normal(size=(2, *spatial.shape)))
    input_variance = float((shaping**2).sum()) * training_set.scene.steps
    spectral = rng.normal(size=(len(shaping), rank, units)) / math.sqrt(input_variance * rank)
    if training_set.settings.kind == "logistic":
        spectral[:] = 0
        output = np.eye(classes)
    else:
        output = rng.normal(size=(units, classes)) / math.sqrt(units)
    modes = tuple(rng.normal(size=(length, rank, units)) for _, length in training_set.scene.modes)
    return Weights(spectral, down, across, np.zeros(units), output, np.zeros(classes), modes)


def _alternate(
    objective: Objective, vector: np.ndarray, iterations: int, advance: Callable[[], None]
) -> Solution:
    """The paper's algorithms: move one mode at a time, the others fixed, then the output layer.

    For logistic regression each part is convex, and is solved (Algorithm 1). A network takes a few
    steps on each (Algorithm 2). Steps follow a line search, so the loss never rises.
    """
    factors = [name for name in objective.names if name not in ("bias", "output", "output_bias")]
    bias_that_moves_too = dict.fromkeys(factors, "bias") | {"output": "output_bias"}
    losses: list[float] = []
    for _ in range(iterations):
        loss = np.inf
        for name, bias in bias_that_moves_too.items():
            if (objective.free & objective.part_of(name)).any():
                part = objective.part_of(name, bias)
                vector, curve = _descend(objective, vector, _steps(objective, name), part=part)
                loss = curve[-1]
        losses.append(loss)
        advance()
        if len(losses) > 1 and losses[-2] - loss <= POLICY.settled * loss:
            break
    return vector, losses


def _steps(objective: Objective, name: str) -> int:
    if objective.activation == "identity":
        return POLICY.convex_steps
    return POLICY.spectral_steps if name == "spectral" else POLICY.other_steps


def _descend(
    objective: Objective,
    vector: np.ndarray,
    iterations: int,
    advance: Callable[[], None] = lambda: None,
    part: np.ndarray | None = None,
) -> Solution:
    """Run SciPy's L-BFGS on all the free weights at once, or on a part of them."""
    moving = objective.free if part is None else objective.free & part
    losses: list[float] = []

    def whole_vector(values: np.ndarray) -> np.ndarray:
        whole = vector.copy()
        whole[moving] = values
        return whole

    def evaluate(values: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = objective(whole_vector(values))
        return loss, gradient[moving]

    def record(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        losses.append(float(intermediate_result.fun))
        advance()

    options = {"maxiter": iterations, "maxls": 10, "ftol": 1e-7, "gtol": 1e-7}
    result = scipy.optimize.minimize(
        evaluate, vector[moving], method="L-BFGS-B", jac=True, callback=record, options=options
    )
    best = whole_vector(result.x)
    if not losses:  # It started at the minimum.
        losses.append(objective(best)[0])
    return best, losses
