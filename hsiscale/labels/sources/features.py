"""Labels from points, lines and polygons, with the class in one of their fields."""

import numpy as np

from hsiscale.errors import LabelError
from hsiscale.labels.account import Account
from hsiscale.labels.fields import class_appearance, class_values, find_class_field
from hsiscale.labels.options import LabelOptions
from hsiscale.labels.source import Places, Source
from hsiscale.vectors.features import Features
from hsiscale.vectors.reading import read_features


def read_source(path: str, places: Places, options: LabelOptions) -> Source:
    return source_of_features(read_features(path, options.layer), places, options)


def source_of_features(features: Features, places: Places, options: LabelOptions) -> Source:
    """Return the pixels that the features claim. Unusable features lose their geometry."""
    import shapely

    geometries = features.geometries
    if not len(geometries):
        raise LabelError(f"{features.name} holds no features. Save the labels again.")
    field = find_class_field(features, options.field)
    values = class_values(features.columns[field])
    no_class = np.array([value is None for value in values])
    no_geometry = shapely.is_missing(geometries) | shapely.is_empty(geometries)
    geometries[no_class | no_geometry] = None
    rows, cols, owners = _claims_on_canvas(features, places, options.wkt)
    appearance = class_appearance(features, field, values)
    return Source(
        rows=rows,
        cols=cols,
        owners=owners,
        values=values,
        names=appearance.names,
        colours=appearance.colours,
        account=_account(geometries, owners, no_class=no_class, no_geometry=no_geometry),
    )


def _claims_on_canvas(features: Features, places: Places, crs: str | None) -> np.ndarray:
    """Return (3, claims) int32: a pixel's row, its column, and the feature that claims it."""
    from hsiscale.vectors.burning import claimed_pixels, to_pixel_coordinates

    batches = []
    for top, grid in places:
        for claims in claimed_pixels(to_pixel_coordinates(features, grid, crs), grid):
            batches.append(np.array([claims.rows + top, claims.cols, claims.owners], np.int32))
    return np.concatenate(batches, axis=1)


def _account(
    geometries: np.ndarray, owners: np.ndarray, no_class: np.ndarray, no_geometry: np.ndarray
) -> Account:
    """Count the features by what became of them. `owners` has the feature behind each pixel."""
    import shapely

    pixel_counts = np.bincount(owners, minlength=len(geometries))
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
    )
