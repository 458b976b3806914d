"""Hiding pixels by masks and exclusions, and refusing those that are the wrong way round."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hsiscale.bands.sensors import cloud_flags_in
from hsiscale.errors import SceneError, listed, stop_unless_forced, warn
from hsiscale.grid import Grid, Window
from hsiscale.scenes.class_rasters import sample_planes
from hsiscale.scenes.combining.regridding import regrid
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.formats.products.flags import flag_scene
from hsiscale.scenes.nodata import as_floats, is_nodata, storable_nodata
from hsiscale.scenes.reader import Reader, ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path, stem_of
from hsiscale.storage.versions import fingerprint_files, versions_of
from hsiscale.vectors.reading import is_vector, read_features

# Plain words, and then the names of EnMAP and DESIS, EMIT, Landsat, Sentinel-2 and Planet.
_NAMES_FLAGS = re.compile(
    r"(?<!point)(?<!point[ _-])cloud|cirrus|shadow|haze"
    r"|ql_quality|l2a_mask|qa_pixel|msk_cld|msk_classi|cldprb"
    r"|(?<![a-z])(c?fmask|bqa|qa60|scl|clm|udm)(?![a-z])",
    re.IGNORECASE,
)
_NAMES_CLEAR_PIXELS = re.compile(
    r"clear|free|cloudless|keep|invert|(?<![a-z])(valid|(no|not|non|without)[ _-]?cloud)",
    re.IGNORECASE,
)
_ONE_BAND = ReadOptions(classes=True)


def with_nodata(scene: Scene, value: float | None) -> Scene:
    """Return the scene with this value as nodata too, beside any that the file declares."""
    value = storable_nodata(value, scene.dtype)
    if value is None or math.isnan(value) or value == scene.nodata:
        return scene
    scene = replace(scene, fingerprint=scene.fingerprint + repr(value))
    if scene.nodata is None:
        return replace(scene, nodata=value)
    return as_floats_with_nan(scene, further_nodata=value)


def with_mask(scene: Scene, paths: Sequence[str]) -> Scene:
    """Return the scene with data only inside the files' polygons, or where a raster is not 0."""
    masks = {}
    for path in paths:
        raster = None if is_vector(path) else open_file(path, _ONE_BAND)
        refuse_cloud_mask(path, raster)
        mask = _raster_mask(raster, scene.grid) if raster else _polygon_mask(path, scene.grid)
        if scene.clip(mask.extent):
            masks[path] = mask
    name = listed(map(display_path, paths), 2)
    if not masks:
        raise SceneError(f"The mask {name} does not overlap {scene.name}. Check its CRS.")
    fingerprint = scene.fingerprint + "".join(map(fingerprint_files, masks))
    scene = replace(_with_files(scene, paths), mask_name=name, fingerprint=fingerprint)
    extent = Window.union(mask.extent for mask in masks.values())
    return inside(scene, _AnyOf(tuple(masks.values())), extent)


def inside(scene: Scene, mask: Reader, extent: Window) -> Scene:
    """Return the scene with data only where a mask, which is 0 beyond the window, is not 0."""
    overlaps = (window & extent for window in scene.data_windows)
    scene = replace(scene, footprints=tuple(window for window in overlaps if window.size))
    return as_floats_with_nan(scene, mask=mask)


def with_exclusions(scene: Scene, paths: Sequence[str]) -> Scene:
    """Return the scene with no data inside the files' polygons, or where their rasters are not 0.

    Beyond a raster's edge, nothing is dropped. If the files all miss the scene, it is as it was.
    """
    excluded = []
    for path in paths:
        if is_vector(path):
            mask = _polygon_mask(path, scene.grid)
        else:
            mask = _raster_mask(checked_exclusion(open_file(path, _ONE_BAND)), scene.grid)
        # A file with no shapes misses nothing: there was no cloud to draw.
        if (mask.extent & scene.grid.window).size or not mask.extent.size:
            excluded.append(mask)
    if not excluded:
        return scene
    fingerprint = f"{scene.fingerprint} without {' '.join(map(fingerprint_files, paths))}"
    scene = replace(_with_files(scene, paths), fingerprint=fingerprint)
    return as_floats_with_nan(scene, excluded=_AnyOf(tuple(excluded)))


