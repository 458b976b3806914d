"""A raster of classes on another grid, by the value under each pixel's centre."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from affine import Affine

from hsiscale.crs import transformer
from hsiscale.errors import LabelError, warn
from hsiscale.grid import Grid, Window, apply_transform
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene


def _pixels_to_pixels(source: Grid, target: Grid, cols: Any, rows: Any) -> tuple[Any, Any]:
    x, y = apply_transform(source.transform, cols, rows)
    if source.crs and target.crs and not source.same_crs(target):
        x, y = transformer(source.crs, target.crs).transform(x, y)
    with np.errstate(invalid="ignore"):
        return apply_transform(~target.transform, x, y)


@dataclass(frozen=True)
class RegriddedReader(Reader):
    """Gives float32, with NaN for nodata and beyond the source's edge."""

    source: Reader
    nodata: float | None
    source_grid: Grid
    grid: Grid
    place: Window | None

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        out = np.full((1, *window.shape), np.nan, np.float32)
        if self.place:
            if (part := self.place & window).size:
                pixels = self.source(part.within(self.place), [0])
                part.within(window).cut(out)[...] = as_floats(pixels, self.nodata)
            return out
        # A tile's worth of a much finer source must fit in memory.
        extent = _extent(self.source_grid, self.grid).size
        side = int(np.clip(4096 * (extent / self.source_grid.window.size) ** 0.5, 1, 256))
        for tile in window.tiles(side, side):
            down, across = np.mgrid[tile.slices] + 0.5
            cols, rows = _pixels_to_pixels(self.grid, self.source_grid, across, down)
            cols, rows = cols + 1e-6, rows + 1e-6  # A centre on an edge falls to one side.
            inside = self.source_grid.window.holds(rows, cols)
            if inside.any():
                rows, cols = rows[inside].astype(int), cols[inside].astype(int)
                part = Window.around(rows, cols)
                values = self.source(part, [0])[0, rows - part.top, cols - part.left]
                tile.within(window).cut(out)[0][inside] = as_floats(values, self.nodata)
        return out


def regrid(raster: Scene, grid: Grid, crs: str | None = None) -> Scene:
    """`crs` overrides the raster's own. The result's one footprint may be empty."""
    if len(raster.bands) * raster.steps != 1:
        raise LabelError(f"{raster.name} has {len(raster.bands)} bands. Give a raster with one.")
    source = replace(raster.grid, crs=crs or raster.grid.crs or grid.crs)
    if not (source.georeferenced and grid.georeferenced):
        source = _laid_over(raster, grid)
    elif not grid.crs:
        source = replace(source, crs=None)
    place = grid.locate(source)
    return replace(
        raster,
        grid=grid,
        dtype=np.dtype(np.float32),
        nodata=math.nan,
        reader=RegriddedReader(raster.reader, raster.nodata, source, grid, place),
        footprints=(place or _extent(source, grid),),
    )


def _laid_over(raster: Scene, grid: Grid) -> Grid:
    """With no coordinates to go by, a raster covers the scene if their sizes are in proportion."""
    (height, width), own = raster.grid.window.shape, raster.grid
    ratio = max(height / grid.height, grid.height / height)
    if height * grid.width != width * grid.height or ratio % 1:
        raise LabelError(
            f"{raster.name} is {width} × {height} pixels and the scene {grid.width} × "
            f"{grid.height}, and one of them has no georeferencing. Give both the same grid."
        )
    if ratio != 1 or own.georeferenced != grid.georeferenced:
        warn(f"{raster.name} is taken to cover the scene exactly, for lack of georeferencing.")
    return Grid(height, width, grid.transform @ Affine.scale(grid.height / height), grid.crs)


def _extent(source: Grid, grid: Grid) -> Window:
    rows, cols = np.meshgrid(np.linspace(0, source.height, 33), np.linspace(0, source.width, 33))
    cols, rows = _pixels_to_pixels(source, grid, cols, rows)
    if not np.isfinite(cols + rows).all():
        return grid.window
    return Window.around(np.floor(rows + 1e-6), np.floor(cols + 1e-6))
