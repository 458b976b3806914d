"""Points for an analyst to visit: a random sample of a map, or places where a label would help."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from hsiscale.assessment.areas import has_areas, pixel_hectares
from hsiscale.assessment.scanning import class_sizes, read_plane, scan_planes
from hsiscale.errors import SceneError, counted, warn
from hsiscale.grid import Window
from hsiscale.labels.samples import REFERENCE_FIELD, STRATUM_HECTARES, STRATUM_PIXELS
from hsiscale.legend import MAX_CODE
from hsiscale.prediction.dissimilarity import UNLIKE
from hsiscale.scenes.maps import classes_in, physical
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.scene import Scene

_CONFIDENCE_SLACK = 0.001  # Rounding can leave a confidence just outside 0 to 1.
_CANDIDATES_ACROSS = 16  # Along the side of the area that falls to each suggestion.
DEFAULT_PER_CLASS = 50
DEFAULT_SUGGESTIONS = 30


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
    _require_points(raster, chosen)
    return chosen.take(rng.permutation(len(chosen.codes)))


def doubtful_points(raster: Scene, confidence: Scene, count: int) -> Points:
    """Return the least confident pixels that lie well apart, the most doubtful first."""

    def doubt(values: np.ndarray) -> np.ndarray:
        if (np.abs(values - 0.5) > 0.5 + _CONFIDENCE_SLACK).any():
            raise SceneError(
                f"{confidence.name} has values outside 0 to 1. Give a --confidence raster."
            )
        return values

    points = _suggestions(raster, confidence, count, doubt)
    _require_points(confidence, points)
    return points


def unlike_points(raster: Scene, dissimilarity: Scene, count: int) -> Points:
    """Return pixels amid areas that are unlike every label, the most unlike first."""
    import scipy.ndimage

    def likeness(values: np.ndarray) -> np.ndarray:
        # The least of its neighbours, so that a lake wins over a glint of one pixel.
        steady = scipy.ndimage.minimum_filter(np.nan_to_num(values, nan=np.inf), size=3)
        return np.where((steady > UNLIKE) & np.isfinite(values), -steady, np.nan)

    points = _suggestions(raster, dissimilarity, count, likeness)
    if not len(points.rows):
        raise SceneError(
            f"No area of {dissimilarity.name} is unlike every label. For doubtful places, "
            "use --confidence."
        )
    return points._replace(scores=-points.scores)


def _suggestions(
    raster: Scene, guide: Scene, count: int, score: Callable[[np.ndarray], np.ndarray]
) -> Points:
    """Return pixels that lie well apart, whose values in the guide score lowest. NaN never wins."""
    if not raster.grid.matches(guide.grid):
        raise SceneError(f"{guide.name} is not on the grid of {raster.name}. Use one run's files.")
    # To bound the memory, only the best pixel in each small square is a candidate.
    side = max(int((raster.grid.window.size / count) ** 0.5 / _CANDIDATES_ACROSS), 1)
    candidates = _NO_POINTS
    scored_pixels = 0
    for window, plane in scan_planes("Sampling", guide):
        values = physical(guide, plane[None], guide.nodata)[0]
        found = _scored_pixels(raster, window, score(values))
        squares = found.rows // side * raster.grid.width + found.cols // side
        candidates = candidates.plus(_lowest(found, squares, 1))
        scored_pixels += len(found.rows)
    spacing = (scored_pixels / count) ** 0.5 / 2  # Half that of points spread evenly.
    return _lowest_apart(candidates, count, spacing)


def _scored_pixels(raster: Scene, window: Window, scores: np.ndarray) -> Points:
    """Return the pixels that could be suggested, in a window of the map."""
    classes = as_floats(read_plane(raster, window), raster.nodata)
    usable = np.isfinite(scores)
    # A mask makes NaN of the map; nodata that --min-confidence or --unknown made is worth a label.
    if raster.dtype.kind == "f":
        usable &= np.isfinite(classes)
    rows, cols = np.nonzero(usable)
    codes = np.nan_to_num(classes[rows, cols])
    return Points(rows + window.top, cols + window.left, codes, scores[rows, cols])


def _lowest_apart(points: Points, count: int, spacing: float) -> Points:
    """Take up to `count` points from the lowest score up, but none too near one already taken."""
    points = points.take(np.argsort(points.scores, kind="stable"))
    free = np.ones(len(points.rows), bool)
    chosen: list[int] = []
    while len(chosen) < count and free.any():
        best = int(free.argmax())
        chosen.append(best)
        distances = np.hypot(points.rows - points.rows[best], points.cols - points.cols[best])
        free &= distances >= spacing
        free[best] = False
    return points.take(np.array(chosen, int))


def _require_points(raster: Scene, points: Points) -> None:
    if not len(points.rows):
        raise SceneError(f"{raster.name} is nodata throughout, so there is nothing to sample.")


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
    return _table(raster, points, scores={field: by_code[points.codes]})


def doubtful_places(raster: Scene, guide: Scene, count: int) -> PointTable:
    """Return places where the guide, which is the map's confidence, is lowest."""
    points = doubtful_points(raster, guide, count)
    _warn_if_fewer(points, count)
    return _table(raster, points, scores={"confidence": points.scores})


def unlike_places(raster: Scene, guide: Scene, count: int) -> PointTable:
    """Return places that are unlike every label, by the dissimilarity in the guide."""
    points = unlike_points(raster, guide, count)
    _warn_if_fewer(points, count)
    return _table(raster, points, scores={"dissimilarity": points.scores})


def _warn_if_fewer(points: Points, count: int) -> None:
    if len(points.rows) < count:
        warn(f"Only {counted(len(points.rows), 'point')} fit that far apart.")


def _table(raster: Scene, points: Points, scores: Mapping[str, np.ndarray]) -> PointTable:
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
