"""From the features' own coordinates to the columns and rows of a scene."""

import numpy as np
import shapely

from hsiscale.crs import transformer
from hsiscale.errors import MOST_NESTED, LabelError, warn
from hsiscale.grid import Grid, apply_transform
from hsiscale.vectors.features import Features
from hsiscale.vectors.longitudes import TURN, cut_at_antimeridian, is_geographic, move_to_longitudes

_FAR = 1e9  # Pixels; what cannot be projected goes here, outside every scene.
_DENSE_VERTICES = 200  # A geometry with this many follows a curve well enough.
_SEGMENTS = 100  # Any other is cut into at least this many.
_POLE = 90
_TALLEST_SCENE = 30  # Degrees of latitude, which is more than a granule of MODIS or PACE spans.


def to_pixel_coordinates(features: Features, grid: Grid, crs: str | None = None) -> np.ndarray:
    """Return the geometries with x as the column and y as the row. `crs` overrides the file's."""
    _check_nesting(features)
    geometries = features.geometries.copy()
    if features.in_pixels and not crs:
        _check_image_shape(features, grid)
        cols, rows = shapely.get_coordinates(geometries).T
        rows = _downwards(rows)
    elif grid.georeferenced:
        _move_to_scene_crs(geometries, crs or features.crs, grid, features.name)
        with np.errstate(invalid="ignore"):
            cols, rows = apply_transform(~grid.transform, *shapely.get_coordinates(geometries).T)
    else:
        _check_are_pixels(features, grid, crs)
        cols, rows = shapely.get_coordinates(geometries).T
        rows = _downwards(rows)
    positions = np.nan_to_num(np.column_stack([cols, rows]), nan=_FAR)
    return shapely.set_coordinates(geometries, np.clip(positions, -_FAR, _FAR))


def _check_nesting(features: Features) -> None:
    parts = features.geometries
    for _ in range(MOST_NESTED):
        collections = parts[shapely.get_type_id(parts) == shapely.GeometryType.GEOMETRYCOLLECTION]
        if not len(parts := shapely.get_parts(collections)):
            return
    raise LabelError(
        f"{features.title} has collections of shapes nested past the limit of {MOST_NESTED}. "
        "Split them into single parts."
    )


def _downwards(y: np.ndarray) -> np.ndarray:
    """Return rows. QGIS draws a raster with no georeferencing below y = 0."""
    return -y if len(y) and np.median(y) < 0 else y


def _check_image_shape(features: Features, grid: Grid) -> None:
    if features.image_shape and features.image_shape != grid.window.shape:
        height, width = features.image_shape
        raise LabelError(
            f"{features.name} lists pixels of an image of {width} × {height}, and the scene is "
            f"{grid.width} × {grid.height}. Use the image that they were drawn on, or export the "
            "regions as a Shapefile."
        )


def _check_are_pixels(features: Features, grid: Grid, crs: str | None) -> None:
    """Refuse features that have a real CRS, for a scene with no georeferencing."""
    if not (crs or features.crs):
        return
    grid.refuse_uneven_control_points(features.name)
    if crs or not features.crs_is_default or _could_be_degrees(features.geometries, grid):
        raise _unplaced(features.name)
    warn(f"The scene has no georeferencing, so {features.name} is read as pixels.")


def _could_be_degrees(geometries: np.ndarray, grid: Grid) -> bool:
    """Whether the numbers could be the longitudes and latitudes of labels on one scene.

    GeoJSON claims degrees for any numbers, and QGIS offers them for each new layer.
    """
    x, y = shapely.get_coordinates(geometries).T
    if not len(x):
        return True
    if np.abs(x).max() > TURN or np.abs(y).max() > _POLE:
        return False
    rows = _downwards(y)
    fits_scene = grid.window.grown(1).holds(rows, x).all()
    return not (fits_scene and np.ptp(rows) > _TALLEST_SCENE)


def _unplaced(name: str) -> LabelError:
    return LabelError(
        f"The scene has no CRS, like a swath or a raw image, so the map coordinates in {name} "
        "cannot be placed on it. Orthorectify the scene, or give positions in pixels: with no CRS, "
        "or with --labels-crs pixels."
    )


def _move_to_scene_crs(geometries: np.ndarray, crs: str | None, grid: Grid, name: str) -> None:
    """Reproject the geometries in place."""
    if crs and not grid.crs:
        pixel_side = abs(grid.transform.determinant) ** 0.5
        if is_geographic(crs) and pixel_side >= 1:  # The scene counts pixels or metres.
            raise _unplaced(name)
        warn("The scene has no CRS, and is taken to be in the labels'.")
    elif grid.crs and not crs:
        warn(f"{name} has no CRS, and is taken to be in the scene's.")
    to_scene = transformer(crs, grid.crs) if crs and grid.crs else None
    if is_geographic(crs or grid.crs):
        cut_at_antimeridian(geometries)
    if to_scene and to_scene.name != "noop":
        _densify(geometries)
        x, y = to_scene.transform(*shapely.get_coordinates(geometries).T)
        geometries[:] = shapely.set_coordinates(geometries, np.column_stack([x, y]))
        if is_geographic(grid.crs):
            cut_at_antimeridian(geometries)
    if is_geographic(grid.crs or crs):
        corner_cols, corner_rows = np.meshgrid([0, grid.width], [0, grid.height])
        longitudes, _ = apply_transform(grid.transform, corner_cols, corner_rows)
        move_to_longitudes(geometries, west=longitudes.min(), east=longitudes.max())


def _densify(geometries: np.ndarray) -> None:
    """Add vertices to lines and polygons, in place: a straight edge is curved in another CRS."""
    lengths = shapely.length(geometries)
    coarse = (
        (shapely.get_dimensions(geometries) > 0)
        & (shapely.get_num_coordinates(geometries) < _DENSE_VERTICES)
        & shapely.is_valid(geometries)
        & (lengths > 0)
    )
    geometries[coarse] = shapely.segmentize(geometries[coarse], lengths[coarse] / _SEGMENTS)
