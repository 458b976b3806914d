"""Edge-preserving smoothing of probabilities: a bilateral filter, down and then across."""

from typing import Any

import numpy as np

from hsiscale.kernels.activation import argmax, exp
from hsiscale.kernels.forward import GUIDES, Canvas
from hsiscale.kernels.jit import kernel, part
from hsiscale.kernels.simd import LANES, aligned, fma, lane_sum, load, splat, store


def smooth(canvas: Canvas, radius: int, keep_scores: bool) -> Canvas:
    """Smooth all but a margin of `radius` pixels, and return that inner part.

    A neighbour d pixels away weighs exp(-(1.5 d / radius)² / 2 - |difference of guides|²). Nodata
    must have scores of 0 and finite guides, and the guides a vector of spare columns.
    """
    height, width, classes = canvas.scores.shape
    inner = canvas.classes[radius : height - radius, radius : width - radius].copy()
    scores = aligned(*inner.shape, classes) if keep_scores else aligned(0, 0, classes)
    out = Canvas(inner, scores, aligned(0, 0, 0))
    falloff = -0.5 * (1.5 * np.arange(-radius, radius + 1) / radius).astype(np.float32) ** 2
    weights, row = aligned(len(falloff) * LANES), aligned(width * classes)
    _smooth(canvas, falloff, weights, row, aligned(classes), out)
    return out


@part
def _weigh(guides: np.ndarray, at: int, step: int, falloff: np.ndarray, out: np.ndarray) -> None:
    """Weights for 16 pixels from `at`, whose neighbours lie `step` apart. out: (taps, 16)"""
    plane = guides.shape[1] * guides.shape[2]
    for tap in range(len(falloff)):
        other, distance = at + (tap - len(falloff) // 2) * step, splat(0.0)
        for g in range(GUIDES):
            difference = load(guides, g * plane + other) - load(guides, g * plane + at)
            distance = fma(difference, difference, distance)
        store(out, tap * LANES, exp(splat(falloff[tap]) - distance))


@part
def _blend(
    scores: np.ndarray, taps: Any, weights: np.ndarray, out: np.ndarray, at: int, width: int
) -> None:
    """A weighted mean of probabilities. taps: (first neighbour, step, count, lane of weights)"""
    first, step, count, pixel = taps
    mass = splat(0.0)
    for lane in range(0, width, LANES):
        total = splat(0.0)
        for tap in range(count):
            weight = splat(weights[np.uintp(tap * LANES + pixel)])
            total = fma(weight, load(scores, first + tap * step + lane), total)
        store(out, at + lane, total)
        mass = mass + total
    scale = splat(np.float32(1.0) / lane_sum(mass))
    for lane in range(at, at + width, LANES):
        store(out, lane, load(out, lane) * scale)


@kernel
def _smooth(
    canvas: Canvas,
    falloff: np.ndarray,
    weights: np.ndarray,
    row: np.ndarray,
    pixel: np.ndarray,
    out: Canvas,
) -> None:
    height, width, classes = canvas.scores.shape
    count, radius, pitch = len(falloff), len(falloff) // 2, canvas.guides.shape[2]
    for y in range(radius, height - radius):
        for x in range(width):
            if x % LANES == 0:
                _weigh(canvas.guides, y * pitch + x, pitch, falloff, weights)
            if canvas.classes[y, x] < 0:
                row[x * classes : (x + 1) * classes] = 0
            else:
                taps = (((y - radius) * width + x) * classes, width * classes, count, x % LANES)
                _blend(canvas.scores, taps, weights, row, x * classes, classes)
        for x in range(width - 2 * radius):
            if x % LANES == 0:
                _weigh(canvas.guides, y * pitch + x + radius, np.intp(1), falloff, weights)
            if out.classes[y - radius, x] >= 0:
                taps = (x * classes, classes, count, x % LANES)
                _blend(row, taps, weights, pixel, np.intp(0), classes)
                out.classes[y - radius, x] = argmax(pixel, np.intp(0), classes)
                if out.scores.size:
                    at = ((y - radius) * out.scores.shape[1] + x) * classes
                    for lane in range(0, classes, LANES):
                        store(out.scores, at + lane, load(pixel, lane))
