"""Sentinel-2's Level 1C and 2A in the SAFE layout: each band once, at its finest resolution."""

import posixpath
import re
from dataclasses import replace
from functools import partial

from hsiscale.errors import SceneError
from hsiscale.scenes.formats.archived_images import open_image
from hsiscale.scenes.formats.products.band_files import FlagsBeside, open_band, product_of
from hsiscale.scenes.formats.products.flags import flag_scene, missing_flags
from hsiscale.scenes.formats.products.metadata_files import damaged, number_in, parse_metadata
from hsiscale.scenes.read_options import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.sensors import SENTINEL_2, band_code
from hsiscale.storage.paths import display_path, file_name, find_beside

_METADATA = ("MTD_MSIL2A.xml", "MTD_MSIL1C.xml")
_IMAGE_FILE = re.compile(r"GRANULE/[\w-][\w.-]*/IMG_DATA/(?:R\d0m/)?\w[\w.-]*")
_CLOUD_LAYERS = (0, 1)  # Of Level 1C's mask: opaque cloud and cirrus. The third is snow.


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    if file_name(path) == "manifest.safe":
        path = find_beside(path, _METADATA) or path
    # With a variable, the user is choosing among the parts into which GDAL cuts the product.
    if file_name(path).upper() not in map(str.upper, _METADATA) or options.variables:
        return None
    root = parse_metadata(path)
    # In order of their names, the folders go from the finest resolution to the coarsest.
    names = sorted((element.text or "").strip() for element in root.iter("IMAGE_FILE"))
    names = [name for name in names if _IMAGE_FILE.fullmatch(name)]
    steps = root.findtext(".//BOA_QUANTIFICATION_VALUE") or root.findtext(".//QUANTIFICATION_VALUE")
    steps_in_one = number_in(path, "the quantification value", steps) or 1.0
    offsets = {
        element.get("band_id"): number_in(path, "an offset", element.text)
        for tag in ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET")
        for element in root.iter(tag)
    }
    bands = []
    for band_id, code in enumerate(SENTINEL_2.spectrum):
        if own := [name for name in names if band_code(posixpath.basename(name)) == code]:
            scene = open_band(_image(path, own))
            band = replace(
                SENTINEL_2.described(scene.bands[0], code),
                scale=1 / steps_in_one,
                offset=offsets.get(str(band_id), 0) / steps_in_one,
            )
            bands.append(replace(scene, bands=(band,), nodata=0))
    if not bands:
        raise damaged(path, "lists no band's file")
    scene = product_of(bands, path)
    if classes := tuple(f"{name}.jp2" for name in names if "_SCL_" in name):
        return replace(scene, clouds=FlagsBeside(path, classes, scene))
    granule, _, _ = names[0].partition("/IMG_DATA/")
    mask = f"{granule}/QI_DATA/MSK_CLASSI_B00.jp2"
    return replace(scene, clouds=partial(_level_1_clouds, path, mask, scene))


def _image(path: str, names: list[str]) -> str:
    file = find_beside(path, (name + ending for name in names for ending in (".jp2", ".tif")))
    if file is None:
        raise SceneError(
            f"{display_path(path)} lists {posixpath.basename(names[0])}.jp2, which is missing. "
            "Download the product again, or give the files of the bands that you have."
        )
    return file


def _level_1_clouds(path: str, mask: str, scene: Scene) -> list[Scene]:
    file = find_beside(path, [mask])
    if file is None:
        raise missing_flags(scene, mask)
    flags = open_image(file, ReadOptions())
    return [flag_scene(flags, _CLOUD_LAYERS[: len(flags.bands)])]
