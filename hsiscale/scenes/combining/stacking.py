"""Scenes of one place, as the bands of one scene.

They may have several resolutions, as Sentinel-2's bands of 10, 20 and 60 m do.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from hsiscale.bands import Band
from hsiscale.errors import SceneError, redact
from hsiscale.grid import Grid, Window, apply_transform
from hsiscale.scenes.combining.regridding import centres_within, regrid
from hsiscale.scenes.combining.shared_bands import (
    joint_clouds,
    joint_origin,
    refuse_modes,
    stored_alike,
)
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene

_LEAST_AREA_RATIO = 1.1  # Between the pixels of two resolutions.
_MOST_SKEW = 0.01  # In pixels, over the whole raster.
_NUDGE = 1e-6  # In pixels. A centre on an edge then falls to one side, whatever the rounding.


def stack(scenes: Sequence[Scene]) -> Scene:
    """Return one scene with the bands of all, on the finest of their grids where all have pixels.

    It is float32 if their types or nodata differ.
    """
    if len(scenes) == 1:
        return scenes[0]
    refuse_modes(scenes)
    main = max(scenes, key=lambda scene: len(scene.bands))
    parallel = [scene for scene in scenes if scene is main or are_parallel(scene.grid, main.grid)]
    finest = min(pixel_area(scene.grid) for scene in parallel)
    # Chunks follow the blocks of the file that has the most to read.
    as_fine = [s for s in parallel if math.isclose(pixel_area(s.grid), finest, rel_tol=1e-6)]
    largest = max(as_fine, key=lambda scene: len(scene.bands))
    grid = _common_grid(largest, scenes)
    scenes = [_on_grid(scene, grid) for scene in scenes]
    to_floats = not stored_alike(scenes)
    layers = [StackedFile(scene.reader, scene.nodata, len(scene.bands)) for scene in scenes]
    return replace(
        largest,
        grid=grid,
        footprints=(),
        bands=stacked_bands(scenes),
        dtype=np.dtype(np.float32) if to_floats else largest.dtype,
        nodata=math.nan if to_floats else largest.nodata,
        reader=StackReader(layers, to_floats),
        clouds=joint_clouds(scenes),
        **joint_origin(scenes),
    )


def _common_grid(base: Scene, scenes: Sequence[Scene]) -> Grid:
    """Return the part of a grid that all cover. Less than a coarser pixel is not cut."""
    grid = base.grid
    window = grid.window
    for scene in scenes:
        is_coarser = pixel_area(scene.grid) > pixel_area(grid)
        if grid.matches(scene.grid) or (is_coarser and covers_alike(grid, scene.grid)):
            continue
        is_placed = grid.georeferenced and scene.grid.georeferenced
        window &= centres_within(scene.grid, grid) if is_placed else Window(0, 0, 0, 0)
        if not window.size:
            raise SceneError(
                f"{scene.name} has no area in common with {base.name} and the rest, so they cannot "
                "be stacked. Check their CRS, or without one give them the same size."
            )
    return grid if window == grid.window else grid.part(window)


def _on_grid(scene: Scene, grid: Grid) -> Scene:
    if scene.grid.matches(grid):
        return scene
    if are_parallel(grid, scene.grid):
        return _on_parallel_grid(scene, grid)
    if len(scene.bands) > 1:
        raise SceneError(
            f"{scene.name} has another CRS or rotation than the files that it is to be stacked "
            "with. Warp it onto their grid, or add --separate."
        )
    return regrid(scene, grid)


def stacked_bands(scenes: Sequence[Scene]) -> tuple[Band, ...]:
    """Return the bands of all the scenes, each with its file as its `source`."""
    stems_repeat = len({scene.stem for scene in scenes}) < len(scenes)
    bands = []
    for scene in scenes:
        file = scene.stem
        if stems_repeat and scene.files:  # As in may/B2.tif and june/B2.tif.
            file = f"{PurePath(redact(scene.files[0])).parent.name}/{file}"
        for number, band in enumerate(scene.bands, 1):
            bands.append(replace(band, source=f"{file}:{number}" if len(scene.bands) > 1 else file))
    return tuple(bands)


class StackedFile(NamedTuple):
    """One file of a stack."""

    reader: Reader
    nodata: float | None
    band_count: int


@dataclass(frozen=True, eq=False)
class StackReader(Reader):
    """Reads each band from the file that has it; with `to_floats`, as float32 with NaN."""

    layers: list[StackedFile]
    to_floats: bool

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        wanted = np.asarray(bands)
        parts = []
        positions: list[int] = []  # For each band that has been read, its place in `bands`.
        first_band = 0
        for layer in self.layers:
            in_layer = (wanted >= first_band) & (wanted < first_band + layer.band_count)
            if in_layer.any():
                pixels = layer.reader(window, (wanted[in_layer] - first_band).tolist())
                parts.append(as_floats(pixels, layer.nodata) if self.to_floats else pixels)
                positions += np.flatnonzero(in_layer).tolist()
            first_band += layer.band_count
        joined = np.concatenate(parts)
        return joined if positions == sorted(positions) else joined[np.argsort(positions)]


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


def _on_parallel_grid(scene: Scene, grid: Grid) -> Scene:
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
