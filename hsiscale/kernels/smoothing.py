"""Edge-preserving smoothing of probabilities: a bilateral filter, down and then across."""

from typing import NamedTuple

import numpy as np

from hsiscale.kernels.activation import argmax, exp, total
from hsiscale.kernels.forward import GUIDES, Scores
from hsiscale.kernels.jit import FALSE, TRUE, kernel, part
from hsiscale.kernels.simd import (
    LANES,
    aligned,
    fma,
    if_less,
    load,
    padded,
    prefetch,
    splat,
    store,
)

PRIOR_FLOOR = 0.02  # Part of the model format: the chance that neighbours give any class.
SHARP_PRIOR_POWER = 4  # Of their average; `_smooth` squares it twice.
_SIGMAS_IN_RADIUS = 1.5  # The Gaussian over distance is cut off this many deviations out.
_FAR = 100.0  # A squared distance at which a neighbour weighs as little as it can.
_TOGETHER = 4  # Pixels that hide each other's latency. `_blend` is unrolled by hand to match.


class _SmoothingScratch(NamedTuple):
    """The working memory of the filter.

    weights: (radius + 2, 2 * radius + 1, columns or more), the weight of each tap at each pixel.
        All but the last row are a ring for the pass down, with row y at y % (radius + 1). The last
        is for the pass across.
    after_down, after_across: (columns, classes), one row of scores after each pass
    """

    weights: np.ndarray
    after_down: np.ndarray
    after_across: np.ndarray


class _Run(NamedTuple):
    """Some pixels of a row, and where their neighbours' scores lie.

    start, stop: the pixels
    first_tap: the element at which the first tap of the row's pixel 0 lies, or would lie
    tap_step: from one tap to the next
    """

    start: int
    stop: int
    first_tap: int
    tap_step: int


def smooth(
    canvas: Scores, radius: int, keep_scores: bool, as_prior: bool = False, sharp: bool = False
) -> Scores:
    """Smooth all but a margin of `radius` pixels, and return that inner part.

    A neighbour d pixels away weighs exp(-(1.5 d / radius)² / 2 - |difference of guides|²). Nodata
    must have scores of 0, and the guides a vector of spare columns.

    The filtered scores replace a pixel's own. If `as_prior`, they only weigh them instead, as
    own × (filtered + PRIOR_FLOOR)², so that a confident pixel of a thin feature keeps its class.

    If `sharp`, both of those squares are fourth powers. Neighbours like the pixel then count for
    more, and those across an edge for next to nothing.
    """
    height, width, classes = canvas.scores.shape
    inner = canvas.classes[radius : height - radius, radius : width - radius].copy()
    scores = aligned(*inner.shape, classes) if keep_scores else aligned(0, 0, classes)
    out = Scores(classes=inner, scores=scores, guides=aligned(0, 0, 0))
    sigmas = (_SIGMAS_IN_RADIUS * np.arange(radius + 1) / radius).astype(np.float32)
    falloff = -0.5 * sigmas**2
    weights = aligned(radius + 2, 2 * radius + 1, padded(width) + LANES)
    weights[:, radius] = 1  # The centre tap.
    after_down, after_across = aligned(2, width * classes)
    _smooth(
        canvas, falloff, _SmoothingScratch(weights, after_down, after_across), as_prior, sharp, out
    )
    return out


@kernel
def _smooth(
    canvas: Scores,
    falloff: np.ndarray,
    scratch: _SmoothingScratch,
    as_prior: bool,
    sharp: bool,
    out: Scores,
) -> None:
    """Fill `out`, a row at a time. falloff: (radius + 1,), the log of each distance's weight"""
    height, width, classes = canvas.scores.shape
    radius = len(falloff) - 1
    row_step = width * classes
    weights = scratch.weights
    for y in range(height - radius):
        _weigh(canvas.guides, y, falloff, weights, sharp, down=TRUE)
        if y < radius:
            continue
        run = _Run(start=0, stop=width, first_tap=(y - radius) * row_step, tap_step=row_step)
        _blend(canvas.scores, run, classes, weights[y % (radius + 1)], scratch.after_down)
        for x in range(width):
            _normalise(scratch.after_down, x * classes, classes, valid=canvas.classes[y, x] >= 0)

        _weigh(canvas.guides, y, falloff, weights, sharp, down=FALSE)
        run = _Run(start=radius, stop=width - radius, first_tap=-radius * classes, tap_step=classes)
        _blend(scratch.after_down, run, classes, weights[-1], scratch.after_across)
        for x in range(width - 2 * radius):
            if out.classes[y - radius, x] >= 0:
                at = (x + radius) * classes
                if as_prior or out.scores.size:
                    _normalise(scratch.after_across, at, classes, valid=TRUE)
                if as_prior:
                    for lane in range(0, classes, LANES):
                        prior = load(scratch.after_across, at + lane) + splat(PRIOR_FLOOR)
                        if sharp:
                            prior = prior * prior
                        unsmoothed = load(canvas.scores, y * row_step + at + lane)
                        store(scratch.after_across, at + lane, unsmoothed * prior * prior)
                    _normalise(scratch.after_across, at, classes, valid=TRUE)
                out.classes[y - radius, x] = argmax(scratch.after_across, at, classes)
                if out.scores.size:
                    to = ((y - radius) * out.scores.shape[1] + x) * classes
                    for lane in range(0, classes, LANES):
                        store(out.scores, to + lane, load(scratch.after_across, at + lane))


