"""What a GDAL dataset says about its bands and its classes."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from hsiscale.bands import Band, to_nanometres, wavelength_in_name
from hsiscale.legend import hex_colour, parse_legend

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

LEGEND_TAG = "HSISCALE_LEGEND"

# GDAL's codes for the columns of a raster attribute table.
_USAGE_PIXEL_VALUE = "5"
_TYPE_TEXT = "2"


def read_bands(dataset: "DatasetReader", indexes: Sequence[int]) -> tuple[Band, ...]:
    """Return the bands with these numbers, which count from 1."""
    file_unit = _lower_keys(dataset.tags()).get("wavelength_units")
    # Rasterio builds each of these anew whenever it is asked.
    descriptions = dataset.descriptions
    scales = dataset.scales
    offsets = dataset.offsets
    bands = []
    for index in indexes:
        tags = _lower_keys(dataset.tags(index))
        unit = tags.get("wavelength_units") or file_unit
        centre, width = _centre_and_width(tags.get("wavelength"), tags.get("fwhm"), unit)
        centre = centre or wavelength_in_name(descriptions[index - 1])
        if centre is None:  # This domain comes last because GDAL rounds what it puts there.
            imagery = dataset.tags(index, ns="IMAGERY")
            centre, width = _centre_and_width(
                imagery.get("CENTRAL_WAVELENGTH_UM"), imagery.get("FWHM_UM"), unit="um"
            )
        band = Band(
            wavelength=centre,
            fwhm=width,
            good=tags.get("bbl", "1").strip() not in ("0", "0.0"),
            scale=scales[index - 1] or 1.0,
            offset=offsets[index - 1],
        )
        bands.append(band)
    return tuple(bands)


def _lower_keys(tags: Mapping[str, str]) -> dict[str, str]:
    return {key.lower(): value for key, value in tags.items()}


def _centre_and_width(
    wavelength: str | None, fwhm: str | None, unit: str | None
) -> tuple[float | None, float | None]:
    """Return two tags' values in nanometres, with None for one that is no usable length."""
    try:
        lengths = to_nanometres([float(wavelength or 0), float(fwhm or 0)], unit)
    except ValueError:
        return None, None
    if lengths is None:
        return None, None
    centre, width = (length if 0 < length < math.inf else None for length in lengths)
    return centre, width


def read_classes(path: str, dataset: "DatasetReader") -> tuple[dict[int, str], dict[int, str]]:
    """Return names and colours by code, from our own tag or else as a GIS records them."""
    tags = dataset.tags()
    names, colours = parse_legend(tags.get(LEGEND_TAG) or tags.get("legend"))
    if names:
        return names, colours
    with suppress(ValueError):  # It has no colour table.
        colours = {code: hex_colour(colour) for code, colour in dataset.colormap(1).items()}
    with suppress(OSError, ElementTree.ParseError, ValueError):
        root = ElementTree.parse(path if dataset.driver == "VRT" else path + ".aux.xml").getroot()
        names = _category_names(root) or _attribute_table_names(root)
    if dataset.nodata is None:  # 0 then means unlabelled, whatever it is called.
        names.pop(0, None)
    return names, colours


def _category_names(root: ElementTree.Element) -> dict[int, str]:
    categories = root.findall(".//CategoryNames/Category")
    return {code: category.text for code, category in enumerate(categories) if category.text}


def _attribute_table_names(root: ElementTree.Element) -> dict[int, str]:
    """Return the names in the first column of text in a raster attribute table."""
    columns = root.findall(".//GDALRasterAttributeTable/FieldDefn")
    usages = [column.findtext("Usage") for column in columns]
    types = [column.findtext("Type") for column in columns]
    if _USAGE_PIXEL_VALUE not in usages or _TYPE_TEXT not in types:
        return {}
    code_column = usages.index(_USAGE_PIXEL_VALUE)
    name_column = types.index(_TYPE_TEXT)
    names = {}
    for row in root.findall(".//GDALRasterAttributeTable/Row"):
        if name := row[name_column].text:
            code = float(row[code_column].text)  # type: ignore[arg-type]
            names[int(code)] = name
    return names
