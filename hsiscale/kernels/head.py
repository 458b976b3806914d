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
    for x in range(count):
        for unit in range(0, units, LANES):
            total = load(net.bias, unit) + load(hidden, x * terms + unit)
            lane = unit + units
            while lane < terms:
                total = total + load(hidden, x * terms + lane)
                lane += units
            store(hidden, x * terms + unit, activate(total, net.activation))
        for lane in range(0, width, LANES):
            store(logits, x * width + lane, load(net.output_bias, lane))
    rows, shape = (hidden, zero, terms, np.intp(1)), (count, units, width)
    product(rows, (net.output, zero), (logits, zero, width), shape, np.bool_(1))
