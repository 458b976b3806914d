"""Fitting the weights of a plan to all the labels, summing gradients across the workers."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from hsiscale.engine.progress import stage
from hsiscale.engine.resident import keep_resident
from hsiscale.errors import ModelError
from hsiscale.kernels.layers import Layers
from hsiscale.labels.pixels import Labels
from hsiscale.model.weights import Weights, merge
from hsiscale.scenes.scene import Scene
from hsiscale.storage.journal import Journal
from hsiscale.training.objective import Likelihood, Objective, shard_term
from hsiscale.training.planning import Plan
from hsiscale.training.recipes import Recipe, gaussian, initial_weights
from hsiscale.training.screening import class_shares, label_weights
from hsiscale.training.selection import member_units
from hsiscale.training.shards import shard_jobs
from hsiscale.training.solvers import SOLVERS
from hsiscale.training.splits import thinned

_FREEDOM = 0.003  # How far the spatial factors may drift; see Objective.
_MANY_LABELS, _FIRST_SAMPLE, _FULL_PASSES = 400_000, 100_000, 8


def fit_weights(
    scene: Scene, labels: Labels, plan: Plan, journal: Journal | None = None
) -> tuple[Weights, list[list[float]]]:
    """The merged network, and each member's loss after each iteration."""
    settings, rng = plan.settings, np.random.default_rng(plan.settings.seed)
    shares = class_shares(labels.counts, settings.class_weight)
    iterations = settings.iterations or 1
    phases = [(labels, iterations)]
    if len(labels) > _MANY_LABELS:
        last = min(iterations, _FULL_PASSES if settings.solver == "lbfgs" else 1)
        phases = [(thinned(labels, _FIRST_SAMPLE, 16, rng), iterations), (labels, last)]
    members = [
        _member(scene, plan, recipe, units, len(labels.legend), rng)
        for recipe, units in zip(plan.recipes, _units(plan, len(labels.legend)), strict=True)
    ]
    vectors: dict[int, np.ndarray] = {}
    losses: list[list[float]] = [[] for _ in members]
    for some, count in phases:
        with (
            _likelihood(scene, some, shares, plan, journal) as likelihood,
            stage("Training", count * len(members)) as advance,
        ):
            objectives = [member(likelihood) for member in members]
            for index, objective in enumerate(objectives):
                solve, start = SOLVERS[str(settings.solver)], vectors.get(index, objective.start)
                vectors[index], curve = solve(objective, start, count, advance)
                losses[index] += curve
    weights = merge([objective.weights(vectors[i]) for i, objective in enumerate(objectives)])
    if not all(np.isfinite(array).all() for array in [*weights.arrays, *map(np.array, losses)]):
        raise ModelError(f"Training diverged. Look for extreme values in {scene.name} (--nodata).")
    return weights, losses


def _units(plan: Plan, classes: int) -> list[int]:
    members, hidden = len(plan.recipes), plan.settings.hidden
    if plan.settings.kind == "logistic":
        return [classes]
    if hidden is None:
        return [member_units(classes)] * members
    return [(hidden + index) // members for index in range(members)]


def _member(
    scene: Scene, plan: Plan, recipe: Recipe, units: int, classes: int, rng: np.random.Generator
) -> Callable[[Likelihood], Objective]:
    settings, shaping = plan.settings, plan.space.shapings[recipe.whitening]
    logistic, modes = settings.kind == "logistic", tuple(size for _, size in scene.modes)
    taps = np.array([gaussian(width, plan.window) for width in recipe.widths])
    start = initial_weights(
        taps[recipe.unit_groups(units)].T, len(shaping), settings.rank, classes, modes, logistic,
        float((shaping**2).sum() * scene.steps), rng,
    )  # fmt: skip
    free = Weights.from_arrays([np.ones_like(array) for array in start.arrays])
    # Taps that start at 0 stay there and cost nothing, unless the user asked for this window.
    fixed = (start.down == 0) | (start.down == 1)
    spatial = free.down * (plan.window > 1) if settings.window else ~fixed
    free = replace(free, down=spatial, across=spatial, output=free.output * (not logistic))
    terms = settings.activation, recipe.decay, _FREEDOM, shaping
    return lambda likelihood: Objective(likelihood, start, free, *terms)


@contextmanager
def _likelihood(
    scene: Scene, labels: Labels, shares: np.ndarray, plan: Plan, journal: Journal | None
) -> Iterator[Likelihood]:
    """The solvers are deterministic, so answering from the journal replays an earlier run up to
    its last round. Shards are cut only when the journal runs out."""
    total, tag = None, labels.digest().encode()
    with ExitStack() as stack:

        def likelihood(net: Layers) -> np.ndarray:
            nonlocal total
            key = hashlib.sha256(b"".join([tag, *(a.tobytes() for a in net[:7])])).hexdigest()[:32]
            if journal is not None and key in journal:
                return journal[key][0]
            if total is None:
                weights = label_weights(labels.classes, shares)
                whitening = plan.space.whitening
                jobs, sizes, _ = shard_jobs(
                    scene, labels, weights, plan.bands, whitening, plan.window
                )
                total = stack.enter_context(keep_resident("Cutting shards", jobs, sizes))
            result = total(shard_term, net).astype(np.float32)
            if journal is not None:
                journal[key] = [result]
            return result

        yield likelihood
