"""Geometry to pixels. A polygon claims the pixels whose centres it covers."""

from collections.abc import Iterator

import numpy as np
import rasterio
import rasterio.features
import shapely
from affine import Affine

from hsiscale.crs import transformer
from hsiscale.errors import LabelError, warn
from hsiscale.grid import Grid, Window, apply_transform
from hsiscale.vectors.features import Features

_TILE = 2048
_FAR = 1e9  # Pixels; what cannot be projected goes here, outside every scene.
_POINT, _MULTIPOINT = shapely.GeometryType.POINT, shapely.GeometryType.MULTIPOINT


def in_pixels(features: Features, grid: Grid, crs: str | None = None) -> np.ndarray:
    """The geometries with x as the column and y as the row. `crs` overrides the file's."""
    geometries, crs = features.geometries.copy(), crs or features.crs
    if crs and grid.crs and transformer(crs, grid.crs).name != "noop":
        _densify(geometries)
    x, y = shapely.get_coordinates(geometries).T
    if not grid.georeferenced:
        if crs and features.crs != "EPSG:4326":  # GeoJSON claims that CRS for any numbers.
            raise LabelError(
                f"The scene has no georeferencing, so {features.name} cannot be placed on it. "
                "Georeference the scene, or give labels in pixels with no CRS."
            )
        if crs:
            warn(f"The scene has no georeferencing, so {features.name} is read as pixels.")
        y = -y if len(y) and np.median(y) < 0 else y  # QGIS draws such a raster below y = 0.
    elif crs and grid.crs:
        x, y = transformer(crs, grid.crs).transform(x, y)
        scene_crs = transformer(crs, grid.crs).target_crs
        if scene_crs and scene_crs.is_geographic:  # Longitudes may run to 360.
            middle = apply_transform(grid.transform, grid.width / 2, grid.height / 2)[0]
            x = x + 360 * (np.round((middle - x) / 360) if abs(middle) > 150 else 0)
    elif crs or grid.crs:
        lacking, other = ("The scene", "labels'") if crs else (features.name, "scene's")
        warn(f"{lacking} has no CRS, and is taken to be in the {other}.")
    with np.errstate(invalid="ignore"):
        places = np.nan_to_num(np.column_stack(apply_transform(~grid.transform, x, y)), nan=_FAR)
    return shapely.set_coordinates(geometries, np.clip(places, -_FAR, _FAR))


def _densify(geometries: np.ndarray) -> None:
    """A long straight edge is curved in another CRS."""
    plain = (shapely.get_dimensions(geometries) > 0) & (
        shapely.get_num_coordinates(geometries) < 200
    )
    plain &= shapely.is_valid(geometries) & (shapely.length(geometries) > 0)
    geometries[plain] = shapely.segmentize(
        geometries[plain], shapely.length(geometries[plain]) / 100
    )


def parts(geometries: np.ndarray) -> np.ndarray:
    """Single, valid geometries. Parts are mended one by one, so overlaps do not cancel out."""
    for mend in (True, False, False):
        geometries = shapely.get_parts(geometries)
        broken = ~shapely.is_valid(geometries) & mend
        geometries[broken] = shapely.make_valid(geometries[broken])
    return geometries[~shapely.is_empty(geometries)]


def extent(geometries: np.ndarray) -> Window:
    if not len(geometries):
        return Window(0, 0, 0, 0)
    left, top, right, bottom = np.floor(shapely.total_bounds(geometries)).astype(int).tolist()
    return Window(top, bottom + 1, left, right + 1)


def burn(geometries: np.ndarray, window: Window) -> np.ndarray:
    """(y, x) uint8, 1 where the single geometries are."""
    left, top, right, bottom = shapely.bounds(geometries).T
    near = (right >= window.left) & (left <= window.right)
    near &= (bottom >= window.top) & (top <= window.bottom)
    if not near.any():
        return np.zeros(window.shape, np.uint8)
    corner = Affine.translation(window.left, window.top)
    return rasterio.features.rasterize(geometries[near], window.shape, transform=corner, dtype="u1")


def pixels(geometries: np.ndarray, grid: Grid) -> Iterator[tuple[np.ndarray, ...]]:
    """Batches of rows, columns and the indices of the geometries that claim them.

    A polygon that covers no pixel's centre claims the pixel in which it lies.
    """
    dotted = np.isin(shapely.get_type_id(geometries), (_POINT, _MULTIPOINT))
    places, owners = shapely.get_coordinates(geometries[dotted], return_index=True)
    yield _under(places, np.flatnonzero(dotted)[owners], grid)
    frame = shapely.box(0, 0, grid.width, grid.height)
    with rasterio.Env():
        for index in np.flatnonzero(~dotted & ~shapely.is_missing(geometries)):
            singles, found = parts(geometries[index : index + 1]), False
            areas = shapely.area(singles) > 0
            singles = singles[areas] if areas.any() else singles
            for tile in (extent(singles) & grid.window).tiles(_TILE, _TILE):
                rows, cols = np.nonzero(burn(singles, tile))
                found |= len(rows) > 0
                yield rows + tile.top, cols + tile.left, np.full(len(rows), index)
            if not found and len(singles):
                inside = shapely.intersection(singles, frame)
                inside = inside[shapely.area(inside) > 0]
                places = shapely.get_coordinates(shapely.point_on_surface(inside))
                yield _under(places, np.full(len(places), index), grid)


def _under(places: np.ndarray, owners: np.ndarray, grid: Grid) -> tuple[np.ndarray, ...]:
    cols, rows = np.floor(places + 1e-9).astype(np.int64).T
    inside = grid.window.holds(rows, cols)
    return rows[inside], cols[inside], owners[inside]
