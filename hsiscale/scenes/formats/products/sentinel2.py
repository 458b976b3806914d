"""Sentinel-2's Level 1C and 2A in the SAFE layout: each band once, at its finest resolution."""

import posixpath
import re
from dataclasses import replace
from functools import partial
from xml.etree.ElementTree import Element

from hsiscale.bands.sensors import SENTINEL_2, band_code
from hsiscale.errors import SceneError
from hsiscale.scenes.formats.archived_images import open_image
from hsiscale.scenes.formats.products.band_files import flags_beside, open_band, product_of
from hsiscale.scenes.formats.products.flags import damaged, flag_scene, number_in, parse_metadata
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import MissingFlags, Scene
from hsiscale.storage.paths import display_path, file_name, find_beside, suffix

_METADATA = ("MTD_MSIL2A.xml", "MTD_MSIL1C.xml")
_IMAGE_FILE = re.compile(r"GRANULE/[\w-][\w.-]*/IMG_DATA/(?:R\d0m/)?\w[\w.-]*")
_IN_A_PRODUCT = re.compile(r"[/\\]GRANULE[/\\][^/\\]+[/\\]IMG_DATA[/\\][^?]+(?P<query>.*)")
_CLOUD_LAYERS = (0, 1)  # Of Level 1C's mask: opaque cloud and cirrus. The third is snow.


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    if suffix(path) == ".jp2":
        return _band_in_product(path)
    if file_name(path) == "manifest.safe":
        path = find_beside(path, _METADATA) or path
    # With a variable, the user is choosing among the parts into which GDAL cuts the product.
    if file_name(path).upper() not in map(str.upper, _METADATA) or options.variables:
        return None
    root = parse_metadata(path)
    # In order of their names, the folders go from the finest resolution to the coarsest.
    names = sorted((element.text or "").strip() for element in root.iter("IMAGE_FILE"))
    names = [name for name in names if _IMAGE_FILE.fullmatch(name)]
    bands = []
    for code in SENTINEL_2.spectrum:
        if of_band := [name for name in names if band_code(posixpath.basename(name)) == code]:
            bands.append(_as_band(open_band(_image(path, of_band)), code, root, path))
    if not bands:
        raise damaged(path, "lists no band's file")
    scene = product_of(bands, path)
    if classes := tuple(f"{name}.jp2" for name in names if "_SCL_" in name):
        return replace(scene, clouds=partial(flags_beside, path, classes))
    granule, _, _ = names[0].partition("/IMG_DATA/")
    mask = f"{granule}/QI_DATA/MSK_CLASSI_B00.jp2"
    return replace(scene, clouds=partial(_level_1_clouds, path, mask))


def _band_in_product(path: str) -> Scene | None:
    """Return a band's own file with its product's scale and offset, if it still lies in that."""
    place = _IN_A_PRODUCT.search(path)
    code = band_code(file_name(path)) or ""
    if place is None or code not in SENTINEL_2.spectrum:
        return None
    metadata = find_beside(path[: place.start() + 1] + file_name(path) + place["query"], _METADATA)
    if metadata is None:
        return None
    scene = _as_band(open_band(path), code, parse_metadata(metadata), metadata)
    return replace(scene, fingerprint=scene.fingerprint + repr(scene.bands))


def _as_band(scene: Scene, code: str, root: Element, path: str) -> Scene:
    """Describe a band's file as the metadata at this path do."""
    steps = root.findtext(".//BOA_QUANTIFICATION_VALUE") or root.findtext(".//QUANTIFICATION_VALUE")
    steps_in_one = number_in(path, "the quantification value", steps) or 1.0
    offsets = {
        element.get("band_id"): number_in(path, "an offset", element.text)
        for tag in ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET")
        for element in root.iter(tag)
    }
    offset = offsets.get(str(list(SENTINEL_2.spectrum).index(code)), 0)
    band = SENTINEL_2.described(scene.bands[0], code)
    band = replace(band, scale=1 / steps_in_one, offset=offset / steps_in_one)
    return replace(scene, bands=(band,), nodata=0)


def _image(path: str, names: list[str]) -> str:
    file = find_beside(path, (name + ending for name in names for ending in (".jp2", ".tif")))
    if file is None:
        raise SceneError(
            f"{display_path(path)} lists {posixpath.basename(names[0])}.jp2, which is missing. "
            "Download the product again, or give the files of the bands that you have."
        )
    return file


def _level_1_clouds(path: str, mask: str) -> list[Scene | MissingFlags]:
    file = find_beside(path, [mask])
    if file is None:
        return [MissingFlags(mask)]
    flags = open_image(file, ReadOptions())
    return [flag_scene(flags, _CLOUD_LAYERS[: len(flags.bands)])]
