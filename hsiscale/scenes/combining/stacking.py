"""Scenes of one place, as the bands of one scene."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from hsiscale.bands import Band
from hsiscale.errors import SceneError, redact
from hsiscale.grid import Grid, Window
from hsiscale.scenes.combining.regridding import centres_within, regrid
from hsiscale.scenes.combining.resolutions import (
    are_parallel,
    covers_alike,
    on_parallel_grid,
    pixel_area,
)
from hsiscale.scenes.combining.shared_bands import (
    joint_clouds,
    joint_origin,
    refuse_modes,
    stored_alike,
)
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene


def stack(scenes: Sequence[Scene]) -> Scene:
    """Return one scene with the bands of all, on the finest of their grids where all have pixels.

    It is float32 if their types or nodata differ.
    """
    if len(scenes) == 1:
        return scenes[0]
    refuse_modes(scenes)
    main = max(scenes, key=lambda scene: len(scene.bands))
    parallel = [scene for scene in scenes if scene is main or are_parallel(scene.grid, main.grid)]
    finest = min(parallel, key=lambda scene: pixel_area(scene.grid)).grid
    # Chunks follow the blocks of the file that has the most to read.
    as_fine = [
        s for s in parallel if math.isclose(pixel_area(s.grid), pixel_area(finest), rel_tol=1e-6)
    ]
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
        return on_parallel_grid(scene, grid)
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


class StackReader(Reader):
    """Reads each band from the file that has it; with `to_floats`, as float32 with NaN."""

    def __init__(self, layers: list[StackedFile], to_floats: bool) -> None:
        self.layers = layers
        self.to_floats = to_floats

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
