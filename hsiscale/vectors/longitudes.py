"""Geometry in degrees, where longitudes a whole turn apart are the same."""

from functools import lru_cache

import numpy as np
import shapely

TURN = 360.0
# A shape with nothing between its two ends goes the short way round, if that is within these
# degrees. One that is wider or taller, such as a box round most of the world, is left as it is.
_WIDEST_CROSSING = 60
_TALLEST_CROSSING = 90


@lru_cache(maxsize=16)
def is_geographic(crs: str | None) -> bool:
    import pyproj

    return crs is not None and pyproj.CRS.from_user_input(crs).is_geographic


def cut_at_antimeridian(geometries: np.ndarray) -> None:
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


def move_to_longitudes(geometries: np.ndarray, west: float, east: float) -> None:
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
