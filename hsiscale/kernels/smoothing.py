"""Edge-preserving smoothing of probabilities: a bilateral filter, down and then across."""

from typing import Any

import numpy as np

from hsiscale.kernels.activation import argmax, exp
from hsiscale.kernels.forward import GUIDES, Canvas
from hsiscale.kernels.jit import kernel, part
from hsiscale.kernels.simd import LANES, aligned, fma, lane_sum, load, padded, splat, store


def smooth(canvas: Canvas, radius: int, keep_scores: bool) -> Canvas:
    """Smooth all but a margin of `radius` pixels, and return that inner part.

    A neighbour d pixels away weighs exp(-(1.5 d / radius)² / 2 - |difference of guides|²). Nodata
    must have scores of 0 and finite guides, and the guides a vector of spare columns.
    """
    height, width, classes = canvas.scores.shape
    inner = canvas.classes[radius : height - radius, radius : width - radius].copy()
    scores = aligned(*inner.shape, classes) if keep_scores else aligned(0, 0, classes)
    out = Canvas(inner, scores, aligned(0, 0, 0))
    falloff = -0.5 * (1.5 * np.arange(radius + 1) / radius).astype(np.float32) ** 2
    # A ring of rows for the pass down, and one more row for the pass across.
    weights = aligned(radius + 2, 2 * radius + 1, padded(width) + LANES)
    weights[:, radius] = 1
    _smooth(canvas, falloff, weights, aligned(2, width * classes), out)
    return out


@part
def _weigh(guides: np.ndarray, y: int, down: bool, falloff: np.ndarray, out: np.ndarray) -> None:
    """Weights between row y's pixels and those below them, or to their right.

    Each serves both of its pixels. out: (rows, taps, columns)
    """
    (_, height, pitch), (rows, taps, line), radius = guides.shape, out.shape, len(falloff) - 1
    for d in range(1, radius + 1):
        own, other = (y % (rows - 1), (y + d) % (rows - 1)) if down else (rows - 1, rows - 1)
        forth = (own * taps + radius + d) * line
        back = (other * taps + radius - d) * line + (0 if down else d)
        for x in range(0, pitch - LANES - (0 if down else radius), LANES):
            distance = splat(0.0)
            for g in range(GUIDES):
                at = (g * height + y) * pitch + x
                difference = load(guides, at + (d * pitch if down else d)) - load(guides, at)
                distance = fma(difference, difference, distance)
            weight = exp(splat(falloff[d]) - distance)
            store(out, forth + x, weight)
            store(out, back + x, weight)


@part
def _blend(scores: np.ndarray, run: Any, width: int, weights: np.ndarray, out: np.ndarray) -> None:
    """Weighted sums for a run of pixels, four at a time, which hide each other's latency.

    run: (first pixel, last, the element where pixel 0's first neighbour lies, step to the next)
    """
    first, last, start, step = run
    for p in range(first, last, 4):
        q, r, s = min(p + 1, last - 1), min(p + 2, last - 1), min(p + 3, last - 1)
        for lane in range(0, width, LANES):
            a = b = c = d = splat(0.0)
            for tap in range(len(weights)):
                own, at = weights[tap], start + tap * step + lane
                a = fma(splat(own[np.uintp(p)]), load(scores, at + p * width), a)
                b = fma(splat(own[np.uintp(q)]), load(scores, at + q * width), b)
                c = fma(splat(own[np.uintp(r)]), load(scores, at + r * width), c)
                d = fma(splat(own[np.uintp(s)]), load(scores, at + s * width), d)
            store(out, p * width + lane, a)
            store(out, q * width + lane, b)
            store(out, r * width + lane, c)
            store(out, s * width + lane, d)


@part
def _normalise(sums: np.ndarray, at: int, width: int, valid: bool) -> None:
    mass = splat(0.0)
    for lane in range(at, at + width, LANES):
        mass = mass + load(sums, lane)
    scale = splat(np.float32(1.0) / lane_sum(mass) if valid else np.float32(0.0))
    for lane in range(at, at + width, LANES):
        store(sums, lane, load(sums, lane) * scale)


@kernel
def _smooth(
    canvas: Canvas, falloff: np.ndarray, weights: np.ndarray, sums: np.ndarray, out: Canvas
) -> None:
    height, width, classes = canvas.scores.shape
    radius, line, columns, pixels = len(falloff) - 1, width * classes, sums[0], sums[1]
    for y in range(height - radius):
        _weigh(canvas.guides, y, np.bool_(1), falloff, weights)
        if y < radius:
            continue
        run: Any = (np.intp(0), width, (y - radius) * line, line)
        _blend(canvas.scores, run, classes, weights[y % (radius + 1)], columns)
        for x in range(width):
            _normalise(columns, x * classes, classes, canvas.classes[y, x] >= 0)
        _weigh(canvas.guides, y, np.bool_(0), falloff, weights)
        run = (radius, width - radius, -radius * classes, classes)
        _blend(columns, run, classes, weights[-1], pixels)
        for x in range(width - 2 * radius):
            if out.classes[y - radius, x] >= 0:
                at = (x + radius) * classes
                _normalise(pixels, at, classes, np.bool_(1))
                out.classes[y - radius, x] = argmax(pixels, at, classes)
                if out.scores.size:
                    to = ((y - radius) * out.scores.shape[1] + x) * classes
                    for lane in range(0, classes, LANES):
                        store(out.scores, to + lane, load(pixels, at + lane))
