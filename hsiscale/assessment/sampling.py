"""A random sample of a map, and the table of points that an analyst fills in."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hsiscale.assessment.areas import has_areas, pixel_hectares
from hsiscale.assessment.scanning import class_sizes, scan_planes
from hsiscale.errors import SceneError, warn
from hsiscale.labels.samples import REFERENCE_FIELD, STRATUM_HECTARES, STRATUM_PIXELS
from hsiscale.legend import MAX_CODE
from hsiscale.scenes.maps import classes_in
from hsiscale.scenes.scene import Scene

DEFAULT_PER_CLASS = 50


class Points(NamedTuple):
    """Pixels of a map. Those with lower `scores` are chosen first."""

    rows: np.ndarray
    cols: np.ndarray
    codes: np.ndarray
    scores: np.ndarray

    def take(self, indices: np.ndarray) -> "Points":
        return Points(*(column[indices] for column in self))

    def plus(self, other: "Points") -> "Points":
        return Points(*map(np.concatenate, zip(self, other, strict=True)))


_NO_POINTS = Points(
    np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, np.uint16), np.zeros(0)
)


def _lowest(points: Points, groups: np.ndarray, count: int) -> Points:
    """Return the points with the lowest scores, up to `count` in each group."""
    order = np.lexsort((points.scores, groups))
    sorted_groups = groups[order]
    rank_in_group = np.arange(len(order)) - np.searchsorted(sorted_groups, sorted_groups)
    return points.take(order[rank_in_group < count])


def stratified_points(raster: Scene, per_class: int, seed: int) -> Points:
    """Draw pixels without replacement in each class, with chances in proportion to their areas.

    Each pixel draws an exponential score, divided by its area, and the lowest scores win. So one
    pass is enough, and only the winners so far are held.
    """
    rng = np.random.default_rng(seed)
    chosen = _NO_POINTS
    score_to_beat = np.full(MAX_CODE + 1, np.inf)  # By code.
    for window, plane in scan_planes("Sampling", raster):
        has_class, codes = classes_in(raster, plane)
        rows, cols = np.nonzero(has_class)
        rows, cols, codes = rows + window.top, cols + window.left, codes[has_class]
        scores = rng.exponential(size=len(codes))
        if raster.grid.crs and raster.grid.georeferenced:
            scores /= pixel_hectares(raster.grid, window)[rows - window.top, cols - window.left]
        contenders = Points(rows, cols, codes, scores).take(scores < score_to_beat[codes])
        chosen = chosen.plus(contenders)
        chosen = _lowest(chosen, chosen.codes, per_class)
        for code in np.flatnonzero(np.bincount(chosen.codes) == per_class):
            score_to_beat[code] = chosen.scores[chosen.codes == code].max()
    if not len(chosen.rows):
        raise SceneError(f"{raster.name} is nodata throughout, so there is nothing to sample.")
    return chosen.take(rng.permutation(len(chosen.codes)))


class PointTable(NamedTuple):
    """Pixels of a map. Each of `fields` has an entry for each."""

    rows: np.ndarray
    cols: np.ndarray
    fields: dict[str, np.ndarray]


def random_sample(raster: Scene, per_class: int, seed: int) -> PointTable:
    """Return so many random points in each class of a map, each with its class's size."""
    points = stratified_points(raster, per_class, seed)
    if min(Counter(points.codes.tolist()).values()) < per_class:
        warn("Some classes have fewer pixels than the points asked for, and give all of them.")
    sizes = class_sizes(raster)
    is_placed = has_areas(raster.grid)
    field, by_code = (
        (STRATUM_HECTARES, sizes.hectares) if is_placed else (STRATUM_PIXELS, sizes.pixels)
    )
    return point_table(raster, points, scores={field: by_code[points.codes]})


def point_table(raster: Scene, points: Points, scores: Mapping[str, np.ndarray]) -> PointTable:
    codes = points.codes.astype(np.int32)
    names = [
        "no class" if code == raster.nodata else raster.class_names.get(code, str(code))
        for code in codes.tolist()
    ]
    fields = {
        "map_code": codes,
        "map_class": np.array(names, object),
        **scores,
        # For the analyst to fill in, with a class's name or its code.
        REFERENCE_FIELD: np.ma.masked_array(np.full(len(codes), "", object), mask=True),
    }
    return PointTable(points.rows, points.cols, fields)
