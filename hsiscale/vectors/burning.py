"""Geometry to pixels. A polygon claims the pixels whose centres it covers."""

import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import rasterio
import rasterio.features
import shapely
from affine import Affine

from hsiscale.grid import Grid, Window
from hsiscale.vectors.placing import to_pixel_coordinates as to_pixel_coordinates

_TILE_SIDE = 2048  # A large polygon is burnt a tile at a time.
_EDGE_TOLERANCE = 1e-9  # Pixels; a point on a pixel's edge may have been rounded to just before it.
_POINT_TYPES = (shapely.GeometryType.POINT, shapely.GeometryType.MULTIPOINT)


class Claims(NamedTuple):
    """Pixels, each with the index of the geometry that claims it."""

    rows: np.ndarray
    cols: np.ndarray
    owners: np.ndarray


class BurntTile(NamedTuple):
    """The pixels of a tile that one geometry claims, as a (y, x) mask."""

    tile: Window
    mask: np.ndarray
    owner: int


def valid_parts(geometries: np.ndarray) -> np.ndarray:
    """Split geometries into single, valid ones.

    Parts are mended one by one, so that where they overlap they do not cancel out.
    """
    singles = shapely.get_parts(geometries)
    invalid = ~shapely.is_valid(singles)
    singles[invalid] = shapely.make_valid(singles[invalid])
    # Mending can give a collection that holds multipolygons, which is two levels deep.
    singles = shapely.get_parts(shapely.get_parts(singles))
    return singles[~shapely.is_empty(singles)]


def extent(geometries: np.ndarray) -> Window:
    """Return the smallest window that holds geometries in pixel coordinates."""
    if not len(geometries):
        return Window(top=0, bottom=0, left=0, right=0)
    left, top, right, bottom = np.floor(shapely.total_bounds(geometries)).astype(int).tolist()
    return Window(top=top, bottom=bottom + 1, left=left, right=right + 1)


# rasterio silences all warnings for a moment. Two threads that overlap leave them so for good.
_burning = threading.Lock()


def burn(geometries: np.ndarray, window: Window) -> np.ndarray:
    """Return the window as (y, x) uint8, with 1 where the single geometries are."""
    left, top, right, bottom = shapely.bounds(geometries).T
    near = (right >= window.left) & (left <= window.right)
    near &= (bottom >= window.top) & (top <= window.bottom)
    if not near.any():
        return np.zeros(window.shape, np.uint8)
    corner = Affine.translation(window.left, window.top)
    with _burning:
        return rasterio.features.rasterize(
            geometries[near], window.shape, transform=corner, dtype="u1"
        )


def claimed_pixels(geometries: np.ndarray, grid: Grid) -> Iterator[Claims | BurntTile]:
    """Yield, in batches, the grid's pixels that geometries in pixel coordinates claim."""
    is_point = np.isin(shapely.get_type_id(geometries), _POINT_TYPES)
    positions, among_points = shapely.get_coordinates(geometries[is_point], return_index=True)
    yield _claims_of_points(positions, np.flatnonzero(is_point)[among_points], grid)
    with rasterio.Env():  # One for all, or each burn would set up its own.
        for owner in np.flatnonzero(~is_point & ~shapely.is_missing(geometries)).tolist():
            yield from _claims_of_shape(valid_parts(geometries[[owner]]), owner, grid)


def _claims_of_shape(singles: np.ndarray, owner: int, grid: Grid) -> Iterator[Claims | BurntTile]:
    """Yield the pixels of one line or polygon, which is given as its parts.

    A polygon that covers no pixel's centre claims the pixel in which it lies.
    """
    has_area = shapely.area(singles) > 0
    if has_area.any():  # Mending a polygon can leave stray lines beside it.
        singles = singles[has_area]
    claimed_any = False
    for tile in (extent(singles) & grid.window).tiles(_TILE_SIDE, _TILE_SIDE):
        mask = burn(singles, tile).view(bool)
        claimed_any |= bool(mask.any())
        yield BurntTile(tile, mask, owner)
    if len(singles) and not claimed_any:
        on_grid = shapely.intersection(singles, shapely.box(0, 0, grid.width, grid.height))
        inner_points = shapely.point_on_surface(on_grid[shapely.area(on_grid) > 0])
        positions = shapely.get_coordinates(inner_points)
        yield _claims_of_points(positions, np.full(len(positions), owner), grid)


def _claims_of_points(positions: np.ndarray, owners: np.ndarray, grid: Grid) -> Claims:
    """Return the pixels under those (x, y) positions that lie on the grid."""
    cols, rows = np.floor(positions + _EDGE_TOLERANCE).astype(np.int64).T
    inside = grid.window.holds(rows, cols)
    return Claims(rows[inside], cols[inside], owners[inside])
