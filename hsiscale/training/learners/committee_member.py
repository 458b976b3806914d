"""The members of a committee, and their fitting in shared rounds."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hsiscale.engine.progress import Advance
from hsiscale.kernels.activation import ACTIVATIONS, PADDING_LOGIT
from hsiscale.kernels.lbfgs import Search, is_finished, loss_curve, new_search, report
from hsiscale.kernels.pointwise import Layout, Penalty, Rows, add_penalty, fit_rows, rows_gradient
from hsiscale.kernels.product import multiply
from hsiscale.kernels.simd import aligned, padded, split
from hsiscale.model.weights import Weights, khatri_rao, khatri_rao_gradients
from hsiscale.training.data.training_set import Task
from hsiscale.training.learners.networks import GaussianNetwork
from hsiscale.training.policy import POLICY
from hsiscale.training.recipes import Recipe


class Trial(NamedTuple):
    """A member's weights for one round, as the kernel takes them."""

    layout: Layout
    weights: np.ndarray


# Gives the sum of `trial_terms` over all the rows.
Likelihood = Callable[[Sequence[Trial]], np.ndarray]


def trial_terms(rows: Rows, trials: Sequence[Trial]) -> np.ndarray:
    """Return the trials' gradients on these rows end to end, followed by their losses."""
    sizes = _term_sizes(trials)
    terms = aligned(sum(sizes))
    *gradients, losses = split(terms, sizes)
    for index, trial in enumerate(trials):
        losses[index] = rows_gradient(rows, trial.layout, trial.weights, gradients[index])
    return terms


def _term_sizes(trials: Sequence[Trial]) -> list[int]:
    return [*(len(trial.weights) for trial in trials), len(trials)]


class _Parts(NamedTuple):
    """Views of a member's flat vector. Units and classes are padded to whole SIMD vectors."""

    spectral: np.ndarray
    bias: np.ndarray
    output: np.ndarray
    output_bias: np.ndarray
    modes: list[np.ndarray]


