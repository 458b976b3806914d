"""Areas on the ground."""

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from hsiscale.crs import transformer
from hsiscale.errors import SceneError
from hsiscale.grid import Grid, Window, apply_transform

if TYPE_CHECKING:
    import pyproj

SQUARE_METRES_PER_HECTARE = 1e4
_HARMLESS_DISTORTION = 0.01  # A projection that distorts areas by less is taken at its word.
# How many pixels are measured along each side: to look for distortion, and to follow it.
_STEPS_TO_CHECK = 3
_STEPS_TO_INTERPOLATE = 33


def has_areas(grid: Grid) -> bool:
    """Whether the grid has a place on the Earth."""
    return bool(grid.crs) and grid.georeferenced


@lru_cache(maxsize=64)
def _crs_of(wkt: str) -> tuple["pyproj.CRS", "pyproj.CRS | None"]:
    """Return a CRS and its geodetic one, which take long to find for each scene of a batch."""
    import pyproj

    crs = pyproj.CRS.from_wkt(wkt)
    return crs, crs.geodetic_crs


@lru_cache(maxsize=64)
def uniform_hectares(grid: Grid) -> float | None:
    """Return the area on the ground of any pixel, or None if it varies across the grid."""
    if not grid.crs or not grid.georeferenced:
        raise SceneError("The map has no CRS, so its areas are unknown.")
    crs, geodetic = _crs_of(grid.crs)
    metres_per_unit = crs.axis_info[0].unit_conversion_factor
    nominal = abs(grid.transform.determinant) * metres_per_unit**2 / SQUARE_METRES_PER_HECTARE
    if geodetic is None:
        return nominal
    if not crs.is_projected:
        return None
    _, _, hectares = _measure(grid, grid.window, _STEPS_TO_CHECK)
    return nominal if (np.abs(hectares / nominal - 1) < _HARMLESS_DISTORTION).all() else None


def hectares_of_any_pixel(grid: Grid) -> float | None:
    """Return None if the pixels differ in area, and 0 if the grid has no place on the Earth."""
    return uniform_hectares(grid) if has_areas(grid) else 0


def pixel_hectares(grid: Grid, window: Window) -> np.ndarray:
    """Return the area on the ground of each pixel in the window."""
    if uniform := uniform_hectares(grid):
        return np.broadcast_to(uniform, window.shape)
    known_rows, known_cols, hectares = _measure(grid, window, _STEPS_TO_INTERPOLATE)
    rows = np.arange(window.top, window.bottom)
    cols = np.arange(window.left, window.right)
    across = np.array([np.interp(cols, known_cols, line) for line in hectares])
    return np.array([np.interp(rows, known_rows, line) for line in across.T]).T


def _measure(grid: Grid, window: Window, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return up to so many rows and columns, and the true areas of the pixels where they cross."""
    crs, geodetic = _crs_of(grid.crs)
    assert geodetic is not None
    to_degrees = transformer(crs.srs, geodetic.srs)
    ellipsoid = geodetic.get_geod()
    assert ellipsoid is not None  # A geodetic CRS has one.
    rows = np.unique(np.linspace(window.top, window.bottom - 1, steps).round())
    cols = np.unique(np.linspace(window.left, window.right - 1, steps).round())
    corners_x, corners_y = np.array([0, 1, 1, 0]), np.array([0, 0, 1, 1])
    hectares = np.empty((len(rows), len(cols)))
    for i, row in enumerate(rows):
        for j, col in enumerate(cols):
            x, y = apply_transform(grid.transform, col + corners_x, row + corners_y)
            signed_area, _ = ellipsoid.polygon_area_perimeter(*to_degrees.transform(x, y))
            hectares[i, j] = abs(signed_area) / SQUARE_METRES_PER_HECTARE
    return rows, cols, hectares
