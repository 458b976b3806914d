"""Halving a raster for its overviews, leaving nodata aside."""

import numpy as np


def halve_classes(pixels: np.ndarray, nodata: float) -> np.ndarray:
    """Return the commonest class of each 2 × 2 square, so that no class is invented."""
    corners = [np.ascontiguousarray(corner) for corner in _corners(pixels)]
    best = corners[0].copy()
    most_votes = np.zeros(best.shape, np.uint8)
    for index, corner in enumerate(corners):
        votes = np.ones(corner.shape, np.uint8)
        for later in corners[index + 1 :]:
            votes += corner == later
        votes *= corner != nodata
        best += (corner - best) * (votes > most_votes)  # Unlike a masked copy, it does not branch.
        np.maximum(most_votes, votes, out=most_votes)
    return best


def halve_values(pixels: np.ndarray, nodata: float) -> np.ndarray:
    """Return the mean of each 2 × 2 square, rounded if the pixels are integers."""
    is_float = pixels.dtype.kind == "f"
    valid = np.isfinite(pixels) if is_float else pixels != nodata
    if valid.all():
        mean = _sum_of_squares(pixels) / 4
    else:
        with np.errstate(invalid="ignore"):  # A square of nodata alone gives 0 / 0, which is NaN.
            mean = _sum_of_squares(np.where(valid, pixels, 0)) / _sum_of_squares(valid)
    if is_float:
        return mean
    return np.nan_to_num(np.rint(mean), nan=nodata).astype(pixels.dtype)


def _sum_of_squares(pixels: np.ndarray) -> np.ndarray:
    """Return the sum over each 2 × 2 square, as float32."""
    first, *others = _corners(pixels)
    total = first.astype(np.float32)
    for corner in others:
        total += corner
    return total


def _corners(pixels: np.ndarray) -> list[np.ndarray]:
    """Return each of the four pixels of every square. An odd last row or column counts twice."""
    _, height, width = pixels.shape
    if height % 2 or width % 2:
        pixels = np.pad(pixels, ((0, 0), (0, height % 2), (0, width % 2)), "edge")
    return [pixels[:, row::2, col::2] for row in (0, 1) for col in (0, 1)]