@part
def _weigh(
    guides: np.ndarray, y: int, falloff: np.ndarray, weights: np.ndarray, sharp: bool, down: bool
) -> None:
    """Compute the weights between row y's pixels and those below them, or else to their right.

    Two pixels weigh each other alike, so each weight is stored twice: as tap +d of the pixel, and
    as tap -d of its neighbour.
    """
    _, height, guide_pitch = guides.shape
    rows, taps, weight_pitch = weights.shape
    radius = len(falloff) - 1
    ring_size = across_row = rows - 1
    for d in range(1, radius + 1):
        if down:
            own_start = (y % ring_size * taps + radius + d) * weight_pitch
            neighbour_start = ((y + d) % ring_size * taps + radius - d) * weight_pitch
            to_neighbour = d * guide_pitch
            width = guide_pitch - LANES
        else:
            own_start = (across_row * taps + radius + d) * weight_pitch
            neighbour_start = (across_row * taps + radius - d) * weight_pitch + d
            to_neighbour = d
            width = guide_pitch - LANES - radius
        for x in range(0, width, LANES):
            squared_distance = splat(0.0)
            for guide in range(GUIDES):
                at = (guide * height + y) * guide_pitch + x
                difference = load(guides, at + to_neighbour) - load(guides, at)
                squared_distance = fma(difference, difference, squared_distance)
            if sharp:
                squared_distance = squared_distance * squared_distance
            far = splat(_FAR)  # It stands in for NaN too.
            weight = exp(splat(falloff[d]) - if_less(squared_distance, far, squared_distance, far))
            store(weights, own_start + x, weight)
            store(weights, neighbour_start + x, weight)


@part
def _blend(
    scores: np.ndarray, run: _Run, classes: int, weights: np.ndarray, out: np.ndarray
) -> None:
    """Sum the weighted scores of each pixel's neighbours.

    weights: (taps, columns)
    out: (columns, classes)
    """
    last = run.stop - 1
    for x0 in range(run.start, run.stop, _TOGETHER):
        # At the end of the run, the last pixel is computed more than once.
        x1 = min(x0 + 1, last)
        x2 = min(x0 + 2, last)
        x3 = min(x0 + 3, last)
        for lane in range(0, classes, LANES):
            sum0 = sum1 = sum2 = sum3 = splat(0.0)
            # A tap beyond the last: in the pass down, that is the next row to arrive from memory.
            coming = run.first_tap + len(weights) * run.tap_step + x0 * classes + _TOGETHER * lane
            for line in range(_TOGETHER):
                prefetch(scores, coming + line * LANES)
            for tap in range(len(weights)):
                weight = weights[tap]
                at = run.first_tap + tap * run.tap_step + lane
                sum0 = fma(splat(weight[np.uintp(x0)]), load(scores, at + x0 * classes), sum0)
                sum1 = fma(splat(weight[np.uintp(x1)]), load(scores, at + x1 * classes), sum1)
                sum2 = fma(splat(weight[np.uintp(x2)]), load(scores, at + x2 * classes), sum2)
                sum3 = fma(splat(weight[np.uintp(x3)]), load(scores, at + x3 * classes), sum3)
            store(out, x0 * classes + lane, sum0)
            store(out, x1 * classes + lane, sum1)
            store(out, x2 * classes + lane, sum2)
            store(out, x3 * classes + lane, sum3)


@part
def _normalise(sums: np.ndarray, at: int, classes: int, valid: bool) -> None:
    """Scale one pixel's sums so that they add up to 1, or to 0 if it is nodata."""
    scale = splat(np.float32(1.0) / total(sums, at, classes) if valid else np.float32(0.0))
    for lane in range(at, at + classes, LANES):
        store(sums, lane, load(sums, lane) * scale)
