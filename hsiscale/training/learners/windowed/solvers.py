"""Minimising an objective, all at once or one mode at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from hsiscale.training.learners.windowed.objective import Objective
from hsiscale.training.policy import POLICY


class Solution(NamedTuple):
    """`losses` has the loss after each iteration."""

    vector: np.ndarray
    losses: list[float]


def lbfgs(
    objective: Objective, vector: np.ndarray, iterations: int, advance: Callable[[], None]
) -> Solution:
    """Move all the weights at once."""
    return _descend(objective, vector, objective.free, iterations, advance)


def alternating(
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
                moving = objective.free & objective.part_of(name, bias)
                vector, step_losses = _descend(objective, vector, moving, _steps(objective, name))
                loss = step_losses[-1]
        losses.append(loss)
        advance()
        if len(losses) > 1 and losses[-2] - loss <= POLICY.settled * loss:
            break
    return Solution(vector, losses)


def _steps(objective: Objective, name: str) -> int:
    if objective.activation == "identity":
        return POLICY.convex_steps
    return POLICY.spectral_steps if name == "spectral" else POLICY.other_steps


def _descend(
    objective: Objective,
    vector: np.ndarray,
    moving: np.ndarray,
    iterations: int,
    advance: Callable[[], None] = lambda: None,
) -> Solution:
    """Run SciPy's L-BFGS on the elements marked as `moving`."""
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
    return Solution(best, losses)


SOLVERS = {"lbfgs": lbfgs, "alternating": alternating}
