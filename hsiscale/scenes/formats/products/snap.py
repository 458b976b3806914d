"""SNAP's BEAM-DIMAP: a `.dim` that describes the bands, and an ENVI file for each."""

import math
import re
from dataclasses import replace
from functools import partial
from xml.etree.ElementTree import Element

from hsiscale.bands import Band
from hsiscale.bands.sensors import cloud_flags_in
from hsiscale.errors import SceneError
from hsiscale.scenes.formats.archived_images import open_image
from hsiscale.scenes.formats.products.band_files import flags_beside, product_of
from hsiscale.scenes.formats.products.flags import damaged, number_in, parse_metadata
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path, find_beside, stem_of

_HEADER = re.compile(r"[^/]+\.data/[^/]+\.hdr")
# SNAP gives these the wavelength of the band that they describe.
_BESIDE_A_BAND = re.compile(r"_(err|unc|uncertainty|variance)$|^(lambda0|FWHM|solar_flux)_band_")


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    root = parse_metadata(path)
    if root.findtext("Data_Access/DATA_FILE_FORMAT", "").strip() != "ENVI":
        return None  # SPOT's DIMAP, which GDAL reads.
    headers = {
        _text(file, "BAND_INDEX"): header
        for file in root.iterfind("Data_Access/Data_File")
        for link in file.iterfind("DATA_FILE_PATH")
        if _HEADER.fullmatch(header := link.get("href", "").replace("\\", "/"))
    }
    # A band that SNAP computes on demand has no file.
    stored = {
        _text(entry, "BAND_NAME"): (entry, headers[_text(entry, "BAND_INDEX")])
        for entry in root.iterfind("Image_Interpretation/Spectral_Band_Info")
        if _text(entry, "BAND_INDEX") in headers
    }
    if not stored:
        raise damaged(path, "lists no band's file")
    names = [name for name in options.variables if name in stored] or [
        name
        for name, (entry, _) in stored.items()
        if _number(path, entry, "BAND_WAVELEN") > 0 and not _BESIDE_A_BAND.search(name)
    ]
    # Radar and terrain have no wavelengths, so all their bands count.
    scene = product_of([_open_band(path, *stored[name]) for name in names or stored], path)
    flags = tuple(header for name, (_, header) in stored.items() if cloud_flags_in(name))
    return replace(scene, clouds=partial(flags_beside, path, flags) if flags else None)


def _open_band(path: str, entry: Element, header: str) -> Scene:
    file = find_beside(path, [header])
    if file is None:
        raise SceneError(
            f"{display_path(path)} lists {header}, which is missing. "
            "Keep the .dim and its .data folder together."
        )
    scene = open_image(file, ReadOptions())
    if len(scene.bands) != 1:
        raise damaged(file, f"has {len(scene.bands)} bands, where SNAP writes one")
    band = Band(
        wavelength=max(_number(path, entry, "BAND_WAVELEN"), 0) or None,
        fwhm=max(_number(path, entry, "BANDWIDTH"), 0) or None,
        scale=_number(path, entry, "SCALING_FACTOR") or 1.0,
        offset=_number(path, entry, "SCALING_OFFSET"),
        name=_text(entry, "BAND_NAME") or None,
    )
    if _text(entry, "NO_DATA_VALUE_USED") == "true" and scene.nodata is None:
        is_nan = _text(entry, "NO_DATA_VALUE") == "NaN"
        scene = replace(scene, nodata=math.nan if is_nan else _number(path, entry, "NO_DATA_VALUE"))
    return replace(scene, bands=(band,), stem=stem_of(file))


def _text(entry: Element, tag: str) -> str:
    return entry.findtext(tag, "").strip()


def _number(path: str, entry: Element, tag: str) -> float:
    return number_in(path, f"a band's {tag}", _text(entry, tag) or "0")
