"""Halving a raster without inventing values."""

import numpy as np


def halve(pixels: np.ndarray, nodata: float | None) -> np.ndarray:
    """Each 2 × 2 square's commonest class, or its mean for floats, leaving nodata aside."""
    _, height, width = pixels.shape
    if height % 2 or width % 2:
        pixels = np.pad(pixels, ((0, 0), (0, height % 2), (0, width % 2)), "edge")
    corners = [np.ascontiguousarray(pixels[:, y::2, x::2]) for y in (0, 1) for x in (0, 1)]
    if pixels.dtype.kind == "f":
        valid = np.isfinite(corners) & (np.array(corners) != nodata)
        count = valid.sum(0, dtype=pixels.dtype)
        mean = np.where(valid, corners, 0).sum(0) / np.maximum(count, 1)
        return np.where(count > 0, mean, np.nan if nodata is None else nodata).astype(pixels.dtype)
    best, most = corners[0].copy(), np.zeros(corners[0].shape, np.uint8)
    for index, corner in enumerate(corners):
        votes = np.ones(corner.shape, np.uint8)
        for later in corners[index + 1 :]:
            votes += corner == later
        if nodata is not None:
            votes *= corner != nodata
        best += (corner - best) * (votes > most)  # Unlike a masked copy, this does not branch.
        np.maximum(most, votes, out=most)
    return best
