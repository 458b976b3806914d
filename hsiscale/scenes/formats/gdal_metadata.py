"""What a GDAL dataset says about its bands and its classes."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

from hsiscale.bands import Band, to_nanometres, wavelength_in_name
from hsiscale.legend import hex_colour, parse_legend

LEGEND_TAG = "HSISCALE_LEGEND"


def read_bands(dataset: Any, indexes: Sequence[int]) -> tuple[Band, ...]:
    shared = {key.lower(): value for key, value in dataset.tags().items()}
    names, scales, offsets = dataset.descriptions, dataset.scales, dataset.offsets
    bands = []
    for index in indexes:
        tags = {key.lower(): value for key, value in dataset.tags(index).items()}
        unit = tags.get("wavelength_units") or shared.get("wavelength_units")
        wavelength, fwhm = _lengths(tags.get("wavelength"), tags.get("fwhm"), unit)
        wavelength = wavelength or wavelength_in_name(names[index - 1])
        if wavelength is None:  # This domain comes last because GDAL rounds what it puts there.
            imagery = dataset.tags(index, ns="IMAGERY")
            found = imagery.get("CENTRAL_WAVELENGTH_UM"), imagery.get("FWHM_UM")
            wavelength, fwhm = _lengths(*found, "um")
        good = tags.get("bbl", "1").strip() not in ("0", "0.0")
        bands.append(Band(wavelength, fwhm, good, scales[index - 1] or 1.0, offsets[index - 1]))
    return tuple(bands)


def _lengths(wavelength: str | None, fwhm: str | None, unit: str | None) -> list[float | None]:
    try:
        values = to_nanometres([float(wavelength or 0), float(fwhm or 0)], unit) or [0, 0]
    except ValueError:
        values = [0, 0]
    return [value if 0 < value < math.inf else None for value in values]


def read_classes(path: str, dataset: Any) -> tuple[dict[int, str], dict[int, str]]:
    """Names and colours, from our own tag or else the colour table and category names."""
    names, colours = parse_legend(dataset.tags().get(LEGEND_TAG) or dataset.tags().get("legend"))
    if names:
        return names, colours
    with suppress(ValueError):
        colours = {code: hex_colour(colour) for code, colour in dataset.colormap(1).items()}
    with suppress(OSError, ElementTree.ParseError, ValueError, StopIteration):
        sidecar = ElementTree.parse(path if dataset.driver == "VRT" else path + ".aux.xml")
        categories = sidecar.findall(".//CategoryNames/Category")
        names = {code: entry.text for code, entry in enumerate(categories) if entry.text}
        names = names or _attribute_names(sidecar)
    if dataset.nodata is None:  # 0 then means unlabelled, whatever it is called.
        names.pop(0, None)
    return names, colours


def _attribute_names(sidecar: Any) -> dict[int, str]:
    """Names from a raster attribute table, whose usage 5 marks the value and type 2 text."""
    fields = sidecar.findall(".//GDALRasterAttributeTable/FieldDefn")
    value = next(i for i, field in enumerate(fields) if field.findtext("Usage") == "5")
    name = next(i for i, field in enumerate(fields) if field.findtext("Type") == "2")
    rows = sidecar.findall(".//GDALRasterAttributeTable/Row")
    return {int(float(row[value].text)): row[name].text for row in rows if row[name].text}
