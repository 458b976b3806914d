"""Products that come as a file for each band: what `sensors` knows of a file, and their stack."""

import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from hsiscale.scenes.combining.stacking import stack
from hsiscale.scenes.formats.archived_images import open_image
from hsiscale.scenes.formats.products.flags import flag_scene, missing_flags
from hsiscale.scenes.read_options import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.sensors import (
    CloudFlags,
    band_code,
    cloud_flags_in,
    sensor_in,
    with_code_replaced,
    with_known_wavelengths,
)
from hsiscale.storage.archives import readable_path
from hsiscale.storage.paths import display_path, file_name, find_beside, stem_of
from hsiscale.storage.versions import fingerprint_files


def recognised(scene: Scene, path: str) -> Scene:
    """Return a file's scene with all that its names tell: wavelengths, scale, nodata and flags."""
    stem = stem_of(path)
    folder = posixpath.basename(posixpath.dirname(readable_path(path).replace("\\", "/")))
    scene = replace(scene, bands=tuple(with_known_wavelengths(scene.bands, stem, folder)))
    is_one_band = len(scene.bands) == 1
    for index, band in enumerate(scene.bands):
        flags = cloud_flags_in(f"{stem} {band.name}") or (is_one_band and cloud_flags_in(stem))
        if flags and not scene.clouds and not scene.modes:
            return replace(scene, clouds=partial(_own_flags, scene, index, flags))
    sensor = sensor_in(stem, folder)
    if not (sensor and is_one_band and band_code(stem)):
        return scene
    (band,) = scene.bands
    for storage in sensor.storage:
        if scene.dtype == storage.dtype and re.search(storage.pattern, stem):
            if (band.scale, band.offset) == (1, 0):
                band = replace(band, scale=storage.scale, offset=storage.offset)
            nodata = storage.nodata if scene.nodata is None else scene.nodata
            scene = replace(scene, bands=(band,), nodata=nodata)
    names = tuple(with_code_replaced(file_name(path), each) for each in sensor.flag_files)
    return replace(scene, clouds=FlagsBeside(path, names, scene))


def _own_flags(scene: Scene, index: int, flags: CloudFlags) -> list[Scene]:
    return [flag_scene(scene, (index,), flags.bits, flags.classes)]


@dataclass(frozen=True, eq=False)
class FlagsBeside:
    """Opens the first of these files of flags that lies beside a file of the scene."""

    path: str
    names: tuple[str, ...]
    scene: Scene

    def __call__(self) -> list[Scene]:
        file = find_beside(self.path, self.names)
        flags = cloud_flags_in(stem_of(file)) if file else None
        if not (file and flags):
            raise missing_flags(self.scene, self.names[0])
        return _own_flags(open_image(file, ReadOptions()), 0, flags)


def open_band(path: str) -> Scene:
    return replace(recognised(open_image(path, ReadOptions()), path), stem=stem_of(path))


def product_of(bands: Sequence[Scene], path: str) -> Scene:
    """Return the bands as one scene, named after the product's folder, archive or metadata."""
    scene = stack(bands)
    fingerprint = scene.fingerprint + repr(scene.bands) + fingerprint_files(path)
    return replace(scene, name=display_path(path), fingerprint=fingerprint)
