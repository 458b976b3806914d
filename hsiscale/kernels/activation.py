"""Activations and softmax on vectors."""

from typing import Any

import numpy as np

from hsiscale.kernels.jit import inlined, part
from hsiscale.kernels.simd import (
    LANES,
    first_equal,
    fma,
    if_less,
    lane_max,
    lane_sum,
    load,
    power_of_two,
    splat,
    store,
)

ACTIVATIONS = ("identity", "relu", "sigmoid")
_RELU, _SIGMOID = 1, 2
NEVER = -1e30  # The logit of a lane that holds no class.


@part
def exp(x: Any) -> Any:
    """e ** x to a relative 5e-6, for x up to 40. It stops falling at -40.

    The floor keeps denormal numbers, which are slow, out of all that follows.
    """
    y = if_less(x, splat(-40.0), splat(-40.0), x) * splat(1.4426950408889634)
    whole = (y + splat(12582912.0)) - splat(12582912.0)  # Adding 1.5 * 2**23 rounds.
    f = y - whole
    p = fma(f, splat(1.3333558e-3), splat(9.6181291e-3))
    p = fma(f, p, splat(5.5504109e-2))
    p = fma(f, p, splat(2.4022651e-1))
    p = fma(f, p, splat(6.9314718e-1))
    return fma(f, p, splat(1.0)) * power_of_two(whole)


@part
def activate(z: Any, activation: int) -> Any:
    if activation == _RELU:
        return if_less(z, splat(0.0), splat(0.0), z)
    if activation == _SIGMOID:
        falling = splat(0.0) - if_less(z, splat(-40.0), splat(-40.0), z)
        return splat(1.0) / (splat(1.0) + exp(falling))
    return z


@part
def slope(h: Any, activation: int) -> Any:
    """The activation's derivative, from its output."""
    if activation == _RELU:
        return if_less(splat(0.0), h, splat(1.0), splat(0.0))
    if activation == _SIGMOID:
        return h * (splat(1.0) - h)
    return splat(1.0)


@inlined
def largest(values: np.ndarray, at: int, width: int) -> float:
    top = load(values, at)
    for lane in range(LANES, width, LANES):
        other = load(values, at + lane)
        top = if_less(top, other, other, top)
    return lane_max(top)


@inlined
def argmax(values: np.ndarray, at: int, width: int) -> int:
    top = splat(largest(values, at, width))
    for lane in range(0, width, LANES):
        found = first_equal(load(values, at + lane), top)
        if found < LANES:
            return lane + found
    return -1


@part
def softmax(values: np.ndarray, at: int, width: int) -> tuple[float, float]:
    """Logits become probabilities, in place. Returns the largest logit and the sum of exps."""
    top = largest(values, at, width)
    total = splat(0.0)
    for lane in range(at, at + width, LANES):
        power = exp(load(values, lane) - splat(top))
        store(values, lane, power)
        total = total + power
    divisor = lane_sum(total)
    for lane in range(at, at + width, LANES):
        store(values, lane, load(values, lane) * splat(np.float32(1.0) / divisor))
    return top, divisor
