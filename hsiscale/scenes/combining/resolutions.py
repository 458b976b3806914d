"""Rasters of one place at several resolutions, such as Sentinel-2's bands of 10, 20 and 60 m."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsiscale.grid import Grid, Window, apply_transform
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene

_LEAST_AREA_RATIO = 1.1  # Between the pixels of two resolutions.
_MOST_SKEW = 0.01  # In pixels, over the whole raster.
_NUDGE = 1e-6  # In pixels. A centre on an edge then falls to one side, whatever the rounding.


def pixel_area(grid: Grid) -> float:
    """Return the area of a pixel, in the units of the grid's CRS."""
    return abs(grid.transform.determinant)


def same_places(grids: Sequence[Grid]) -> list[list[int]]:
    """Return the grids' indices in groups: a grid, and then the coarser ones of the same area."""
    areas = np.array([pixel_area(grid) for grid in grids])
    centres = np.array(
        [apply_transform(grid.transform, grid.width / 2, grid.height / 2) for grid in grids]
    )
    free = np.ones(len(grids), bool)
    groups = []
    for finest in np.argsort(areas, kind="stable").tolist():
        if not free[finest]:
            continue
        # `covers_alike` is slow for thousands of tiles, so those far apart are ruled out first.
        near = ((centres - centres[finest]) ** 2).sum(axis=1) < 2 * areas
        coarser = areas > _LEAST_AREA_RATIO * areas[finest]
        candidates = np.flatnonzero(free & near & coarser).tolist()
        group = [finest, *(i for i in candidates if covers_alike(grids[finest], grids[i]))]
        free[group] = False
        groups.append(group)
    return groups


def covers_alike(fine: Grid, coarse: Grid) -> bool:
    """Whether the grids run the same way, and their edges lie within one coarse pixel.

    Bands that were each cropped to one box seldom end on the very same line.
    """
    if not are_parallel(fine, coarse):
        return False
    to_coarse = ~coarse.transform @ fine.transform
    left, top = apply_transform(to_coarse, 0.0, 0.0)
    right, bottom = apply_transform(to_coarse, float(fine.width), float(fine.height))
    gaps = np.abs([left, top, right - coarse.width, bottom - coarse.height])
    return bool(gaps.max() < 1 - _NUDGE)


def are_parallel(grid: Grid, other: Grid) -> bool:
    """Whether the grids have one CRS, and their rows run the same way."""
    if not (grid.georeferenced and other.georeferenced and grid.same_crs(other)):
        return False
    to_other = ~other.transform @ grid.transform
    return bool(max(abs(to_other.b) * grid.height, abs(to_other.d) * grid.width) < _MOST_SKEW)


def on_parallel_grid(scene: Scene, grid: Grid) -> Scene:
    """Return the scene on a grid that is no coarser, by the value under each pixel's centre.

    If some centres lie beyond the scene's edge, it becomes float32 with NaN there.
    """
    to_coarse = ~scene.grid.transform @ grid.transform
    reader = UpsampledReader(
        source=scene.reader,
        nodata=scene.nodata,
        rows=_Axis(to_coarse.f, to_coarse.e, scene.grid.height),
        cols=_Axis(to_coarse.c, to_coarse.a, scene.grid.width),
    )
    _, rows_beyond = reader.rows.under(0, grid.height)
    _, cols_beyond = reader.cols.under(0, grid.width)
    if rows_beyond.any() or cols_beyond.any():
        reader = replace(reader, to_floats=True)
        scene = replace(scene, dtype=np.dtype(np.float32), nodata=math.nan)
    return replace(scene, grid=grid, reader=reader, footprints=())


@dataclass(frozen=True)
class _Axis:
    """The fine grid's rows or columns, measured in the `length` pixels of the coarse one."""

    start: float
    step: float
    length: int

    def under(self, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest coarse pixel to each fine one, and whether it lies beyond the edge."""
        centres = self.start + self.step * (np.arange(first, stop) + 0.5)
        indices = np.floor(centres + _NUDGE).astype(int)
        nearest = np.clip(indices, 0, self.length - 1)
        return nearest, nearest != indices


@dataclass(frozen=True)
class UpsampledReader(Reader):
    """Repeats a coarse raster's pixels; with `to_floats`, as float32 with NaN beyond its edge."""

    source: Reader
    nodata: float | None
    rows: _Axis
    cols: _Axis
    to_floats: bool = False

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        rows, rows_beyond = self.rows.under(window.top, window.bottom)
        cols, cols_beyond = self.cols.under(window.left, window.right)
        part = Window.around(rows, cols)
        coarse = self.source(part, bands)
        if self.to_floats:
            coarse = as_floats(coarse, self.nodata)
        if self.rows.step == self.cols.step == 1 and not self.to_floats:
            return coarse
        pixels = coarse.take(cols - part.left, axis=2).take(rows - part.top, axis=1)
        if self.to_floats:
            pixels[:, rows_beyond] = np.nan
            pixels[:, :, cols_beyond] = np.nan
        return pixels