def _with_files(scene: Scene, paths: Collection[str]) -> Scene:
    versions = versions_of(path for path in paths if not is_vector(path))
    return replace(scene, files=(*scene.files, *paths), versions=(*scene.versions, *versions))


def as_floats_with_nan(scene: Scene, **dropping: Any) -> Scene:
    """Return the scene as read through a `MaskedReader`, which takes these further fields."""
    reader = MaskedReader(scene.reader, scene.nodata, **dropping)
    return replace(scene, dtype=np.dtype(np.float32), nodata=math.nan, reader=reader)


@dataclass(frozen=True)
class MaskedReader(Reader):
    """Gives float32, with NaN for either nodata value and for the pixels that are dropped.

    Those are where `mask` is 0, and where `excluded` is not.
    """

    source: Reader
    nodata: float | None
    further_nodata: float | None = None
    mask: Reader | None = None
    excluded: Reader | None = None

    def narrowed(self, window: Window) -> Reader:
        return replace(self, source=self.source.narrowed(window))

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        pixels = self.source(window, bands)
        values = as_floats(pixels, self.nodata)
        if self.further_nodata is not None:
            values[is_nodata(pixels, self.further_nodata)] = np.nan
        if self.mask:
            values[:, self.mask(window, bands=[0])[0] == 0] = np.nan
        if self.excluded:
            values[:, self.excluded(window, bands=[0])[0] != 0] = np.nan
        return values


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


def _raster_mask(raster: Scene, grid: Grid) -> _Mask:
    raster = regrid(raster, grid)
    (extent,) = raster.footprints
    return _Mask(raster.reader, extent)


def _polygon_mask(path: str, grid: Grid) -> _Mask:
    from hsiscale.vectors.burning import extent, valid_parts
    from hsiscale.vectors.placing import to_pixel_coordinates

    polygons = valid_parts(to_pixel_coordinates(read_features(path), grid))
    return _Mask(PolygonReader(polygons), extent(polygons))


def refuse_cloud_mask(path: str, raster: Scene | None) -> None:
    """Stop if the names of a mask's file, its band or its classes say that it marks clouds."""
    own_name = stem_of(path)
    names = [own_name]
    if raster:
        names += [band.name or "" for band in raster.bands]
        names += [name for code, name in raster.class_names.items() if code != 0]
    flagged = any(
        _NAMES_FLAGS.search(name) and not _NAMES_CLEAR_PIXELS.search(name) for name in names
    )
    if flagged and not _NAMES_CLEAR_PIXELS.search(own_name):
        stop_unless_forced(
            "mask",
            f"{display_path(path)} seems to mark clouds, and --mask keeps only what is marked",
            "To drop those pixels, give it to --exclude",
        )


def checked_exclusion(raster: Scene) -> Scene:
    """Return a raster for `--exclude`, having settled what its nodata means.

    Nodata drops nothing, unless the raster holds only that and 0: it is then the flag itself.
    """
    if len(raster.bands) * raster.steps != 1:
        raise SceneError(
            f"{raster.name} has {len(raster.bands) * raster.steps} bands, and not all need be "
            "flags. Give --exclude a raster of one band, once for each."
        )
    values = np.concatenate(sample_planes(raster), axis=None)
    absent = is_nodata(values, raster.nodata) & (values != 0)
    has_zeros = (values == 0).any()
    flags = np.unique(values[~absent & (values != 0)])
    has_several = len(flags) > 1
    if (has_several or not has_zeros) and (known := cloud_flags_in(stem_of(raster.name))):
        return flag_scene(raster, codes=known)
    if not has_zeros and not absent.any() and has_several:
        stop_unless_forced(
            "mask",
            f"{raster.name} seems to be 0 nowhere, so --exclude would drop all that it covers",
            "If it holds classes or bits, make a raster from it that is 0 for the pixels to keep",
        )
    if not (has_zeros and absent.any()):
        return raster
    if not flags.size and np.isfinite(values).all():
        warn(
            f"{raster.name} seems to hold only 0 and its nodata value, {raster.nodata}, so "
            "--exclude drops the pixels that have that value."
        )
        return replace(raster, nodata=None)
    warn(
        f"{raster.name} has nodata in places, where --exclude drops nothing. "
        "To drop those pixels too, give them a value such as 1."
    )
    return raster
