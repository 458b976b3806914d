"""A random sample of a map, and the table of points that an analyst fills in."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hsiscale.assessment.areas import has_areas, pixel_hectares
from hsiscale.assessment.scanning import class_sizes, scan, scan_planes
from hsiscale.errors import SceneError, warn
from hsiscale.labels.fractions import OTHER
from hsiscale.labels.neighbourhoods import stored_at
from hsiscale.labels.samples import (
    MAP_VALUE_FIELD,
    REFERENCE_FIELD,
    STRATUM_HECTARES,
    STRATUM_PIXELS,
)
from hsiscale.labels.table import Pixels
from hsiscale.legend import MAX_CODE
from hsiscale.scenes.maps import classes_in, legend_of_bands, physical
from hsiscale.scenes.nodata import is_nodata
from hsiscale.scenes.scene import Scene

DEFAULT_PER_CLASS = 50
_DRAWN_FOR_EACH = 20  # Of the points that are spread over a map's values.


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
        if has_areas(raster.grid):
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


def spread_sample(raster: Scene, count: int, seed: int) -> PointTable:
    """Return random points of a map of values, which spread evenly from its lowest to its highest.

    Every pixel has the same chance, so the points need no weights.
    """
    rng = np.random.default_rng(seed)
    drawn = _NO_POINTS
    for window, stored in scan("Sampling", raster):
        rows, cols = np.nonzero(~is_nodata(stored, raster.nodata).any(axis=0))
        scores = rng.exponential(size=len(rows))
        drawn = drawn.plus(Points(rows + window.top, cols + window.left, 0 * rows, scores))
        most = min(_DRAWN_FOR_EACH * count, len(drawn.rows))
        drawn = drawn.take(np.argpartition(drawn.scores, most - 1)[:most])
    if not len(drawn.rows):
        raise SceneError(f"{raster.name} is nodata throughout, so there is nothing to sample.")
    in_order = np.argsort(_first_band_at(raster, drawn), kind="stable")
    steps = ((np.arange(count) + rng.random()) * len(in_order) / count).astype(int)
    return point_table(raster, drawn.take(rng.permutation(in_order[np.unique(steps)])), {})


def _first_band_at(raster: Scene, points: Points) -> np.ndarray:
    stored = stored_at(raster, raster.all_bands, Pixels(points.rows, points.cols))
    return np.asarray(physical(raster, stored.T, np.nan)[0])


def point_table(raster: Scene, points: Points, scores: Mapping[str, np.ndarray]) -> PointTable:
    if raster.holds != "classes":
        bands = legend_of_bands(raster).names
        if raster.holds == "fractions":  # That one is what the others leave.
            bands = tuple(name for name in bands if name != OTHER) or bands
        is_one_quantity = raster.holds == "quantity" and len(bands) == 1
        blank = np.ma.masked_all(len(points.rows), float)
        blanks = dict.fromkeys([REFERENCE_FIELD] if is_one_quantity else bands, blank)
        mapped = {MAP_VALUE_FIELD: _first_band_at(raster, points)}
        return PointTable(points.rows, points.cols, {**mapped, **scores, **blanks})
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
