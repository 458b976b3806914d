"""Activations and softmax on vectors."""

import numpy as np

from hsiscale.kernels.jit import inlined, part
from hsiscale.kernels.simd import (
    LANES,
    Vector,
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

ACTIVATIONS = ("identity", "relu", "sigmoid")  # A kernel knows each by its index.
_RELU = ACTIVATIONS.index("relu")
_SIGMOID = ACTIVATIONS.index("sigmoid")

PADDING_LOGIT = -1e30  # For a lane that holds no class, which then never wins.

_EXP_FLOOR = -40.0
_LOG2_E = 1.4426950408889634
_ROUNDER = 1.5 * 2**23  # A float32 this large has no fraction, so adding it rounds.
# The Taylor series of 2 ** f, whose k-th coefficient is ln(2) ** k / k!.
_TAYLOR_1 = 6.9314718e-1
_TAYLOR_2 = 2.4022651e-1
_TAYLOR_3 = 5.5504109e-2
_TAYLOR_4 = 9.6181291e-3
_TAYLOR_5 = 1.3333558e-3


@part
def exp(x: Vector) -> Vector:
    """e ** x to a relative 5e-6, for x up to 40. It stops falling at -40.

    The floor keeps denormal numbers, which are slow, out of all that follows.
    """
    floor = splat(_EXP_FLOOR)
    exponent = if_less(x, floor, floor, x) * splat(_LOG2_E)
    whole = (exponent + splat(_ROUNDER)) - splat(_ROUNDER)
    fraction = exponent - whole
    series = fma(fraction, splat(_TAYLOR_5), splat(_TAYLOR_4))
    series = fma(fraction, series, splat(_TAYLOR_3))
    series = fma(fraction, series, splat(_TAYLOR_2))
    series = fma(fraction, series, splat(_TAYLOR_1))
    return fma(fraction, series, splat(1.0)) * power_of_two(whole)


@part
def activate(z: Vector, activation: int) -> Vector:
    """The units' outputs, from their weighted sums."""
    if activation == _RELU:
        return if_less(z, splat(0.0), splat(0.0), z)
    if activation == _SIGMOID:
        floor = splat(_EXP_FLOOR)  # Once negated, it is the most that `exp` takes.
        negated = splat(0.0) - if_less(z, floor, floor, z)
        return splat(1.0) / (splat(1.0) + exp(negated))
    return z


@part
def derivative(output: Vector, activation: int) -> Vector:
    """The activation's derivative, from its output."""
    if activation == _RELU:
        return if_less(splat(0.0), output, splat(1.0), splat(0.0))
    if activation == _SIGMOID:
        return output * (splat(1.0) - output)
    return splat(1.0)


@inlined
def largest(values: np.ndarray, at: int, width: int) -> float:
    """The maximum of values[at : at + width]. Here and below, the width is whole vectors."""
    top = load(values, at)
    for lane in range(LANES, width, LANES):
        other = load(values, at + lane)
        top = if_less(top, other, other, top)
    return lane_max(top)


@inlined
def total(values: np.ndarray, at: int, width: int) -> float:
    """The sum of values[at : at + width]."""
    sums = load(values, at)
    for lane in range(LANES, width, LANES):
        sums = sums + load(values, at + lane)
    return lane_sum(sums)


@inlined
def argmax(values: np.ndarray, at: int, width: int) -> int:
    """The index of the first maximum in values[at : at + width], or -1 if they are NaN."""
    top = splat(largest(values, at, width))
    for lane in range(0, width, LANES):
        found = first_equal(load(values, at + lane), top)
        if found < LANES:
            return lane + found
    return -1


@part
def softmax(values: np.ndarray, at: int, width: int) -> tuple[float, float]:
    """Turn the logits in values[at : at + width] into probabilities, in place.

    Returns the largest logit and the sum of exp(logit - largest), from which the loss follows.
    """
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
