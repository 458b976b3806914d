"""One grid's pixels on another, and a raster there, by the value under each pixel's centre."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from affine import Affine

from hsiscale.crs import transformer
from hsiscale.errors import LabelError, warn
from hsiscale.grid import Coordinate, Grid, Window, apply_transform
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene

_NUDGE = 1e-6  # In pixels. A point on an edge then falls to one side, whatever the rounding.
_MOST_SOURCE_SIDE = 4096  # Of the part of the source that is read at once.
_MOST_TILE_SIDE = 256
_SAME_SIZE = 1.01  # Of pixels.
_OUTLINE_POINTS = 33  # Along each side of the lattice that shows where a raster lands.


def regrid(raster: Scene, grid: Grid, crs: str | None = None) -> Scene:
    """Return a one-band raster as it appears on the grid. `crs` overrides the raster's own.

    The result has one footprint, which may be empty or reach beyond the grid.
    """
    if len(raster.bands) * raster.steps != 1:
        raise LabelError(f"{raster.name} has {len(raster.bands)} bands. Give a raster with one.")
    if raster.grid.georeferenced:
        grid.refuse_uneven_control_points(raster.name)
    source_grid = replace(raster.grid, crs=crs or raster.grid.crs or grid.crs)
    if not (source_grid.georeferenced and grid.georeferenced):
        source_grid = _assume_same_extent(raster, grid)
    elif not grid.crs:
        source_grid = replace(source_grid, crs=None)
    place = grid.locate(source_grid)
    reader = RegriddedReader(
        source=raster.reader, nodata=raster.nodata, source_grid=source_grid, grid=grid, place=place
    )
    return replace(
        raster,
        grid=grid,
        dtype=np.dtype(np.float32),
        nodata=math.nan,
        reader=reader,
        footprints=(place or footprint_on(source_grid, grid),),
    )


@dataclass(frozen=True)
class RegriddedReader(Reader):
    """Gives float32, with NaN for nodata and beyond the source's edge.

    `place` is the source's window of `grid` if their pixels line up, and otherwise None.
    """

    source: Reader
    nodata: float | None
    source_grid: Grid
    grid: Grid
    place: Window | None

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        planes = np.full((len(bands), *window.shape), np.nan, np.float32)
        if self.place is None:
            side = self._tile_side()
            for tile in window.tiles(side, side):
                self._resample(tile, bands, out=tile.within(window).cut(planes))
        elif (part := self.place & window).size:
            pixels = self.source(part.within(self.place), bands)
            part.within(window).cut(planes)[...] = as_floats(pixels, self.nodata)
        return planes

    def cells(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Return a number for the source's pixel under each of these pixels of the grid."""
        down, across = on_other_grid(rows + 0.5, cols + 0.5, self.grid, self.source_grid)
        return down.astype(np.int64) * self.source_grid.width + across.astype(np.int64)

    def _tile_side(self) -> int:
        """Return the side of a tile whose part of even a much finer source fits in memory."""
        covered = footprint_on(self.source_grid, self.grid).size
        source_pixel_side = (covered / self.source_grid.window.size) ** 0.5
        return int(np.clip(_MOST_SOURCE_SIDE * source_pixel_side, 1, _MOST_TILE_SIDE))

    def _resample(self, tile: Window, bands: Sequence[int], out: np.ndarray) -> None:
        """Fill those pixels of the tile whose centres lie on the source."""
        centre_rows, centre_cols = np.mgrid[tile.slices] + 0.5
        rows, cols = on_other_grid(centre_rows, centre_cols, self.grid, self.source_grid)
        inside = self.source_grid.window.holds(rows, cols)
        if inside.any():
            rows = rows[inside].astype(int)
            cols = cols[inside].astype(int)
            part = Window.around(rows, cols)
            values = self.source(part, bands)[:, rows - part.top, cols - part.left]
            out[:, inside] = as_floats(values, self.nodata)


