"""EnMAP products, by their folder, their spectral image or their metadata."""

import glob
import os
import re
from dataclasses import replace
from xml.etree import ElementTree

from hsiscale.bands import Band
from hsiscale.errors import SceneError, warn
from hsiscale.scenes.formats import gdal
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path, fingerprint_files, open_binary, size_of

_PART = re.compile(r"(.*)-(SPECTRAL_IMAGE(?:_COG)?\.TIFF?|METADATA\.XML)", re.IGNORECASE)
_BACKGROUND = -32768


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    match = _PART.fullmatch(path)
    if os.path.isdir(path) or (match and match[2].upper() == "METADATA.XML"):
        start = glob.escape(match[1]) if match else os.path.join(glob.escape(path), "*")
        images = sorted(filter(_PART.fullmatch, glob.glob(start + "-SPECTRAL_IMAGE*")))
        match = _PART.fullmatch(images[0]) if len(images) == 1 else None
    if match is None:
        return None
    scene = gdal.open_scene(match[0], options)
    if scene.nodata is None:
        scene = replace(scene, nodata=_BACKGROUND)
    names = [f"{match[1]}-METADATA.{end}" for end in ("XML", "xml")]
    metadata = next((name for name in names if size_of(name) is not None), None)
    if metadata is None:
        warn(f"{scene.name} has no METADATA.XML beside it, so its wavelengths are unknown.")
        return scene
    with open_binary(metadata) as file:
        entries = ElementTree.parse(file).findall("specific/bandCharacterisation/bandID")
    if len(entries) != len(scene.bands):
        raise SceneError(
            f"{display_path(metadata)} lists {len(entries)} bands, and the image has "
            f"{len(scene.bands)}. Use the files of one L2A product."
        )
    bands = [
        Band(
            wavelength=float(entry.findtext("wavelengthCenterOfBand", "")),
            fwhm=float(entry.findtext("FWHMOfBand", "0")) or None,
            scale=float(entry.findtext("GainOfBand", "1")),
            offset=float(entry.findtext("OffsetOfBand", "0")),
        )
        for entry in entries
    ]
    return replace(
        scene, bands=tuple(bands), fingerprint=scene.fingerprint + fingerprint_files(metadata)
    )
