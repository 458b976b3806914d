"""DLR's products, EnMAP and DESIS, by their spectral image or their metadata.

Both name their files `PRODUCT-PART.EXTENSION`, and differ in the words of their metadata.
"""

import re
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from hsiscale.bands import Band
from hsiscale.errors import SceneError, warn
from hsiscale.scenes.formats.archived_images import open_image
from hsiscale.scenes.formats.products.flags import (
    checked_flags,
    flag_scene,
    number_in,
    parse_metadata,
)
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import MissingFlags, Scene
from hsiscale.storage.archives import outer_file
from hsiscale.storage.paths import display_path, file_name, find_beside, size_of, suffix
from hsiscale.storage.versions import fingerprint_files

_IMAGE = "SPECTRAL_IMAGE"
_METADATA = "METADATA"
_DESIS_QUALITY = "QL_QUALITY-2"
_ENMAP_CLOUDS = ("QL_QUALITY_CLOUD", "QL_QUALITY_CIRRUS", "QL_QUALITY_CLOUDSHADOW")
_IMAGE_EXTENSIONS = ("TIF", "TIFF", "BSQ", "BIL", "BIP", "JP2", "GEOTIFF", "JPEG2000")
_PRODUCT_FILE = re.compile(
    rf"(?P<product>.*)-(?P<part>{_IMAGE}|{_METADATA}|{_DESIS_QUALITY})(?:_COG)?"
    rf"\.(?:{'|'.join(_IMAGE_EXTENSIONS)}|HDR|XML)",
    re.IGNORECASE,
)
# The layers of DESIS's quality file, from 0. The others are haze, snow, land, water and quantities.
_DESIS_CLOUD_LAYERS = {"shadow": 0, "cloud over land": 5, "cloud over water": 6}
_SIGNED_BACKGROUND = -32768
_BAND_LIST = "specific/bandCharacterisation"


class _Tags(NamedTuple):
    """A sensor's words for a band in its metadata."""

    band: str
    width: str
    gain: str
    offset: str


_ENMAP_TAGS = _Tags("bandID", "FWHMOfBand", "GainOfBand", "OffsetOfBand")
_DESIS_TAGS = _Tags("band", "wavelengthWidthOfBand", "gainOfBand", "offsetOfBand")


def _find(
    path: str, product: str, part: str, extensions: tuple[str, ...] = _IMAGE_EXTENSIONS
) -> str | None:
    """Find a part of the product beside another of its files."""
    names = (
        f"{product}-{part}{variant}.{spelling}"
        for extension in extensions
        for variant in ("", "_COG")
        for spelling in (extension, extension.lower())
    )
    return find_beside(path, names)


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    match = _PRODUCT_FILE.fullmatch(file_name(path))
    if match is None:
        return None
    if match["part"].upper() == _DESIS_QUALITY:
        return _desis_flags(open_image(path, ReadOptions())) if options.classes else None
    product = match["product"]
    image = _find(path, product, _IMAGE) if suffix(path) in (".xml", ".hdr") else path
    if image is None:
        return None
    scene = open_image(image, options)
    if scene.nodata is None:
        is_unsigned = scene.dtype == np.uint16  # As EnMAP's radiance is.
        scene = replace(scene, nodata=0 if is_unsigned else _SIGNED_BACKGROUND)
    is_desis = product.upper().startswith("DESIS")
    if metadata := _find(path, product, _METADATA, extensions=("XML",)):
        root = parse_metadata(metadata)
        is_desis = root.find(f"{_BAND_LIST}/{_DESIS_TAGS.band}") is not None
        scene = replace(
            scene,
            bands=_read_bands(metadata, root, _DESIS_TAGS if is_desis else _ENMAP_TAGS, scene),
            fingerprint=scene.fingerprint + fingerprint_files(metadata),
            files=(*scene.files, outer_file(image), outer_file(metadata)),
        )
    elif not any(band.wavelength for band in scene.bands):
        warn(f"{scene.name} has no METADATA.XML beside it, so its wavelengths are unknown.")
    return replace(scene, clouds=partial(_clouds, path, product, scene, is_desis))


def _read_bands(metadata: str, root: Element, tags: _Tags, image: Scene) -> tuple[Band, ...]:
    """Return the bands as the metadata has them. Only an image's header flags bad ones."""
    entries = root.findall(f"{_BAND_LIST}/{tags.band}")
    if len(entries) != len(image.bands):
        raise SceneError(
            f"{display_path(metadata)} lists {len(entries)} bands, and the image has "
            f"{len(image.bands)}. Use the files of one product."
        )

    def number(entry: Element, tag: str, default: str = "") -> float:
        return number_in(metadata, f"a band's {tag}", entry.findtext(tag, default))

    return tuple(
        Band(
            wavelength=number(entry, "wavelengthCenterOfBand"),
            fwhm=number(entry, tags.width, default="0") or None,
            good=band.good,
            scale=number(entry, tags.gain, default="1") or 1.0,
            offset=number(entry, tags.offset, default="0"),
        )
        for entry, band in zip(entries, image.bands, strict=True)
    )


def _clouds(path: str, product: str, scene: Scene, is_desis: bool) -> list[Scene | MissingFlags]:
    """Open the quality files of a product."""
    clouds = []
    for part in [_DESIS_QUALITY] if is_desis else _ENMAP_CLOUDS:
        found = []
        if (file := _find(path, product, part)) and size_of(file):
            quality = open_image(file, ReadOptions())
            found = [_desis_flags(quality) if is_desis else flag_scene(quality)]
        clouds += checked_flags(scene, found, f"{product}-{part}.{'tif' if is_desis else 'TIF'}")
    return clouds


def _desis_flags(quality: Scene) -> Scene:
    layers = tuple(_DESIS_CLOUD_LAYERS.values())
    if len(quality.bands) <= max(layers):
        raise SceneError(
            f"{quality.name} has {len(quality.bands)} bands, too few for DESIS's quality flags. "
            "Use the file as it was delivered."
        )
    return flag_scene(quality, layers)
