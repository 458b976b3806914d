"""The 1-D filters of rank-1 units, shared by prediction and training.

A filter's `factor` is `Layers.down` or `Layers.across`, and its `source` is (pixels, terms). A
window is given by its `taps`: the index of the source's pixel under each weight. Where it meets
the border or nodata, it repeats the last valid pixel on the way from its centre, so no result
depends on anything outside it. A window is *whole* if it repeats none. For example, the taps round
pixel 5 are 3 4 5 6 7 if it is whole, and 3 4 5 5 7 if pixel 6 is nodata.
"""

from typing import NamedTuple

import numpy as np

from hsiscale.kernels.jit import part
from hsiscale.kernels.packed_weights import Layers
from hsiscale.kernels.simd import LANES, Vector, fma, load, prefetch, splat, store

# Pixels that share each load, and hide each other's latency. The loops below are unrolled by hand
# to match, with one sum for each.
TOGETHER = 4


class Ring(NamedTuple):
    """Pixels that lie one after another in a source, where the first follows the last again.

    start: the element of the source at which the ring begins
    size: how many pixels it holds
    first: which of them lies under the first tap of the first window
    """

    start: int
    size: int
    first: int


class Destination(NamedTuple):
    """Where results go: the i-th begins at values[start + i * step]."""

    values: np.ndarray
    start: int
    step: int


class FilterErrors(NamedTuple):
    """The sums to which a filter's backward pass adds: the loss's gradients for its two inputs.

    source: (pixels, terms)
    factor: (window, terms)
    """

    source: np.ndarray
    factor: np.ndarray


@part
def slide(
    net: Layers, factor: np.ndarray, source: np.ndarray, ring: Ring, out: Destination, ahead: int
) -> None:
    """Filter TOGETHER neighbours whose windows are whole, loading each pixel just once.

    What lies `ahead` elements further on in the source is prefetched meanwhile.
    """
    terms = net.terms
    half = net.window // 2
    length = ring.size * terms
    end = ring.start + length
    for lane in range(net.unfiltered, terms, LANES):
        reach = net.reach[np.uintp(lane) // np.uintp(LANES)]
        at = ring.start + (ring.first + half - reach) * terms + lane
        sum0 = sum1 = sum2 = sum3 = splat(0.0)
        pixel0, at = _read_ring(source, at, end, length, terms, ahead)
        pixel1, at = _read_ring(source, at, end, length, terms, ahead)
        pixel2, at = _read_ring(source, at, end, length, terms, ahead)
        for tap in range(half - reach, half + reach + 1):
            pixel3, at = _read_ring(source, at, end, length, terms, ahead)
            weight = load(factor, tap * terms + lane)
            sum0 = fma(weight, pixel0, sum0)
            sum1 = fma(weight, pixel1, sum1)
            sum2 = fma(weight, pixel2, sum2)
            sum3 = fma(weight, pixel3, sum3)
            pixel0, pixel1, pixel2 = pixel1, pixel2, pixel3
        store(out.values, out.start + lane, sum0)
        store(out.values, out.start + out.step + lane, sum1)
        store(out.values, out.start + 2 * out.step + lane, sum2)
        store(out.values, out.start + 3 * out.step + lane, sum3)


@part
def _read_ring(
    source: np.ndarray, at: int, end: int, length: int, step: int, ahead: int
) -> tuple[Vector, int]:
    """The vector at an element of a ring of `length` elements, and where the next one lies."""
    at = at - length if at >= end else at
    prefetch(source, at + ahead)
    return load(source, at), at + step


@part
def filter_run(
    net: Layers,
    factor: np.ndarray,
    source: np.ndarray,
    taps: np.ndarray,
    count: int,
    step: int,
    out: np.ndarray,
) -> None:
    """Filter a run of `count` windows, each of which lies `step` elements on from the last.

    taps: (window,), those of the first window
    out: (count, terms)
    """
    terms = net.terms
    half = net.window // 2
    x = 0

    # Whole windows that lie one pixel apart can share their loads.
    slides = step == terms and count >= TOGETHER
    if slides:
        for tap in range(1, net.window):
            slides &= taps[np.uintp(tap)] == taps[np.uintp(tap - 1)] + 1
    while slides and x + TOGETHER <= count:
        # This ring is longer than the windows, so it never wraps.
        ring = Ring(start=(taps[0] + x) * terms, size=net.window + TOGETHER, first=0)
        to = Destination(out, start=x * terms, step=terms)
        slide(net, factor, source, ring, to, ahead=TOGETHER * terms)
        x += TOGETHER

    # Other windows share just their weights.
    while x + TOGETHER <= count:
        for lane in range(net.unfiltered, terms, LANES):
            reach = net.reach[np.uintp(lane) // np.uintp(LANES)]
            sum0 = sum1 = sum2 = sum3 = splat(0.0)
            for tap in range(half - reach, half + reach + 1):
                weight = load(factor, tap * terms + lane)
                at = taps[np.uintp(tap)] * terms + x * step + lane
                sum0 = fma(weight, load(source, at), sum0)
                sum1 = fma(weight, load(source, at + step), sum1)
                sum2 = fma(weight, load(source, at + 2 * step), sum2)
                sum3 = fma(weight, load(source, at + 3 * step), sum3)
            at = x * terms + lane
            store(out, at, sum0)
            store(out, at + terms, sum1)
            store(out, at + 2 * terms, sum2)
            store(out, at + 3 * terms, sum3)
        x += TOGETHER

    # The last few go one at a time.
    while x < count:
        for lane in range(net.unfiltered, terms, LANES):
            reach = net.reach[np.uintp(lane) // np.uintp(LANES)]
            total = splat(0.0)
            for tap in range(half - reach, half + reach + 1):
                at = taps[np.uintp(tap)] * terms + x * step + lane
                total = fma(load(factor, tap * terms + lane), load(source, at), total)
            store(out, x * terms + lane, total)
        x += 1


@part
def filter_run_backward(
    net: Layers,
    factor: np.ndarray,
    source: np.ndarray,
    taps: np.ndarray,
    count: int,
    out_error: np.ndarray,
    errors: FilterErrors,
) -> None:
    """Add to `errors` the backward pass of `filter_run`, for windows that lie one pixel apart.

    out_error: (count, terms), the loss's gradient for the filter's output
    """
    source_error = errors.source
    terms = net.terms
    half = net.window // 2
    for lane in range(0, terms, LANES):
        reach = net.reach[np.uintp(lane) // np.uintp(LANES)]
        for tap in range(half - reach, half + reach + 1):
            weight_at = tap * terms + lane
            first_at = taps[np.uintp(tap)] * terms + lane
            weight = load(factor, weight_at)
            weight_error = load(errors.factor, weight_at)
            for offset in range(0, count * terms, terms):
                error = load(out_error, offset + lane)
                at = first_at + offset
                weight_error = fma(load(source, at), error, weight_error)
                store(source_error, at, fma(weight, error, load(source_error, at)))
            store(errors.factor, weight_at, weight_error)
