"""Landsat's Level 1 and Level 2, by the MTL file: the bands that reflect sunlight at 30 m."""

import re
from dataclasses import replace

from hsiscale.bands.sensors import sensor_in
from hsiscale.errors import SceneError, listed, warn
from hsiscale.scenes.formats.products.band_files import open_band, product_of
from hsiscale.scenes.formats.products.flags import damaged, number_in, read_metadata
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path, file_name, find_beside
from hsiscale.storage.text import decode

_MTL = re.compile(r"(?P<product>.+)_MTL\.(txt|xml|json)", re.IGNORECASE)


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    match = _MTL.fullmatch(file_name(path))
    sensor = sensor_in(match["product"]) if match else None
    if not (match and sensor):
        return None
    product = match["product"]
    is_level_2 = "_L2" in product
    text = decode(read_metadata(path))
    if is_level_2:  # The file goes on to give the scales of the Level 1 that it was made from.
        text = re.sub(r"(?s)(LEVEL1_RADIOMETRIC_RESCALING)(?:(?!LEVEL2_).)*", r"\1", text)
    bands = []
    missing = []
    for code in sensor.spectrum:
        name = f"{product}_{'SR_' if is_level_2 else ''}{code}"
        if file := find_beside(path, (f"{name}.TIF", f"{name}.tif")):
            bands.append(_with_scale(open_band(file), code, text, path))
        else:
            missing.append(code)
    if not bands:
        raise SceneError(
            f"{display_path(path)} has no band's file beside it, such as {name}.TIF. "
            "Keep the product's files in one folder."
        )
    if missing:
        warn(f"{display_path(path)} has no files beside it for {listed(missing)}.")
    return product_of(bands, path)


def _with_scale(scene: Scene, code: str, text: str, path: str) -> Scene:
    """Give a band the scale and offset of its reflectance, from an MTL in any of its forms."""

    def value(key: str) -> float:
        name = f"REFLECTANCE_{key}_BAND_{code[1:]}"
        found = re.search(rf'{name}(?:\s*=|>|"\s*:)\s*"?([^\s"<,]*)[\s"<,]', text, re.IGNORECASE)
        if not found:
            raise damaged(path, f"lacks {name}")
        return number_in(path, name, found[1])

    (band,) = scene.bands
    return replace(scene, bands=(replace(band, scale=value("MULT") or 1.0, offset=value("ADD")),))
