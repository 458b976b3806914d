"""From the features' own coordinates to the columns and rows of a scene."""

from contextlib import suppress
from functools import lru_cache

import numpy as np
import shapely
from rasterio.crs import CRS
from rasterio.errors import CRSError

from hsiscale.crs import transformer
from hsiscale.errors import MOST_NESTED, LabelError, warn
from hsiscale.grid import Grid, apply_transform
from hsiscale.vectors.features import Features

_FAR = 1e9  # Pixels; what cannot be projected goes here, outside every scene.
_DENSE_VERTICES = 200  # A geometry with this many follows a curve well enough.
_SEGMENTS = 100  # Any other is cut into at least this many.
_POLE = 90
_TALLEST_SCENE = 30  # Degrees of latitude, which is more than a granule of MODIS or PACE spans.
TURN = 360.0  # Longitudes that are a whole turn apart are the same.
# A shape with nothing between its two ends goes the short way round, if that is within these
# degrees. One that is wider or taller, such as a box round most of the world, is left as it is.
_WIDEST_CROSSING = 60
_TALLEST_CROSSING = 90


def to_pixel_coordinates(features: Features, grid: Grid, crs: str | None = None) -> np.ndarray:
    """Return the geometries with x as the column and y as the row. `crs` overrides the file's."""
    _check_nesting(features)
    geometries = features.geometries.copy()
    in_pixels = features.in_pixels and not crs
    if grid.georeferenced and not in_pixels:
        _move_to_scene_crs(geometries, crs or features.crs, grid, features.name)
        with np.errstate(invalid="ignore"):
            cols, rows = apply_transform(~grid.transform, *shapely.get_coordinates(geometries).T)
    else:
        if in_pixels:
            _check_image_shape(features, grid)
        elif crs or features.crs:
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
        if is_geographic(crs) and grid.pixel_side >= 1:  # The scene counts pixels or metres.
            raise _unplaced(name)
        warn("The scene has no CRS, and is taken to be in the labels'.")
    elif grid.crs and not crs:
        warn(f"{name} has no CRS, and is taken to be in the scene's.")
    to_scene = None
    if crs and grid.crs and not _is_plainly_the_same(crs, grid.crs):
        to_scene = transformer(crs, grid.crs)
    if is_geographic(crs or grid.crs):
        _cut_at_antimeridian(geometries)
    if to_scene and to_scene.name != "noop":
        _densify(geometries)
        x, y = to_scene.transform(*shapely.get_coordinates(geometries).T)
        geometries[:] = shapely.set_coordinates(geometries, np.column_stack([x, y]))
        if is_geographic(grid.crs):
            _cut_at_antimeridian(geometries)
    if is_geographic(grid.crs or crs):
        corner_cols, corner_rows = np.meshgrid([0, grid.width], [0, grid.height])
        longitudes, _ = apply_transform(grid.transform, corner_cols, corner_rows)
        _move_to_longitudes(geometries, west=longitudes.min(), east=longitudes.max())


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


@lru_cache(maxsize=16)
def _is_plainly_the_same(crs: str, other: str) -> bool:
    """It spares most jobs the loading of pyproj, which judges whatever GDAL does not know."""
    with suppress(CRSError):
        return bool(CRS.from_user_input(crs) == CRS.from_user_input(other))
    return False


@lru_cache(maxsize=16)
def is_geographic(crs: str | None) -> bool:
    with suppress(CRSError):
        return crs is not None and CRS.from_user_input(crs).is_geographic
    return False


def _cut_at_antimeridian(geometries: np.ndarray) -> None:
    """Cut, in place, the lines and polygons that jump from one end of the longitudes to the other.

    Otherwise an edge from 179.9 to -179.9 would run round the Earth.
    """
    west, _, east, _ = shapely.bounds(geometries).T
    with np.errstate(invalid="ignore"):
        is_wide = np.isfinite(east - west) & (east - west > TURN - _WIDEST_CROSSING)
    for index in np.flatnonzero(is_wide & (shapely.get_dimensions(geometries) > 0)):
        parts = shapely.get_parts(geometries[index])
        pieces = [piece for part in parts for piece in _pieces(part)]
        geometries[index] = shapely.GeometryCollection(pieces)


def _pieces(part: shapely.Geometry) -> list[shapely.Geometry]:
    """Return a single shape's pieces on either side of the jump, or the shape if it has none."""
    west, south, east, north = part.bounds
    if not (east - west > TURN - _WIDEST_CROSSING and north - south < _TALLEST_CROSSING):
        return [part]
    points = shapely.get_coordinates(part)
    longitudes = points[:, 0]
    longitudes[longitudes < (west + east) / 2] += TURN
    if not 0 < np.ptp(longitudes) < _WIDEST_CROSSING:
        return [part]
    joined = shapely.make_valid(shapely.set_coordinates(part, points))
    seam = TURN / 2 if west < 0 else TURN
    before = shapely.intersection(joined, shapely.box(seam - TURN, south - 1, seam, north + 1))
    after = shapely.intersection(joined, shapely.box(seam, south - 1, seam + TURN, north + 1))
    return list(shapely.get_parts([before, _turned(after, -1)]))


def _move_to_longitudes(geometries: np.ndarray, west: float, east: float) -> None:
    """Move geometries, in place, by whole turns to a scene that may run past 180 or up to 360.

    A shape that meets the scene in two turns, as at the seam of a global scene, lies in both.
    """
    is_point = shapely.get_dimensions(geometries) == 0
    points = shapely.get_coordinates(geometries[is_point])
    with np.errstate(invalid="ignore"):
        points[:, 0] -= TURN * np.floor((points[:, 0] - (west + east - TURN) / 2) / TURN)
    geometries[is_point] = shapely.set_coordinates(geometries[is_point], points)

    own_west, _, own_east, _ = shapely.bounds(geometries).T
    meets = {
        turns: ~is_point & (own_west + turns * TURN < east) & (own_east + turns * TURN > west)
        for turns in (-1, 0, 1)
    }
    for index in np.flatnonzero(meets[-1] | meets[1]):
        copies = [_turned(geometries[index], turns) for turns in meets if meets[turns][index]]
        geometries[index] = shapely.GeometryCollection(list(shapely.get_parts(copies)))


def _turned(geometry: shapely.Geometry, turns: int) -> shapely.Geometry:
    return shapely.transform(geometry, lambda points: points + np.array([turns * TURN, 0]))
