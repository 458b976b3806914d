"""DLR's products, EnMAP and DESIS, by their spectral image or their metadata.

Both name their files `PRODUCT-PART.EXTENSION`, and differ in the words of their metadata.
"""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from hsiscale.bands import Band
from hsiscale.errors import SceneError, warn
from hsiscale.scenes.formats.archived_images import open_image
from hsiscale.scenes.formats.products.flags import (
    check_same_grid,
    flag_scene,
    number_in,
    parse_metadata,
)
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import MissingFlags, Scene
from hsiscale.storage.archives import outer_file
from hsiscale.storage.paths import (
    display_path,
    file_name,
    find_beside,
    size_of,
    suffix,
)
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


class _Tags(NamedTuple):
    """A sensor's words for a band in its metadata."""

    band: str
    width: str
    gain: str
    offset: str


_ENMAP_TAGS = _Tags(band="bandID", width="FWHMOfBand", gain="GainOfBand", offset="OffsetOfBand")
_DESIS_TAGS = _Tags(
    band="band", width="wavelengthWidthOfBand", gain="gainOfBand", offset="offsetOfBand"
)


@dataclass(frozen=True)
class _Product:
    """A product, known by one of its files and the start that their names share."""

    file: str
    name: str

    def find(self, part: str, extensions: tuple[str, ...] = _IMAGE_EXTENSIONS) -> str | None:
        names = (
            f"{self.name}-{part}{variant}.{spelling}"
            for extension in extensions
            for variant in ("", "_COG")
            for spelling in (extension, extension.lower())
        )
        return find_beside(self.file, names)


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    match = _PRODUCT_FILE.fullmatch(file_name(path))
    if match is None:
        return None
    if match["part"].upper() == _DESIS_QUALITY:
        return _desis_flags(path) if options.classes else None
    product = _Product(path, match["product"])
    image = product.find(_IMAGE) if suffix(path) in (".xml", ".hdr") else path
    if image is None:
        return None
    scene = open_image(image, options)
    if scene.nodata is None:
        is_unsigned = scene.dtype == np.uint16  # As EnMAP's radiance is.
        scene = replace(scene, nodata=0 if is_unsigned else _SIGNED_BACKGROUND)
    is_desis = product.name.upper().startswith("DESIS")
    if metadata := product.find(_METADATA, extensions=("XML",)):
        tags, entries = _band_entries(metadata)
        is_desis = tags == _DESIS_TAGS
        scene = replace(
            scene,
            bands=_read_bands(metadata, entries, tags, scene.bands),
            fingerprint=scene.fingerprint + fingerprint_files(metadata),
            files=(*scene.files, outer_file(image), outer_file(metadata)),
        )
    elif not any(band.wavelength for band in scene.bands):
        warn(f"{scene.name} has no METADATA.XML beside it, so its wavelengths are unknown.")
    return replace(scene, clouds=_Clouds(product, scene, is_desis))


def _band_entries(metadata: str) -> tuple[_Tags, list[ElementTree.Element]]:
    """Return the words that the metadata uses, and its element for each band."""
    root = parse_metadata(metadata)
    entries = {
        tags: root.findall(f"specific/bandCharacterisation/{tags.band}")
        for tags in (_ENMAP_TAGS, _DESIS_TAGS)
    }
    tags = _DESIS_TAGS if entries[_DESIS_TAGS] else _ENMAP_TAGS
    return tags, entries[tags]


def _read_bands(
    metadata: str, entries: list[ElementTree.Element], tags: _Tags, in_image: tuple[Band, ...]
) -> tuple[Band, ...]:
    """Return the bands as the metadata has them. Only an image's header flags bad ones."""
    if len(entries) != len(in_image):
        raise SceneError(
            f"{display_path(metadata)} lists {len(entries)} bands, and the image has "
            f"{len(in_image)}. Use the files of one product."
        )

    def number(entry: ElementTree.Element, tag: str, default: str = "") -> float:
        return number_in(metadata, f"a band's {tag}", entry.findtext(tag, default))

    return tuple(
        Band(
            wavelength=number(entry, "wavelengthCenterOfBand"),
            fwhm=number(entry, tags.width, default="0") or None,
            good=band.good,
            scale=number(entry, tags.gain, default="1") or 1.0,
            offset=number(entry, tags.offset, default="0"),
        )
        for entry, band in zip(entries, in_image, strict=True)
    )


@dataclass(frozen=True)
class _Clouds:
    """Opens the quality files of a product."""

    product: _Product
    scene: Scene
    is_desis: bool

    def __call__(self) -> list[Scene | MissingFlags]:
        parts = [_DESIS_QUALITY] if self.is_desis else _ENMAP_CLOUDS
        return [self._flags(part) for part in parts]

    def _flags(self, part: str) -> Scene | MissingFlags:
        file = self.product.find(part)
        if file is None or not size_of(file):
            return MissingFlags(f"{self.product.name}-{part}.{'tif' if self.is_desis else 'TIF'}")
        flags = _desis_flags(file) if self.is_desis else flag_scene(open_image(file, ReadOptions()))
        return check_same_grid(flags, self.scene)


def _desis_flags(path: str) -> Scene:
    quality = open_image(path, ReadOptions())
    layers = tuple(_DESIS_CLOUD_LAYERS.values())
    if len(quality.bands) <= max(layers):
        raise SceneError(
            f"{quality.name} has {len(quality.bands)} bands, too few for DESIS's quality flags. "
            "Use the file as it was delivered."
        )
    return flag_scene(quality, layers)
