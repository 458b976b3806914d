"""From the units' filtered terms to logits, for a batch of pixels."""

import numpy as np

from hsiscale.kernels.activation import activate
from hsiscale.kernels.jit import part
from hsiscale.kernels.layers import Layers
from hsiscale.kernels.product import product
from hsiscale.kernels.simd import LANES, load, store

BATCH = 48


@part
def to_logits(net: Layers, hidden: np.ndarray, count: int, logits: np.ndarray) -> None:
    """hidden: (count, terms), each row of which gets the units' outputs at its start
    logits: (count, classes)"""
    terms, units, width, zero = net.terms, len(net.bias), len(net.output_bias), np.intp(0)
    for unit in range(0, units, LANES):
        bias, lane = load(net.bias, unit), unit + units
        while lane < terms:
            for x in range(count):
                at = x * terms
                store(hidden, at + unit, load(hidden, at + unit) + load(hidden, at + lane))
            lane += units
        for x in range(count):
            at = x * terms + unit
            store(hidden, at, activate(bias + load(hidden, at), net.activation))
    for x in range(count):
        for lane in range(0, width, LANES):
            store(logits, x * width + lane, load(net.output_bias, lane))
    rows, shape = (hidden, zero, terms, np.intp(1)), (count, units, width)
    product(rows, (net.output, zero), (logits, zero, width), shape, np.bool_(1))
