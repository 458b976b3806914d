"""Points for an analyst to visit, with the fields that their file will have."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hsiscale.assessment.areas import has_areas
from hsiscale.assessment.sampling import Points, doubtful_points, stratified_points, unlike_points
from hsiscale.assessment.scanning import class_sizes
from hsiscale.errors import counted, warn
from hsiscale.labels.samples import REFERENCE_FIELD, STRATUM_HECTARES, STRATUM_PIXELS
from hsiscale.scenes.scene import Scene

DEFAULT_PER_CLASS = 50
DEFAULT_SUGGESTIONS = 30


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
