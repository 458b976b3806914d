"""Minimising an objective. Each solver returns the weights, and the loss after each iteration."""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from hsiscale.training.objective import Objective

Step = Callable[[], None]
_SETTLED = 1e-5
_CONVEX_STEPS, _SPECTRAL_STEPS, _OTHER_STEPS = 30, 20, 5


def lbfgs(
    objective: Objective, vector: np.ndarray, iterations: int, step: Step = lambda: None
) -> tuple[np.ndarray, list[float]]:
    """All the weights at once."""
    return _descend(objective, vector, objective.free, iterations, step)


def alternating(
    objective: Objective, vector: np.ndarray, iterations: int, step: Step = lambda: None
) -> tuple[np.ndarray, list[float]]:
    """The paper's algorithms: one mode at a time, the others fixed, then the output layer.

    For logistic regression each part is convex, and is solved (Algorithm 1). A network takes a few
    steps on each (Algorithm 2). Steps follow a line search, so the loss never rises.
    """
    modes = [0, 1, 2, *range(6, len(objective.shapes))]
    parts = [(mode, 3) for mode in modes] + [(4, 5)]  # The biases move with each factor.
    losses: list[float] = []
    for _ in range(iterations):
        loss = np.inf
        for part in parts:
            moving = objective.free & np.isin(objective.block, part)
            if (objective.free & (objective.block == part[0])).any():
                steps = _SPECTRAL_STEPS if part[0] == 0 else _OTHER_STEPS
                convex = objective.activation == "identity"
                vector, found = _descend(
                    objective, vector, moving, _CONVEX_STEPS if convex else steps
                )
                loss = found[-1]
        losses.append(loss)
        step()
        if len(losses) > 1 and losses[-2] - loss <= _SETTLED * loss:
            break
    return vector, losses


def _descend(
    objective: Objective,
    vector: np.ndarray,
    moving: np.ndarray,
    iterations: int,
    step: Step = lambda: None,
) -> tuple[np.ndarray, list[float]]:
    where, losses = np.flatnonzero(moving), []

    def placed(values: np.ndarray) -> np.ndarray:
        whole = vector.copy()
        whole[where] = values
        return whole

    def evaluate(values: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = objective(placed(values))
        return loss, gradient[where]

    def record(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        losses.append(float(intermediate_result.fun))
        step()

    options = {"maxiter": iterations, "maxls": 10, "ftol": 1e-7, "gtol": 1e-7}
    result = scipy.optimize.minimize(
        evaluate, vector[where], method="L-BFGS-B", jac=True, callback=record, options=options
    )
    return placed(result.x), losses or [objective(placed(result.x))[0]]


SOLVERS = {"lbfgs": lbfgs, "alternating": alternating}
