"""From the units' filtered terms to logits, for a batch of pixels."""

import numpy as np

from hsiscale.kernels.activation import activate
from hsiscale.kernels.jit import TRUE, part
from hsiscale.kernels.layers import Layers
from hsiscale.kernels.product import Left, Result, Right, Shape, product
from hsiscale.kernels.simd import LANES, load, store

BATCH = 48  # The most pixels that go through the head together.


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
        Right(net.output, start=0),
        Result(logits, start=0, row_step=classes),
        Shape(rows=count, depth=units, width=classes),
        add=TRUE,
    )
