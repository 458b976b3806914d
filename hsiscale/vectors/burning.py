"""Geometry to pixels. A polygon claims the pixels whose centres it covers."""

import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import rasterio
import rasterio.features
import shapely
from affine import Affine

from hsiscale.grid import LEAST_SHARE, Grid, OwnedPixels, Window
from hsiscale.vectors.areas import covered_shares

_TILE_SIDE = 2048  # A large polygon is burnt a tile at a time.
_SMALL_SIDES = (4, 16, 64)  # A shape that fits such a square is burnt together with others.
_EDGE_TOLERANCE = 1e-9  # Pixels; a point on a pixel's edge may have been rounded to just before it.
_SHARE_DECIMALS = 4  # Reprojecting bends the edge of a polygon that follows the pixels.
_POINT_TYPES = (shapely.GeometryType.POINT, shapely.GeometryType.MULTIPOINT)


_Paint = Callable[[np.ndarray, Window], np.ndarray]  # Gives (y, x) for single geometries.


class BurntTile(NamedTuple):
    """The pixels of a tile that one geometry claims, as a (y, x) mask."""

    tile: Window
    mask: np.ndarray
    owner: int


def only(geometries: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return the geometries, with None for those that are not marked."""
    return np.where(kept, geometries, np.full(1, None))


def valid_parts(geometries: np.ndarray) -> np.ndarray:
    singles, _ = parts_and_owners(geometries)
    return singles


def parts_and_owners(geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split geometries into single, valid ones, and give the index that each came from.

    Parts are mended one by one, so that where they overlap they do not cancel out.
    """
    singles, owners = shapely.get_parts(geometries, return_index=True)
    invalid = ~shapely.is_valid(singles)
    singles[invalid] = shapely.make_valid(singles[invalid])
    for _ in range(2):  # Mending can give a collection that holds multipolygons.
        singles, among = shapely.get_parts(singles, return_index=True)
        owners = owners[among]
    return singles[~shapely.is_empty(singles)], owners[~shapely.is_empty(singles)]


def extent(geometries: np.ndarray) -> Window:
    """Return the smallest window that holds geometries in pixel coordinates."""
    if not len(geometries):
        return Window(top=0, bottom=0, left=0, right=0)
    left, top, right, bottom = np.floor(shapely.total_bounds(geometries)).astype(int).tolist()
    return Window(top=top, bottom=bottom + 1, left=left, right=right + 1)


# rasterio silences all warnings for a moment. Two threads that overlap leave them so for good.
_burning = threading.Lock()


def burn(geometries: np.ndarray, window: Window, numbered: bool = False) -> np.ndarray:
    """Return the window as (y, x) uint8, with 1 where the single geometries are.

    If `numbered`, it is int32 with the number of the last that is there, counted from 1.
    """
    left, top, right, bottom = shapely.bounds(geometries).T
    near = (right >= window.left) & (left <= window.right)
    near &= (bottom >= window.top) & (top <= window.bottom)
    if not near.any():
        return np.zeros(window.shape, np.uint8)
    corner = Affine.translation(window.left, window.top)
    values = np.flatnonzero(near) + 1 if numbered else np.ones(near.sum(), int)
    shapes = zip(geometries[near], values.tolist(), strict=True)
    with _burning:
        return rasterio.features.rasterize(
            shapes, window.shape, transform=corner, dtype="i4" if numbered else "u1"
        )


def claimed_pixels(geometries: np.ndarray, grid: Grid) -> Iterator[OwnedPixels | BurntTile]:
    """Yield, in batches, the grid's pixels that geometries in pixel coordinates claim."""
    is_point = np.isin(shapely.get_type_id(geometries), _POINT_TYPES)
    positions, among_points = shapely.get_coordinates(geometries[is_point], return_index=True)
    yield _claims_of_points(positions, np.flatnonzero(is_point)[among_points], grid)
    singles, owners = parts_and_owners(only(geometries, ~is_point))
    has_area = shapely.area(singles) > 0
    kept = has_area | ~np.isin(owners, owners[has_area])  # Mending can leave stray lines.
    singles, owners = singles[kept], owners[kept]
    has_pixels = np.zeros(len(geometries), bool)
    with rasterio.Env():  # One for all, or each burn would set up its own.
        for batch in _painted(singles, owners, geometries, grid, burn):
            if isinstance(batch, BurntTile):
                has_pixels[batch.owner] |= batch.mask.any()
                yield batch._replace(mask=batch.mask.view(bool))
            else:
                has_pixels[batch.owners] = True
                yield batch._replace(shares=None)

    # A polygon that covers no pixel's centre claims the pixel in which it lies.
    missed = ~has_pixels[owners]
    on_grid = shapely.intersection(singles[missed], shapely.box(0, 0, grid.width, grid.height))
    inside = shapely.area(on_grid) > 0
    positions = shapely.get_coordinates(shapely.point_on_surface(on_grid[inside]))
    yield _claims_of_points(positions, owners[missed][inside], grid)


def listed_pixels(geometries: np.ndarray, grid: Grid) -> Iterator[OwnedPixels]:
    """Yield what `claimed_pixels` does, all as lists, and each with the whole of its pixel."""
    for pixels in map(_as_list, claimed_pixels(geometries, grid)):
        yield pixels._replace(shares=np.ones(len(pixels.rows)))


def covered_pixels(geometries: np.ndarray, grid: Grid) -> Iterator[OwnedPixels]:
    """Yield the share of each pixel that each polygon covers. Other shapes take whole pixels."""
    is_polygon = shapely.get_dimensions(geometries) == 2
    yield from listed_pixels(only(geometries, ~is_polygon), grid)
    singles, owners = parts_and_owners(only(geometries, is_polygon))
    kept = shapely.area(singles) > 0

    def paint(polygons: np.ndarray, window: Window) -> np.ndarray:
        return covered_shares(polygons, window).round(_SHARE_DECIMALS)

    yield from map(_as_list, _painted(singles[kept], owners[kept], geometries, grid, paint))


def _as_list(batch: OwnedPixels | BurntTile) -> OwnedPixels:
    if isinstance(batch, OwnedPixels):
        return batch
    pixels = OwnedPixels.of_planes(batch.mask[None], np.array([batch.owner]))
    return pixels.moved(batch.tile.top, batch.tile.left)


def _painted(
    singles: np.ndarray, owners: np.ndarray, geometries: np.ndarray, grid: Grid, paint: _Paint
) -> Iterator[OwnedPixels | BurntTile]:
    """Yield what `paint` gives for each geometry alone, which has been split into `singles`."""
    left, top, right, bottom = np.floor(shapely.bounds(geometries[owners])).astype(np.int64).T
    size_class = np.searchsorted(_SMALL_SIDES, np.maximum(right - left, bottom - top) + 1)
    for index, side in enumerate(_SMALL_SIDES):
        fits = size_class == index
        corners = OwnedPixels(top[fits], left[fits], owners[fits])
        for pixels in _painted_together(singles[fits], corners, side, paint):
            yield pixels.take(grid.window.holds(pixels.rows, pixels.cols))
    for owner in np.unique(owners[size_class == len(_SMALL_SIDES)]).tolist():
        parts = singles[slice(*np.searchsorted(owners, [owner, owner + 1]))]
        for tile in (extent(parts) & grid.window).tiles(_TILE_SIDE, _TILE_SIDE):
            yield BurntTile(tile, paint(parts, tile), owner)


def _painted_together(
    singles: np.ndarray, corners: OwnedPixels, side: int, paint: _Paint
) -> Iterator[OwnedPixels]:
    """Paint many shapes at once, each moved to a square of its own so that none hides another.

    `corners` has the owner of each part, in rising order, and the first row and column of that.
    """
    _, firsts, squares = np.unique(corners.owners, return_index=True, return_inverse=True)
    across = _TILE_SIDE // side
    for first in range(0, len(firsts), across**2):
        on_sheet = slice(*np.searchsorted(squares, [first, first + across**2]))
        down_by, across_by = np.divmod(squares[on_sheet] - first, across)
        shifts = np.column_stack(
            [across_by * side - corners.cols[on_sheet], down_by * side - corners.rows[on_sheet]]
        )
        points, parts = shapely.get_coordinates(singles[on_sheet], return_index=True)
        moved = shapely.set_coordinates(singles[on_sheet].copy(), points + shifts[parts])
        sheet = Window(0, side * (int(down_by.max()) + 1), 0, side * (int(across_by.max()) + 1))
        painted = paint(moved, sheet)
        rows, cols = np.nonzero(painted > LEAST_SHARE)
        top, left, owners, _ = corners.take(firsts[first + rows // side * across + cols // side])
        yield OwnedPixels(top + rows % side, left + cols % side, owners, painted[rows, cols])


def _claims_of_points(positions: np.ndarray, owners: np.ndarray, grid: Grid) -> OwnedPixels:
    """Return the pixels under those (x, y) positions that lie on the grid."""
    cols, rows = np.floor(positions + _EDGE_TOLERANCE).astype(np.int64).T
    inside = grid.window.holds(rows, cols)
    return OwnedPixels(rows[inside], cols[inside], owners[inside])
