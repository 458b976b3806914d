"""The 1-D filters of rank-1 units, shared by prediction and training.

A window is a row of a table of indices into a buffer of pixels. Where it meets the border or
nodata, it repeats the last valid pixel before it, so no result depends on anything outside it.
"""

from typing import Any

import numpy as np

from hsiscale.kernels.jit import part
from hsiscale.kernels.layers import Layers
from hsiscale.kernels.simd import LANES, fma, load, prefetch, splat, store

TOGETHER = 4  # Pixels that share each load, and hide each other's latency.


@part
def slide(net: Layers, factor: Any, source: Any, path: Any, out: Any, to: Any, ahead: int) -> None:
    """Filter TOGETHER neighbours whose windows are whole, loading each pixel just once.

    path: (start, first, size), for a ring of `size` pixels from element `start` of the source,
    in which the first window begins at pixel `first`. to: (element of `out`, step between results)
    What lies `ahead` elements further on is fetched meanwhile.
    """
    (start, first, size), (at, step), terms, half = path, to, net.terms, net.window // 2
    end, length = start + size * terms, size * terms
    for lane in range(0, terms, LANES):
        reach = net.reach[np.uintp(lane) // np.uintp(LANES)]
        place = start + (first + half - reach) * terms + lane
        a = b = c = d = splat(0.0)
        p, place = _next(source, place, end, length, terms, ahead)
        q, place = _next(source, place, end, length, terms, ahead)
        r, place = _next(source, place, end, length, terms, ahead)
        for tap in range(half - reach, half + reach + 1):
            s, place = _next(source, place, end, length, terms, ahead)
            weight = load(factor, tap * terms + lane)
            a, b, c, d = fma(weight, p, a), fma(weight, q, b), fma(weight, r, c), fma(weight, s, d)
            p, q, r = q, r, s
        store(out, at + lane, a)
        store(out, at + step + lane, b)
        store(out, at + 2 * step + lane, c)
        store(out, at + 3 * step + lane, d)


@part
def _next(source: Any, place: int, end: int, length: int, step: int, ahead: int) -> Any:
    place = place - length if place >= end else place
    prefetch(source, place + ahead)
    return load(source, place), place + step


@part
def filter_run(
    net: Layers,
    factor: np.ndarray,
    source: np.ndarray,
    taps: np.ndarray,
    run: Any,
    out: np.ndarray,
) -> None:
    """Filter a run of (count, step) pixels: each window is `step` floats on from the last.

    factor: (window, terms); source: (pixels, terms); taps: (window,); out: (count, terms)
    """
    count, step = run
    terms, half, x = net.terms, net.window // 2, 0
    whole = step == terms and count >= TOGETHER
    for tap in range(1, net.window if whole else 0):
        whole &= taps[np.uintp(tap)] == taps[np.uintp(tap - 1)] + 1
    while whole and x + TOGETHER <= count:
        path = ((taps[0] + x) * terms, np.intp(0), net.window + TOGETHER)
        slide(net, factor, source, path, out, (x * terms, terms), TOGETHER * terms)
        x += TOGETHER
    while x + TOGETHER <= count:
        for lane in range(0, terms, LANES):
            reach = net.reach[np.uintp(lane) // np.uintp(LANES)]
            a = b = c = d = splat(0.0)
            for tap in range(half - reach, half + reach + 1):
                weight = load(factor, tap * terms + lane)
                at = taps[np.uintp(tap)] * terms + x * step + lane
                a = fma(weight, load(source, at), a)
                b = fma(weight, load(source, at + step), b)
                c = fma(weight, load(source, at + 2 * step), c)
                d = fma(weight, load(source, at + 3 * step), d)
            at = x * terms + lane
            store(out, at, a)
            store(out, at + terms, b)
            store(out, at + 2 * terms, c)
            store(out, at + 3 * terms, d)
        x += TOGETHER
    while x < count:
        for lane in range(0, terms, LANES):
            reach, a = net.reach[np.uintp(lane) // np.uintp(LANES)], splat(0.0)
            for tap in range(half - reach, half + reach + 1):
                at = taps[np.uintp(tap)] * terms + x * step + lane
                a = fma(load(factor, tap * terms + lane), load(source, at), a)
            store(out, x * terms + lane, a)
        x += 1


@part
def unfilter_run(
    net: Layers, factor: np.ndarray, source: np.ndarray, taps: np.ndarray, count: int, errors: Any
) -> None:
    """`filter_run` backwards. errors: that of its output, and sums for its source and factor."""
    error, source_error, factor_error = errors
    terms, half = net.terms, net.window // 2
    for lane in range(0, terms, LANES):
        reach = net.reach[np.uintp(lane) // np.uintp(LANES)]
        for tap in range(half - reach, half + reach + 1):
            own, first = tap * terms + lane, taps[np.uintp(tap)] * terms + lane
            weight, total = load(factor, own), load(factor_error, own)
            for step in range(0, count * terms, terms):
                delta, at = load(error, step + lane), first + step
                total = fma(load(source, at), delta, total)
                store(source_error, at, fma(weight, delta, load(source_error, at)))
            store(factor_error, own, total)
