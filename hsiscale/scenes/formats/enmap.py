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

_PRODUCT_FILE = re.compile(
    r"(?P<product>.*)-(?:SPECTRAL_IMAGE(?:_COG)?\.TIFF?|(?P<metadata>METADATA\.XML))", re.IGNORECASE
)
_BACKGROUND = -32768


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    image = _find_image(path)
    if image is None:
        return None
    scene = gdal.open_scene(image.string, options)
    if scene.nodata is None:
        scene = replace(scene, nodata=_BACKGROUND)
    metadata = _find_metadata(image["product"])
    if metadata is None:
        warn(f"{scene.name} has no METADATA.XML beside it, so its wavelengths are unknown.")
        return scene
    return replace(
        scene,
        bands=_read_bands(metadata, expected=len(scene.bands)),
        fingerprint=scene.fingerprint + fingerprint_files(metadata),
    )


def _find_image(path: str) -> re.Match[str] | None:
    """Return the matched path of the one spectral image that this path leads to, if it does."""
    given = _PRODUCT_FILE.fullmatch(path)
    is_metadata = given is not None and given["metadata"] is not None
    if not is_metadata and not os.path.isdir(path):
        return given
    product = glob.escape(given["product"]) if given else os.path.join(glob.escape(path), "*")
    candidates = glob.glob(product + "-SPECTRAL_IMAGE*")
    images = [image for name in candidates if (image := _PRODUCT_FILE.fullmatch(name))]
    return images[0] if len(images) == 1 else None


def _find_metadata(product: str) -> str | None:
    for path in (f"{product}-METADATA.XML", f"{product}-METADATA.xml"):
        if size_of(path) is not None:
            return path
    return None


def _read_bands(metadata: str, expected: int) -> tuple[Band, ...]:
    with open_binary(metadata) as file:
        entries = ElementTree.parse(file).findall("specific/bandCharacterisation/bandID")
    if len(entries) != expected:
        raise SceneError(
            f"{display_path(metadata)} lists {len(entries)} bands, and the image has "
            f"{expected}. Use the files of one L2A product."
        )
    return tuple(
        Band(
            wavelength=float(entry.findtext("wavelengthCenterOfBand", "")),
            fwhm=float(entry.findtext("FWHMOfBand", "0")) or None,
            scale=float(entry.findtext("GainOfBand", "1")),
            offset=float(entry.findtext("OffsetOfBand", "0")),
        )
        for entry in entries
    )
