"""The distance from each pixel to the nearest of a few prototypes."""

import numpy as np

from hsiscale.kernels.activation import PADDING_LOGIT, largest
from hsiscale.kernels.head import BATCH
from hsiscale.kernels.jit import TRUE, kernel
from hsiscale.kernels.product import Left, Result, Right, Shape, product
from hsiscale.kernels.simd import LANES, aligned, fma, lane_sum, load, pad, padded, splat, store


def nearest_distances(points: np.ndarray, prototypes: np.ndarray) -> np.ndarray:
    """(points,) float32. points: (points, depth), in whole vectors; prototypes: (count, ≤ depth)

    Since |x - p|² = |x|² - (2 x·p - |p|²), the nearest prototype wins one matrix product.
    """
    count = padded(len(prototypes))
    doubled = pad(2 * prototypes.T, points.shape[1], count)
    offsets = pad(-(prototypes**2).sum(axis=1), count, fill=PADDING_LOGIT)
    squares = np.empty(len(points), np.float32)
    _nearest_squares(points.ravel(), doubled.ravel(), offsets, aligned(BATCH * count), squares)
    return np.sqrt(np.maximum(squares, 0))


@kernel
def _nearest_squares(
    points: np.ndarray,
    doubled: np.ndarray,
    offsets: np.ndarray,
    scores: np.ndarray,
    out: np.ndarray,
) -> None:
    count = len(offsets)
    depth = len(doubled) // count
    for first in range(0, len(out), BATCH):
        rows = min(BATCH, len(out) - first)
        for row in range(rows):
            for lane in range(0, count, LANES):
                store(scores, row * count + lane, load(offsets, lane))
        product(
            Left(points, start=first * depth, row_step=depth, depth_step=1),
            Right(doubled, start=0, row_step=count),
            Result(scores, start=0, row_step=count),
            Shape(rows, depth, width=count),
            add=TRUE,
        )
        for row in range(rows):
            squares = splat(0.0)
            for lane in range(0, depth, LANES):
                values = load(points, (first + row) * depth + lane)
                squares = fma(values, values, squares)
            out[first + row] = lane_sum(squares) - largest(scores, row * count, count)
