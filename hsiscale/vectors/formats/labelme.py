"""LabelMe's annotations of an image. Any other `.json` is taken for GeoJSON."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely

from hsiscale.errors import counted, warn
from hsiscale.storage.paths import display_path, open_binary
from hsiscale.storage.text import decode
from hsiscale.vectors.features import Features
from hsiscale.vectors.formats import ogr

_CLASS_FIELD = "label"
_NO_CLASS = "__ignore__"


def read_file(path: str, layers: Sequence[str]) -> list[Features]:
    with open_binary(path) as file:
        text = decode(file.read(), name := display_path(path))
    if '"shapes"' not in text or '"FeatureCollection"' in text:
        return ogr.read_file(path, layers)
    try:
        return [_features(json.loads(text), name)]
    except (LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise ValueError("it is not laid out as LabelMe's files are") from error
    except shapely.errors.ShapelyError as error:
        raise ValueError("one of its shapes has too few points") from error


def _features(content: Mapping[str, Any], name: str) -> Features:
    shapes = [shape for shape in content["shapes"] if shape.get("shape_type") != "mask"]
    if painted := len(content["shapes"]) - len(shapes):
        masks = counted(painted, "shape")
        warn(f"{name}: left out {masks} of the type mask. Draw them as polygons.")
    labels = [shape[_CLASS_FIELD] for shape in shapes]
    size = content.get("imageHeight"), content.get("imageWidth")
    return Features(
        name=name,
        geometries=np.array([_geometry(shape) for shape in shapes], object),
        columns={_CLASS_FIELD: [None if label == _NO_CLASS else label for label in labels]},
        crs=None,
        class_field=_CLASS_FIELD,
        in_pixels=True,
        image_shape=(int(size[0] or 0), int(size[1] or 0)) if all(size) else None,
    )


def _geometry(shape: Mapping[str, Any]) -> shapely.Geometry:
    points = [(float(x), float(y)) for x, y in shape["points"]]
    if not np.isfinite(points).all():
        raise ValueError("one of its points is no number")
    match shape.get("shape_type") or "polygon":
        case "polygon" | "oriented_rectangle":
            return shapely.Polygon(points)
        case "rectangle":
            return shapely.MultiPoint(points).envelope
        case "circle":  # Its centre, and a point on its rim.
            return shapely.Point(points[0]).buffer(math.dist(points[0], points[1]))
        case "line" | "linestrip":
            return shapely.LineString(points)
        case "point" | "points":
            return shapely.MultiPoint(points)
        case other:
            raise ValueError(f"it has a shape of the unknown type {other!r:.30}")
