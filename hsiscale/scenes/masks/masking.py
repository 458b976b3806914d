"""Nodata that the user adds: a further value, a mask, or exclusions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hsiscale.errors import SceneError, listed
from hsiscale.grid import Grid, Window
from hsiscale.scenes.combining.regridding import regrid
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.masks.checks import checked_exclusion, refuse_cloud_mask
from hsiscale.scenes.nodata import as_floats, is_nodata, storable_nodata
from hsiscale.scenes.read_options import ReadOptions
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path
from hsiscale.storage.versions import fingerprint_files, versions_of
from hsiscale.vectors.reading import is_vector, read_features


def with_nodata(scene: Scene, value: float | None) -> Scene:
    """Return the scene with this value as nodata too, beside any that the file declares."""
    value = storable_nodata(value, scene.dtype)
    if value is None or math.isnan(value) or value == scene.nodata:
        return scene
    scene = replace(scene, fingerprint=scene.fingerprint + repr(value))
    if scene.nodata is None:
        return replace(scene, nodata=value)
    return _read_through(scene, MaskedReader(scene.reader, scene.nodata, further_nodata=value))


def with_mask(scene: Scene, paths: Sequence[str]) -> Scene:
    """Return the scene with data only inside the files' polygons, or where a raster is not 0."""
    masks = {}
    for path in paths:
        raster = None if is_vector(path) else _open_raster(path)
        refuse_cloud_mask(path, raster)
        mask = _raster_mask(raster, scene.grid) if raster else _polygon_mask(path, scene.grid)
        if scene.clip(mask.extent):
            masks[path] = mask
    name = listed(map(display_path, paths), 2)
    if not masks:
        raise SceneError(f"The mask {name} does not overlap {scene.name}. Check its CRS.")
    scene = replace(
        scene,
        mask_name=name,
        files=(*scene.files, *masks),
        versions=(*scene.versions, *versions_of(path for path in masks if not is_vector(path))),
        fingerprint=scene.fingerprint + "".join(map(fingerprint_files, masks)),
    )
    extent = Window.union(mask.extent for mask in masks.values())
    return inside(scene, _AnyOf(tuple(masks.values())), extent)


def inside(scene: Scene, mask: Reader, extent: Window) -> Scene:
    """Return the scene with data only where a mask, which is 0 beyond the window, is not 0."""
    overlaps = (window & extent for window in scene.data_windows)
    scene = replace(scene, footprints=tuple(window for window in overlaps if window.size))
    return _read_through(scene, MaskedReader(scene.reader, scene.nodata, mask=mask))


def with_exclusions(scene: Scene, paths: Sequence[str]) -> Scene:
    """Return the scene with no data inside the files' polygons, or where their rasters are not 0.

    Beyond a raster's edge, nothing is dropped. If the files all miss the scene, it is as it was.
    """
    excluded = []
    for path in paths:
        if is_vector(path):
            mask = _polygon_mask(path, scene.grid)
        else:
            mask = _raster_mask(checked_exclusion(_open_raster(path)), scene.grid)
        # A file with no shapes misses nothing: there was no cloud to draw.
        if (mask.extent & scene.grid.window).size or not mask.extent.size:
            excluded.append(mask)
    if not excluded:
        return scene
    scene = replace(
        scene,
        files=(*scene.files, *paths),
        versions=(*scene.versions, *versions_of(path for path in paths if not is_vector(path))),
        fingerprint=f"{scene.fingerprint} without {' '.join(map(fingerprint_files, paths))}",
    )
    return _read_through(
        scene, MaskedReader(scene.reader, scene.nodata, excluded=(_AnyOf(tuple(excluded)),))
    )


def as_floats_with_nan(scene: Scene) -> Scene:
    return _read_through(scene, MaskedReader(scene.reader, scene.nodata))


@dataclass(frozen=True)
class MaskedReader(Reader):
    """Gives float32, with NaN for either nodata value and for the pixels that are dropped.

    Those are where `mask` is 0 or NaN, and where any of `excluded` is neither.
    """

    source: Reader
    nodata: float | None
    further_nodata: float | None = None
    mask: Reader | None = None
    excluded: tuple[Reader, ...] = ()

    def narrowed(self, window: Window) -> Reader:
        return replace(self, source=self.source.narrowed(window))

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        pixels = self.source(window, bands)
        values = as_floats(pixels, self.nodata)
        if self.further_nodata is not None:
            values[is_nodata(pixels, self.further_nodata)] = np.nan
        if self.mask:
            (mask_plane,) = self.mask(window, bands=[0])
            values[:, np.nan_to_num(mask_plane) == 0] = np.nan
        for exclusion in self.excluded:
            (flags,) = exclusion(window, bands=[0])
            values[:, np.nan_to_num(flags) != 0] = np.nan
        return values


def _read_through(scene: Scene, reader: MaskedReader) -> Scene:
    return replace(scene, dtype=np.dtype(np.float32), nodata=math.nan, reader=reader)


@dataclass(frozen=True)
class PolygonReader(Reader):
    """Gives one band, which is 1 inside the polygons. They are in pixel coordinates."""

    polygons: np.ndarray

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        from hsiscale.vectors.burning import burn

        return burn(self.polygons, window)[np.newaxis]


class _Mask(NamedTuple):
    """One band on the scene's grid, and a window outside which it is 0 or NaN."""

    reader: Reader
    extent: Window


@dataclass(frozen=True)
class _AnyOf(Reader):
    """Gives one band, which is 1 where any of the masks is neither 0 nor NaN."""

    masks: tuple[_Mask, ...]

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        marked = np.zeros((1, *window.shape), bool)
        for reader, extent in self.masks:
            if (extent & window).size:
                marked |= np.nan_to_num(reader(window, bands)) != 0
        return marked.view(np.uint8)


def _open_raster(path: str) -> Scene:
    return open_file(path, ReadOptions(classes=True))


def _raster_mask(raster: Scene, grid: Grid) -> _Mask:
    raster = regrid(raster, grid)
    (extent,) = raster.footprints
    return _Mask(raster.reader, extent)


def _polygon_mask(path: str, grid: Grid) -> _Mask:
    from hsiscale.vectors.burning import extent, to_pixel_coordinates, valid_parts

    polygons = valid_parts(to_pixel_coordinates(read_features(path), grid))
    return _Mask(PolygonReader(polygons), extent(polygons))
