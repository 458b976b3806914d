"""Nodata that the user adds: a further value, or a mask."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsiscale.errors import SceneError
from hsiscale.grid import Grid, Window
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.nodata import as_floats, is_nodata, storable_nodata
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.regridding import regrid
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path, fingerprint_files
from hsiscale.vectors.reading import is_vector, read_features


@dataclass(frozen=True)
class BlankedReader(Reader):
    """Gives float32, with NaN for each nodata value and wherever the mask is 0 or NaN."""

    source: Reader
    nodata: tuple[float | None, ...]
    mask: Reader | None = None

    def narrowed(self, window: Window) -> Reader:
        return replace(self, source=self.source.narrowed(window))

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        pixels = self.source(window, bands)
        values = as_floats(pixels, self.nodata[0])
        for nodata in self.nodata[1:]:
            values[is_nodata(pixels, nodata)] = np.nan
        if self.mask:
            values[:, np.nan_to_num(self.mask(window, [0])[0]) == 0] = np.nan
        return values


def _blanked(scene: Scene, reader: BlankedReader, mark: str) -> Scene:
    dtype = np.dtype(np.float32)
    return replace(
        scene, dtype=dtype, nodata=math.nan, reader=reader, fingerprint=scene.fingerprint + mark
    )


def with_nodata(scene: Scene, value: float | None) -> Scene:
    """The value is nodata too, beside any that the file declares."""
    value = storable_nodata(value, scene.dtype)
    if value is None or math.isnan(value) or value == scene.nodata:
        return scene
    if scene.nodata is None:
        return replace(scene, nodata=value, fingerprint=scene.fingerprint + repr(value))
    return _blanked(scene, BlankedReader(scene.reader, (scene.nodata, value)), repr(value))


@dataclass(frozen=True)
class PolygonReader(Reader):
    """1 inside the polygons, which are in pixel coordinates."""

    polygons: np.ndarray

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        from hsiscale.vectors.burning import burn

        return burn(self.polygons, window)[None]


def with_mask(scene: Scene, path: str | None) -> Scene:
    """Only pixels inside a vector file's polygons, or where a raster is not 0, stay valid."""
    if path is None:
        return scene
    mask, extent = _polygons(path, scene.grid) if is_vector(path) else _raster(path, scene.grid)
    footprints = [window & extent for window in scene.footprints or [scene.grid.window]]
    footprints = [window for window in footprints if window.size]
    if not footprints:
        raise SceneError(
            f"The mask {display_path(path)} does not overlap {scene.name}. Check its CRS."
        )
    scene = replace(scene, footprints=tuple(footprints), files=(*scene.files, path))
    return _blanked(
        scene, BlankedReader(scene.reader, (scene.nodata,), mask), fingerprint_files(path)
    )


def _raster(path: str, grid: Grid) -> tuple[Reader, Window]:
    mask = regrid(open_file(path, ReadOptions(classes=True)), grid)
    return mask.reader, mask.footprints[0]


def _polygons(path: str, grid: Grid) -> tuple[Reader, Window]:
    from hsiscale.vectors.burning import extent, in_pixels, parts

    polygons = parts(in_pixels(read_features(path), grid))
    return PolygonReader(polygons), extent(polygons)
