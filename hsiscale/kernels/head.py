"""From the units' filtered terms to logits, and in training back again, for a batch."""

from typing import NamedTuple

import numpy as np

from hsiscale.kernels.activation import activate, derivative, softmax
from hsiscale.kernels.jit import FALSE, TRUE, part
from hsiscale.kernels.packed_weights import Gradient, Layers
from hsiscale.kernels.product import Left, Result, Right, Shape, product
from hsiscale.kernels.simd import (
    LANES,
    aligned,
    fma,
    if_equal,
    lane_sum,
    load,
    one_hot,
    splat,
    split,
    store,
)
from hsiscale.kernels.span import Span

BATCH = 48  # The most pixels that go through the head together.


class HeadScratch(NamedTuple):
    """The working memory of a batch in training.

    hidden, term_error: (BATCH, terms), after the filter across
    unit_error: (BATCH, units), after the activation
    logits: (BATCH, classes), which their errors then replace
    output_transposed: (classes, units), from `Layers.output`
    """

    hidden: np.ndarray
    term_error: np.ndarray
    unit_error: np.ndarray
    logits: np.ndarray
    output_transposed: np.ndarray


def head_scratch(terms: int, units: int, classes: int) -> HeadScratch:
    sizes = [BATCH * terms, BATCH * terms, BATCH * units, BATCH * classes, classes * units]
    return HeadScratch(*split(aligned(sum(sizes)), sizes))


@part
def transpose_output(net: Layers, scratch: HeadScratch) -> None:
    """Fill `scratch.output_transposed`, which `backpropagate` needs."""
    units = len(net.bias)
    classes = len(net.output_bias)
    for unit in range(units):
        for index in range(classes):
            value = net.output[np.uintp(unit * classes + index)]
            scratch.output_transposed[np.uintp(index * units + unit)] = value


@part
def to_logits(net: Layers, hidden: np.ndarray, count: int, logits: np.ndarray) -> None:
    """Add up each unit's terms, activate it, and apply the output layer.

    hidden: (count, terms); the units' outputs overwrite the start of each row
    logits: (count, classes)
    """
    terms = net.terms
    units = len(net.bias)
    classes = len(net.output_bias)
    for unit in range(0, units, LANES):
        bias = load(net.bias, unit)
        term = unit + units  # The same units' next terms, if the rank is above 1.
        while term < terms:
            for x in range(count):
                at = x * terms
                store(hidden, at + unit, load(hidden, at + unit) + load(hidden, at + term))
            term += units
        for x in range(count):
            at = x * terms + unit
            store(hidden, at, activate(bias + load(hidden, at), net.activation))
    for x in range(count):
        for lane in range(0, classes, LANES):
            store(logits, x * classes + lane, load(net.output_bias, lane))
    product(
        Left(hidden, start=0, row_step=terms, depth_step=1),
        Right(net.output, start=0, row_step=classes),
        Result(logits, start=0, row_step=classes),
        Shape(rows=count, depth=units, width=classes),
        add=TRUE,
    )


@part
def log_loss(
    logits: np.ndarray,
    classes: int,
    true_classes: np.ndarray,
    weights: np.ndarray,
    fractions: np.ndarray,
    labels: Span,
) -> float:
    """Return the labels' loss, and replace their logits with weight × (probability - truth).

    fractions: (labels, classes), each class's share of a label. If it is empty, the true class
        has all of it.
    """
    loss = 0.0
    for i in range(labels.stop - labels.start):
        weight = weights[labels.start + i]
        true_class = true_classes[labels.start + i]
        first_share = (labels.start + i) * classes
        true_logit = logits[i * classes + true_class]
        if len(fractions):
            mean = splat(0.0)
            for lane in range(0, classes, LANES):
                mean = fma(
                    load(fractions, first_share + lane), load(logits, i * classes + lane), mean
                )
            true_logit = lane_sum(mean)
        top, total = softmax(logits, i * classes, classes)
        loss += weight * (np.log(np.float64(total)) + (top - true_logit))
        for lane in range(0, classes, LANES):
            if len(fractions):
                truth = load(fractions, first_share + lane)
            else:
                truth = one_hot(true_class - lane)
            error = (load(logits, i * classes + lane) - truth) * splat(weight)
            store(logits, i * classes + lane, error)
    return loss


@part
def squared_loss(
    outputs: np.ndarray, width: int, weights: np.ndarray, values: np.ndarray, labels: Span
) -> float:
    """Return half the labels' squared error, and replace their outputs with weight × error.

    values: (labels, width), with NaN where a quantity was not measured, and in the padding
    """
    squares = splat(0.0)
    for i in range(labels.stop - labels.start):
        weight = splat(weights[labels.start + i])
        for lane in range(0, width, LANES):
            truth = load(values, (labels.start + i) * width + lane)
            error = if_equal(truth, truth, load(outputs, i * width + lane) - truth, splat(0.0))
            squares = fma(error * weight, error, squares)
            store(outputs, i * width + lane, error * weight)
    return 0.5 * lane_sum(squares)


@part
def backpropagate(net: Layers, count: int, scratch: HeadScratch, out: Gradient) -> None:
    """Go from the errors that a loss left in `scratch.logits` back to `scratch.term_error`.

    On the way, add to the gradients of the biases and the output layer.
    """
    hidden = scratch.hidden
    logits = scratch.logits
    terms = net.terms
    units = len(net.bias)
    classes = len(net.output_bias)
    for i in range(count):
        for lane in range(0, classes, LANES):
            error = load(logits, i * classes + lane)
            store(out.output_bias, lane, load(out.output_bias, lane) + error)
    product(  # out.output += hidden.T @ logit errors
        Left(hidden, start=0, row_step=1, depth_step=terms),
        Right(logits, start=0, row_step=classes),
        Result(out.output, start=0, row_step=classes),
        Shape(rows=units, depth=count, width=classes),
        add=TRUE,
    )
    product(  # unit_error = logit errors @ output.T
        Left(logits, start=0, row_step=classes, depth_step=1),
        Right(scratch.output_transposed, start=0, row_step=units),
        Result(scratch.unit_error, start=0, row_step=units),
        Shape(rows=count, depth=classes, width=units),
        add=FALSE,
    )

    # Back through the activation. A unit's bias and all of its terms have the same error.
    for unit in range(0, units, LANES):
        bias_error = load(out.bias, unit)
        for i in range(count):
            slope = derivative(load(hidden, i * terms + unit), net.activation)
            error = load(scratch.unit_error, i * units + unit) * slope
            bias_error = bias_error + error
            term = unit
            while term < terms:
                store(scratch.term_error, i * terms + term, error)
                term += units
        store(out.bias, unit, bias_error)
