"""Where to collect references, and where more labels would help."""

from typing import NamedTuple

import numpy as np

from hsiscale.assessment.areas import pixel_hectares
from hsiscale.assessment.scanning import classified, planes, read_plane, require_one_band
from hsiscale.errors import SceneError
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.scene import Scene


class Points(NamedTuple):
    rows: np.ndarray
    cols: np.ndarray
    codes: np.ndarray
    scores: np.ndarray

    def take(self, indices: np.ndarray) -> "Points":
        return Points(*(column[indices] for column in self))

    def plus(self, other: "Points") -> "Points":
        return Points(*map(np.concatenate, zip(self, other, strict=True)))


_NONE = Points(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, np.uint16), np.zeros(0))


def _lowest(points: Points, groups: np.ndarray, count: int) -> Points:
    """The points with the lowest scores, up to `count` in each group."""
    order = np.lexsort((points.scores, groups))
    places = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return points.take(order[places < count])


def stratified_points(raster: Scene, per_class: int, seed: int) -> Points:
    """Pixels drawn without replacement in each class, with chances in proportion to their areas."""
    rng, chosen, bars = np.random.default_rng(seed), _NONE, np.full(1 << 16, np.inf)
    for window, plane in planes("Sampling", raster):
        rows, cols, codes = classified(raster, window, plane)
        scores = rng.exponential(size=len(codes))
        if raster.grid.crs and raster.grid.georeferenced:
            areas = np.broadcast_to(pixel_hectares(raster.grid, window), window.shape)
            scores /= areas[rows - window.top, cols - window.left]
        chosen = chosen.plus(Points(rows, cols, codes, scores).take(scores < bars[codes]))
        chosen = _lowest(chosen, chosen.codes, per_class)
        for code in np.flatnonzero(np.bincount(chosen.codes) == per_class):
            bars[code] = chosen.scores[chosen.codes == code].max()
    return _found(raster, chosen).take(rng.permutation(len(chosen.codes)))


def doubtful_points(raster: Scene, confidence: Scene, count: int) -> Points:
    """The least confident pixels, the most doubtful first, keeping well apart from each other."""
    require_one_band(confidence)
    if not raster.grid.matches(confidence.grid):
        raise SceneError(
            f"{confidence.name} is not on the grid of {raster.name}. Use one run's files."
        )
    side = max(int((raster.grid.window.size / count) ** 0.5 / 16), 1)
    candidates, valid = _NONE, 0
    for window, plane in planes("Sampling", confidence):
        values = as_floats(plane, confidence.nodata)
        if (np.abs(values - 0.5) > 0.501).any():
            raise SceneError(
                f"{confidence.name} has values outside 0 to 1. Give a --confidence raster."
            )
        classes = as_floats(read_plane(raster, window), raster.nodata)
        # A mask makes NaN of the map; nodata that --min-confidence made is worth a label.
        rows, cols = np.nonzero(
            np.isfinite(values) & (np.isfinite(classes) | (raster.dtype.kind != "f"))
        )
        codes = np.nan_to_num(classes[rows, cols])
        found = Points(rows + window.top, cols + window.left, codes, values[rows, cols])
        squares = found.rows // side * (1 << 31) + found.cols // side
        candidates, valid = candidates.plus(_lowest(found, squares, 1)), valid + len(rows)
    candidates = _found(confidence, candidates).take(np.argsort(candidates.scores, kind="stable"))
    free, chosen = np.ones(len(candidates.rows), bool), list[int]()
    spacing = (valid / count) ** 0.5 / 2
    while len(chosen) < count and free.any():
        chosen.append(best := int(free.argmax()))
        steps = candidates.rows - candidates.rows[best], candidates.cols - candidates.cols[best]
        free &= np.hypot(*steps) >= spacing
    return candidates.take(np.array(chosen))


def _found(raster: Scene, points: Points) -> Points:
    if not len(points.rows):
        raise SceneError(f"{raster.name} is nodata throughout, so there is nothing to sample.")
    return points
