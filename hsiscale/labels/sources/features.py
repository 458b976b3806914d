"""Labels from points, lines and polygons, with the class in one of their fields."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hsiscale.errors import LabelError
from hsiscale.labels.account import Account
from hsiscale.labels.fields import class_appearance, class_values, find_class_field
from hsiscale.labels.options import LabelOptions
from hsiscale.labels.pixels import Origin
from hsiscale.labels.samples import how_drawn
from hsiscale.labels.source import ClassValue, Source
from hsiscale.scenes.canvas import Places
from hsiscale.vectors.features import Features
from hsiscale.vectors.reading import read_features


class _CanvasClaims(NamedTuple):
    """What the features claim on all the scenes.

    Attributes:
        kept: (3, claims) int32: a pixel's row, its column, and the feature that labels it.
        pixel_counts: How many pixels each feature claimed, before any fell short of `--min-cover`.
        mixed: How many of the kept pixels lie mostly outside their class's polygons.
    """

    kept: np.ndarray
    pixel_counts: np.ndarray
    mixed: int


def read_source(path: str, places: Places, options: LabelOptions) -> Source:
    return source_of_features(
        read_features(path, next(iter(options.layers), None)), places, options
    )


def source_of_features(features: Features, places: Places, options: LabelOptions) -> Source:
    """Return the pixels that the features claim. Unusable features lose their geometry."""
    import shapely

    geometries = features.geometries
    if not len(geometries):
        raise LabelError(f"{features.name} holds no features. Save the labels again.")
    field = find_class_field(features, next(iter(options.fields), None))
    values = class_values(features.columns[field])
    no_class = np.array([value is None for value in values])
    no_geometry = shapely.is_missing(geometries) | shapely.is_empty(geometries)
    geometries[no_class | no_geometry] = None
    claims = _claims_on_canvas(features, values, places, options)
    rows, cols, owners = claims.kept
    fids = np.arange(1, len(values) + 1) if features.fids is None else features.fids
    appearance = class_appearance(features, field, values)
    return Source(
        rows=rows,
        cols=cols,
        owners=owners,
        values=values,
        names=appearance.names,
        colours=appearance.colours,
        account=_account(geometries, claims, no_class=no_class, no_geometry=no_geometry),
        origin=Origin(features.name, fids, how_drawn(features)),
    )


def _claims_on_canvas(
    features: Features, values: Sequence[ClassValue], places: Places, options: LabelOptions
) -> _CanvasClaims:
    from hsiscale.labels.cover import count_mixed, with_min_cover
    from hsiscale.vectors.burning import Claims, claimed_pixels, to_pixel_coordinates

    class_numbers = {value: number for number, value in enumerate(dict.fromkeys(values))}
    classes = np.array([class_numbers[value] for value in values])
    kept = []
    pixel_counts = np.zeros(len(values), np.int64)
    mixed = 0
    for top, grid in places:
        geometries = to_pixel_coordinates(features, grid, options.wkt)
        batches = [np.array(batch, np.int32) for batch in claimed_pixels(geometries, grid)]
        claims = Claims(*np.concatenate(batches, axis=1))
        pixel_counts += np.bincount(claims.owners, minlength=len(values))
        if options.min_cover is None:
            mixed += count_mixed(claims, geometries, classes)
        else:
            claims = with_min_cover(claims, geometries, classes, grid, options.min_cover)
        kept.append(np.array([claims.rows + top, claims.cols, claims.owners], np.int32))
    return _CanvasClaims(np.concatenate(kept, axis=1), pixel_counts, mixed)


def _account(
    geometries: np.ndarray, claims: _CanvasClaims, no_class: np.ndarray, no_geometry: np.ndarray
) -> Account:
    """Count the features by what became of them."""
    import shapely

    _, _, owners = claims.kept
    pixel_counts = claims.pixel_counts
    on_scene = pixel_counts > 0
    is_point = shapely.get_dimensions(geometries) <= 0  # A missing geometry has -1.
    points_outside = np.maximum(shapely.get_num_coordinates(geometries) - pixel_counts, 0)
    return Account(
        features=len(geometries),
        points=int(is_point.sum()),
        no_class=int(no_class.sum()),
        no_geometry=int((no_geometry & ~no_class).sum()),
        outside=int((~on_scene & ~no_class & ~no_geometry).sum()),
        outside_points=int(points_outside[is_point & on_scene].sum()),
        under_cover=int(on_scene.sum() - np.count_nonzero(np.bincount(owners))),
        claimed_pixels=len(owners),
        mixed_pixels=claims.mixed,
    )