def on_other_grid(
    rows: Coordinate, cols: Coordinate, grid: Grid, other: Grid
) -> tuple[Coordinate, Coordinate]:
    """Return the fractional rows and columns of `other` at which these points of `grid` lie."""
    x, y = apply_transform(grid.transform, cols, rows)
    if grid.crs and other.crs and not grid.same_crs(other):
        x, y = transformer(grid.crs, other.crs).transform(x, y)
    with np.errstate(invalid="ignore"):
        other_cols, other_rows = apply_transform(~other.transform, x, y)
    return other_rows + _NUDGE, other_cols + _NUDGE


def footprint_on(source: Grid, grid: Grid) -> Window:
    """Return the window of the grid round the source, or all of it if that cannot be told."""
    outline = _outline(source, grid)
    return grid.window if outline is None else Window.around(*np.floor(outline))


def pixels_across(source: Grid, grid: Grid) -> float:
    """Return how many of the source's pixels lie along a side of one of the grid's."""
    if not (source.georeferenced and grid.georeferenced):
        return source.height / grid.height
    rows, cols = grid.height // 2 + np.array([0, 1, 0]), grid.width // 2 + np.array([0, 0, 1])
    corners = np.array(on_other_grid(rows, cols, grid, source))
    if not np.isfinite(corners).all():
        return 1.0
    return float(abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) ** 0.5)


def centres_within(source: Grid, grid: Grid) -> Window:
    """Return the pixels of the grid whose centres lie in the box round the source, if any."""
    outline = _outline(source, grid)
    if outline is None:
        return Window(0, 0, 0, 0)
    rows, cols = np.ceil(outline - 0.5 - 2 * _NUDGE)
    return Window(int(rows.min()), int(rows.max()), int(cols.min()), int(cols.max()))


def are_of_one_area(grids: Sequence[Grid]) -> bool:
    """Whether they all have a place, and are not dates of one."""
    return all(grid.georeferenced and grid.crs for grid in grids) and len(set(grids)) == len(grids)


def common_lattice(grids: Sequence[Grid]) -> Grid:
    """Return a grid whose pixels suit them all: their own if they line up, or else north-up.

    That has the commonest CRS, and the finest pixels. It keeps those of a map that has such.
    """
    if all(grids[0].locate(grid) for grid in grids):
        return grids[0]
    [(crs_name, _)] = Counter(grid.crs_name for grid in grids).most_common(1)
    in_crs = [grid for grid in grids if grid.crs_name == crs_name]
    base = min(in_crs, key=lambda grid: (round(grid.pixel_side, 9), grid.rotated))
    finer = max(pixels_across(grid, base) for grid in grids)
    if not base.rotated and finer < _SAME_SIZE:
        return base
    side = float(f"{base.pixel_side / (finer if finer >= _SAME_SIZE else 1):.6g}")
    left, top = (round(value / side) * side for value in (base.transform.c, base.transform.f))
    return Grid(base.height, base.width, Affine(side, 0, left, 0, -side, top), base.crs)


def _outline(source: Grid, grid: Grid) -> np.ndarray | None:
    """Return the grid's rows and columns at points all over the source, if they have any."""
    rows, cols = np.meshgrid(
        np.linspace(0, source.height, _OUTLINE_POINTS),
        np.linspace(0, source.width, _OUTLINE_POINTS),
    )
    outline = np.array(on_other_grid(rows, cols, source, grid))
    return outline if np.isfinite(outline).all() else None


def _assume_same_extent(raster: Scene, grid: Grid) -> Grid:
    """Return a grid on which the raster covers the scene, for when there are no coordinates.

    The size of one must be a whole multiple of the other's.
    """
    height, width = raster.grid.window.shape
    ratio = max(height / grid.height, grid.height / height)
    in_proportion = height * grid.width == width * grid.height
    if not (in_proportion and ratio.is_integer()):
        raise LabelError(
            f"{raster.name} is {width} × {height} pixels and the scene {grid.width} × "
            f"{grid.height}, and one of them has no georeferencing. Give both the same grid."
        )
    if ratio != 1 or raster.grid.georeferenced != grid.georeferenced:
        warn(f"{raster.name} is taken to cover the scene exactly, for lack of georeferencing.")
    return Grid(height, width, grid.transform @ Affine.scale(grid.height / height), grid.crs)
