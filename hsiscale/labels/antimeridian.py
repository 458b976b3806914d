"""Bringing a label raster and a scene together when their longitudes are a whole turn apart."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from affine import Affine

from hsiscale.crs import transformer
from hsiscale.grid import Grid, apply_transform

_LATTICE_POINTS = 17  # Along each side of a grid, to find the longitudes that it spans.


class Meeting(NamedTuple):
    """The grids of a raster and a scene, one of which may have been moved by a turn."""

    raster: Grid
    scene: Grid


def meetings(raster: Grid, scene: Grid) -> list[Meeting]:
    """Return each way in which the grids overlap, or just the grids if they do not.

    There are two for a raster from -180 to 180 and a scene across the antimeridian.
    """
    found = []
    if raster.crs and scene.crs and raster.georeferenced and scene.georeferenced:
        from hsiscale.vectors.longitudes import is_geographic

        if is_geographic(scene.crs):
            found = [Meeting(raster, moved) for moved in _turned_to_meet(scene, raster)]
        elif is_geographic(raster.crs):
            found = [Meeting(moved, scene) for moved in _turned_to_meet(raster, scene)]
    return found or [Meeting(raster, scene)]


def _turned_to_meet(geographic: Grid, other: Grid) -> list[Grid]:
    """Return the grid in degrees at each turn at which it shares longitudes with the other."""
    of_scene = _longitudes(geographic, str(geographic.crs))
    others = _longitudes(other, str(geographic.crs))
    if not len(others):
        return []
    return [
        replace(geographic, transform=Affine.translation(shift, 0) @ geographic.transform)
        for shift in (0, -360, 360)
        if of_scene.min() + shift < others.max() and of_scene.max() + shift > others.min()
    ]


def _longitudes(grid: Grid, crs: str) -> np.ndarray:
    cols, rows = np.meshgrid(
        np.linspace(0, grid.width, _LATTICE_POINTS), np.linspace(0, grid.height, _LATTICE_POINTS)
    )
    x, y = apply_transform(grid.transform, cols, rows)
    if grid.crs != crs:
        x, y = transformer(str(grid.crs), crs).transform(x, y)
    longitudes = x[np.isfinite(x)]
    # Projected across the antimeridian, a grid reaches both ends, between the lattice's points.
    if grid.crs != crs and len(longitudes) and np.ptp(longitudes) > 180:
        longitudes = np.append(longitudes, [-180, 180])
    return np.asarray(longitudes)
