"""L-BFGS with a backtracking line search (Nocedal and Wright, algorithms 3.1 and 7.4).

It asks for one point at a time. So the members of a committee can share their rounds on a cluster,
and a small fit spends next to no time in Python. SciPy's solver allows neither.
"""

from typing import NamedTuple

import numpy as np

from hsiscale.kernels.jit import kernel, part
from hsiscale.kernels.simd import LANES, aligned, fma, lane_sum, load, pad, splat, store

_MEMORY = 10
_SUFFICIENT_DECREASE = 1e-4  # Armijo's condition: this share of what the slope promised.
_MOST_BACKTRACKS = 10
_SETTLED = 1e-7  # A relative fall in the loss that float32 can no longer tell from noise.
_STATUS = np.dtype(
    [
        ("loss", "f8"),  # At `point`.
        ("step_length", "f8"),
        ("reports", "i8"),
        ("iterations", "i8"),
        ("backtracks", "i8"),  # In this iteration.
        ("remembered", "i8"),  # How many steps were ever put into the ring.
        ("finished", "?"),
    ],
    align=True,
)


class Search(NamedTuple):
    """A search for a minimum. Evaluate `trial` and `report` the result, until it is finished.

    point: the best so far, whose length is whole vectors
    trial: where the search wants the loss and the gradient
    gradient, direction: at `point`
    steps, changes: (memory, length), a ring of how the point moved, and its gradient with it
    coefficients: (memory,), scratch space
    losses: (most iterations,), the loss after each
    status: (1,) of _STATUS
    """

    point: np.ndarray
    trial: np.ndarray
    gradient: np.ndarray
    direction: np.ndarray
    steps: np.ndarray
    changes: np.ndarray
    coefficients: np.ndarray
    losses: np.ndarray
    status: np.ndarray


def new_search(start: np.ndarray, iterations: int) -> Search:
    length = len(start)
    return Search(
        point=pad(start, length),
        trial=pad(start, length),
        gradient=aligned(length),
        direction=aligned(length),
        steps=aligned(_MEMORY, length),
        changes=aligned(_MEMORY, length),
        coefficients=aligned(_MEMORY),
        losses=np.zeros(iterations),
        status=np.zeros(1, _STATUS),
    )


def is_finished(search: Search) -> bool:
    return bool(search.status["finished"][0])


def loss_curve(search: Search) -> list[float]:
    """The loss after each iteration so far, or at the start if there has been none."""
    (status,) = search.status
    return search.losses[: status["iterations"]].tolist() or [float(status["loss"])]


@kernel
def report(search: Search, loss: float, gradient: np.ndarray) -> None:
    """Take the loss and the float32 gradient at `trial`, and choose the next one."""
    status = search.status[0]
    status.reports += 1
    if status.reports > 1:
        promised = status.step_length * _dot(search.gradient, search.direction)
        if not loss <= status.loss + _SUFFICIENT_DECREASE * promised:  # NaN fails too.
            _backtrack(search, loss - status.loss, promised)
            return
        _remember(search, gradient)
        search.losses[status.iterations] = loss
        status.iterations += 1
        settled = status.loss - loss <= _SETTLED * abs(loss)
        status.finished = settled or status.iterations == len(search.losses)

    status.loss = loss
    for at in range(0, len(gradient), LANES):
        store(search.point, at, load(search.trial, at))
        store(search.gradient, at, load(gradient, at))
        store(search.direction, at, splat(0.0) - load(gradient, at))
    steepness = np.sqrt(_dot(gradient, gradient))
    if not 0 < steepness < np.inf:
        status.finished = True
    elif status.remembered:
        _apply_inverse_hessian(search)
    else:
        _scale(search.direction, np.float32(1) / steepness)
    status.step_length = 1.0
    status.backtracks = 0
    _set_trial(search)


@part
def _backtrack(search: Search, rise: float, promised: float) -> None:
    """Step back to the bottom of the parabola through what is known, within safe bounds."""
    status = search.status[0]
    bottom = -promised / (2 * (rise - promised)) if promised < rise < np.inf else 0.0
    status.step_length *= min(max(bottom, 0.1), 0.5)
    status.backtracks += 1
    status.finished = status.backtracks == _MOST_BACKTRACKS
    _set_trial(search)


@part
def _set_trial(search: Search) -> None:
    length = splat(search.status[0].step_length)
    for at in range(0, len(search.point), LANES):
        store(search.trial, at, fma(length, load(search.direction, at), load(search.point, at)))


@part
def _remember(search: Search, gradient: np.ndarray) -> None:
    """Keep the step to `trial`, unless the loss curves downwards along it: that would mislead."""
    status = search.status[0]
    if _dot(gradient, search.direction) > _dot(search.gradient, search.direction):
        step = search.steps[status.remembered % _MEMORY]
        change = search.changes[status.remembered % _MEMORY]
        for at in range(0, len(gradient), LANES):
            store(step, at, splat(status.step_length) * load(search.direction, at))
            store(change, at, load(gradient, at) - load(search.gradient, at))
        status.remembered += 1


@part
def _apply_inverse_hessian(search: Search) -> None:
    """The two-loop recursion, on `direction`."""
    direction = search.direction
    newest = search.status[0].remembered - 1
    oldest = max(newest + 1 - _MEMORY, 0)
    for number in range(newest, oldest - 1, -1):
        slot = number % _MEMORY
        step, change = search.steps[slot], search.changes[slot]
        search.coefficients[slot] = _dot(step, direction) / _dot(step, change)
        _add_multiple(direction, -search.coefficients[slot], change)
    step, change = search.steps[newest % _MEMORY], search.changes[newest % _MEMORY]
    _scale(direction, _dot(step, change) / _dot(change, change))
    for number in range(oldest, newest + 1):
        slot = number % _MEMORY
        step, change = search.steps[slot], search.changes[slot]
        correction = _dot(change, direction) / _dot(step, change)
        _add_multiple(direction, search.coefficients[slot] - correction, step)


@part
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = splat(0.0)
    for at in range(0, len(first), LANES):
        total = fma(load(first, at), load(second, at), total)
    return lane_sum(total)


@part
def _add_multiple(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for at in range(0, len(target), LANES):
        store(target, at, fma(splat(factor), load(source, at), load(target, at)))


@part
def _scale(target: np.ndarray, factor: float) -> None:
    for at in range(0, len(target), LANES):
        store(target, at, splat(factor) * load(target, at))
