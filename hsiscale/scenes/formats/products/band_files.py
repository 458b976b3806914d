"""Products that come as a file for each band: what `sensors` knows of a file, and their stack."""

import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from hsiscale.bands.sensors import (
    CloudFlags,
    band_code,
    cloud_flags_in,
    sensor_in,
    with_code_replaced,
    with_known_wavelengths,
)
from hsiscale.scenes.combining.shared_bands import OpenFlags
from hsiscale.scenes.combining.stacking import stack
from hsiscale.scenes.formats.archived_images import open_image
from hsiscale.scenes.formats.products.flags import flag_scene
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import MissingFlags, Scene
from hsiscale.storage.archives import readable_path
from hsiscale.storage.paths import display_path, file_name, find_beside, stem_of
from hsiscale.storage.versions import fingerprint_files


def recognised(scene: Scene, path: str, in_product: bool = False) -> Scene:
    """Return a file's scene with all that its names tell: wavelengths, scale and flags.

    Only `in_product` does it get the product's nodata, since a stored model's map must not change.
    """
    stem = stem_of(path)
    folder = posixpath.basename(posixpath.dirname(readable_path(path).replace("\\", "/")))
    bands = tuple(with_known_wavelengths(scene.bands, stem, folder))
    scene = replace(scene, bands=bands, stem=stem)
    if clouds := own_clouds(scene):
        return replace(scene, clouds=clouds)
    sensor = sensor_in(stem, folder)
    if not (sensor and len(bands) == 1 and band_code(stem)):
        return scene
    for storage in sensor.storage:
        if scene.dtype == storage.dtype and re.search(storage.pattern, stem):
            if (bands[0].scale, bands[0].offset) == (1, 0):
                bands = (replace(bands[0], scale=storage.scale, offset=storage.offset),)
            nodata = storage.nodata if in_product and scene.nodata is None else scene.nodata
            scene = replace(scene, bands=bands, nodata=nodata)
    names = [with_code_replaced(file_name(path), each) for each in sensor.flag_files]
    if folder == "R10m":  # Sentinel-2 has no flags at that resolution.
        names.append(f"../R20m/{names[0]}")
    return replace(scene, clouds=partial(flags_beside, path, names))


def own_clouds(scene: Scene) -> OpenFlags | None:
    """Return what opens the scene's own bands of flags, if their names or its file's tell any."""
    found = {
        index: flags
        for index, band in enumerate(scene.bands)
        if (flags := cloud_flags_in(f"{scene.stem} {band.name}"))
        or (len(scene.bands) == 1 and (flags := cloud_flags_in(scene.stem)))
    }
    return partial(_own_flags, scene, found) if found and not scene.modes else None


def _own_flags(scene: Scene, by_band: Mapping[int, CloudFlags]) -> list[Scene]:
    return [flag_scene(scene, (band,), flags) for band, flags in by_band.items()]


def flags_beside(path: str, names: Sequence[str]) -> Sequence[Scene | MissingFlags]:
    """Open the first of these files of flags that lies beside a file of the scene."""
    file = find_beside(path, names)
    flags = cloud_flags_in(stem_of(file)) if file else None
    if not (file and flags):
        return [MissingFlags(names[0])]
    return _own_flags(open_image(file, ReadOptions()), {0: flags})


def open_band(path: str) -> Scene:
    return recognised(open_image(path, ReadOptions()), path, in_product=True)


def product_of(bands: Sequence[Scene], path: str) -> Scene:
    """Return the bands as one scene, named after the product's folder, archive or metadata."""
    scene = stack(bands)
    fingerprint = scene.fingerprint + repr(scene.bands) + fingerprint_files(path)
    return replace(scene, name=display_path(path), fingerprint=fingerprint)
