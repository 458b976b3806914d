"""The two 1-D filters of a rank-1 unit, shared by prediction and training.

A window is a run of indices into a buffer of pixels. Where it meets the border or nodata, it
repeats the last valid pixel before it, so no result depends on anything outside the window.
"""

import numpy as np

from hsiscale.kernels.activation import activate
from hsiscale.kernels.jit import part
from hsiscale.kernels.layers import Layers
from hsiscale.kernels.simd import LANES, fma, load, splat, store


@part
def filter_down(
    net: Layers, pixels: np.ndarray, taps: np.ndarray, at: int, out: np.ndarray, out_at: int
) -> None:
    """One pixel's column sums. pixels: (n, terms); taps[at:]: (window,); out[out_at:]: (terms,)"""
    terms, half = net.terms, net.window // 2
    for lane in range(0, terms, LANES):
        reach = net.reach[np.uintp(lane // LANES)]
        total = splat(0.0)
        for tap in range(half - reach, half + reach + 1):
            value = load(pixels, taps[np.uintp(at + tap)] * terms + lane)
            total = fma(load(net.down, tap * terms + lane), value, total)
        store(out, out_at + lane, total)


@part
def filter_across(
    net: Layers, columns: np.ndarray, taps: np.ndarray, at: int, out: np.ndarray, out_at: int
) -> None:
    """One pixel's units. columns: (n, terms); taps[at:]: (window,); out[out_at:]: (units,)"""
    terms, units, half = net.terms, len(net.bias), net.window // 2
    for unit in range(0, units, LANES):
        reach = net.reach[np.uintp(unit // LANES)]
        total = load(net.bias, unit)
        for lane in range(unit, terms, units):
            for tap in range(half - reach, half + reach + 1):
                value = load(columns, taps[np.uintp(at + tap)] * terms + lane)
                total = fma(load(net.across, tap * terms + lane), value, total)
        store(out, out_at + unit, activate(total, net.activation))