class CommitteeMember:
    """One recipe's network as a flat vector, with its loss, plus decay / 2 × |weights|².

    The vector holds the spectral factor before the shaping, so that is what decay acts on. Each of
    the recipe's widths has an equal group of units, padded with units that never move.
    """

    def __init__(self, recipe: Recipe, units: int, task: Task, rng: np.random.Generator) -> None:
        self._recipe = recipe
        self._task = task
        self._shaping = np.ascontiguousarray(task.shaping(recipe), np.float32)
        group_sizes = np.bincount(recipe.unit_groups(units), minlength=len(recipe.widths))
        self._real_units = (np.arange(padded(group_sizes.max())) < group_sizes[:, None]).ravel()

        lanes, class_lanes = len(self._real_units), padded(task.classes)
        self._shapes = [(len(self._shaping), lanes), (lanes,), (lanes, class_lanes), (class_lanes,)]
        self._shapes += [(length, lanes) for length in task.modes]
        self._sizes = [math.prod(shape) for shape in self._shapes]
        self._layout = Layout(
            depth=len(self._shaping) * math.prod(task.modes),
            units=lanes,
            classes=class_lanes,
            activation=ACTIVATIONS.index(task.activation),
            group_widths=task.views(recipe),
            is_regression=task.is_regression,
        )
        free = self._free_weights()
        self._penalty = Penalty(decay=np.float32(recipe.decay) * free, free=free)
        undecayed = self._parts(self._penalty.decay)
        undecayed.bias[:] = undecayed.output_bias[:] = 0
        self.start = self._random_start(rng)

    def _parts(self, vector: np.ndarray) -> _Parts:
        views = zip(split(vector, self._sizes), self._shapes, strict=True)
        spectral, bias, output, output_bias, *modes = (view.reshape(shape) for view, shape in views)
        return _Parts(spectral, bias, output, output_bias, modes)

    @property
    def _is_logistic(self) -> bool:
        return self._task.activation == "identity"

    def _free_weights(self) -> np.ndarray:
        """Return 1 for each element of the vector that may move, and 0 for the others."""
        free = np.zeros(sum(self._sizes), np.float32)
        parts = self._parts(free)
        for by_unit in (parts.spectral, parts.bias, *parts.modes):
            by_unit[..., self._real_units] = 1
        parts.output_bias[: self._task.classes] = 1
        if not self._is_logistic:
            parts.output[self._real_units, : self._task.classes] = 1
        return free

    def _random_start(self, rng: np.random.Generator) -> np.ndarray:
        start = rng.standard_normal(sum(self._sizes), np.float32) * self._penalty.free
        parts = self._parts(start)
        parts.spectral[:] /= math.sqrt(POLICY.input_variance)
        parts.output[:] /= math.sqrt(self._real_units.sum())
        parts.bias[:] = parts.output_bias[:] = 0
        parts.output_bias[self._task.classes :] = PADDING_LOGIT
        if self._is_logistic:
            parts.spectral[:] = 0  # With no hidden layer, there is nothing to diversify.
            np.fill_diagonal(parts.output[: self._task.classes], 1)
        return start

    def trial(self, vector: np.ndarray) -> Trial:
        parts = self._parts(vector)
        channels = khatri_rao([*parts.modes, self._shaping @ parts.spectral])
        in_order = [channels, parts.bias, parts.output, parts.output_bias]
        weights = aligned(sum(array.size for array in in_order))
        return Trial(self._layout, np.concatenate(in_order, axis=None, out=weights))

    def penalised(
        self, vector: np.ndarray, loss: float, gradient: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Return the member's loss and gradient, from the kernel's for `trial(vector)`."""
        channel_count = self._layout.depth * self._layout.units
        channels = gradient[:channel_count].reshape(self._layout.depth, -1)
        modes: list[np.ndarray] = []
        if self._task.modes:
            parts = self._parts(vector)
            factors = [*parts.modes, self._shaping @ parts.spectral]
            *modes, channels = khatri_rao_gradients(factors, channels)
        in_order = [self._shaping.T @ channels, gradient[channel_count:], *modes]
        whole = np.concatenate(in_order, axis=None)
        return loss + add_penalty(self._penalty, vector, whole), whole

    def fit_alone(self, rows: Rows, iterations: int) -> GaussianNetwork:
        """Fit the network to a few rows that are at hand."""
        search = new_search(self.start, iterations)
        if self._task.modes:
            fit_together([self], [search], partial(trial_terms, rows))
        else:  # On shaped inputs the vector is just what the kernel takes, so it needs no Python.
            seen = rows.features[:, self._layout.group_widths]
            shaped = multiply(seen.reshape(-1, len(self._shaping)), self._shaping)
            layout = self._layout._replace(group_widths=np.arange(seen.shape[1]))
            fit_rows(
                rows._replace(features=shaped.reshape(seen.shape)), layout, self._penalty, search
            )
        return self.network(search.point)

    def network(self, vector: np.ndarray) -> GaussianNetwork:
        parts = self._parts(vector)
        no_filter = np.ones((1, 1, len(parts.bias)), np.float32)
        weights = Weights(
            spectral=(self._shaping @ parts.spectral)[:, None],
            down=no_filter,
            across=no_filter,
            bias=parts.bias,
            output=parts.output[:, : self._task.classes],
            output_bias=parts.output_bias[: self._task.classes],
            modes=tuple(mode[:, None] for mode in parts.modes),
        )
        widths = np.repeat(self._recipe.widths, len(parts.bias) // len(self._recipe.widths))
        network = GaussianNetwork(weights, widths, self._task.activation)
        return network.with_units(np.flatnonzero(self._real_units))


def fit_together(
    members: Sequence[CommitteeMember],
    searches: Sequence[Search],
    likelihood: Likelihood,
    advance: Advance = lambda: None,
) -> None:
    """Run each member's search to its end. One round over the rows serves them all.

    `advance` is called whenever the slowest of them has made another iteration.
    """
    active = list(zip(members, searches, strict=True))
    iterations = 0
    while active:
        trials = [member.trial(search.trial) for member, search in active]
        *gradients, losses = split(likelihood(trials), _term_sizes(trials))
        for (member, search), loss, gradient in zip(active, losses, gradients, strict=True):
            report(search, *member.penalised(search.trial, float(loss), gradient))
        if min(len(loss_curve(search)) for _, search in active) > iterations:
            iterations += 1
            advance()
        active = [(member, search) for member, search in active if not is_finished(search)]
