"""What a GDAL dataset says about its place, its bands and its classes."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

from hsiscale.bands import Band, to_nanometres, wavelength_in_name
from hsiscale.legend import hex_colour, parse_legend
from hsiscale.scenes.formats.widths import widths_in_nanometres

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

LEGEND_TAG = "HSISCALE_LEGEND"

# GDAL's codes for the columns of a raster attribute table.
_USAGE_PIXEL_VALUE = "5"
_TYPE_TEXT = "2"

_LENGTH = re.compile(r"(?P<number>[-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*(?P<unit>[^\W\d]*)")


class _Spectral(NamedTuple):
    """A band's wavelength in nanometres, and that and its width as the file states them."""

    centre: float | None
    stated: float | None
    width: float | None


def read_bands(dataset: "DatasetReader", indexes: Sequence[int]) -> tuple[Band, ...]:
    """Return the bands with these numbers, which count from 1."""
    file_unit = _lower_keys(dataset.tags()).get("wavelength_units")
    # Rasterio builds each of these anew whenever it is asked.
    descriptions = dataset.descriptions
    scales = dataset.scales
    offsets = dataset.offsets
    tags = {index: _lower_keys(dataset.tags(index)) for index in indexes}
    spectral = [
        _read_spectral(dataset, index, tags[index], descriptions[index - 1], file_unit)
        for index in indexes
    ]
    widths = widths_in_nanometres(
        widths=[band.width for band in spectral],
        stated=[band.stated for band in spectral],
        centres=[band.centre for band in spectral],
    )
    return tuple(
        Band(
            wavelength=band.centre,
            fwhm=width,
            good=tags[index].get("bbl", "1").strip() not in ("0", "0.0"),
            scale=scales[index - 1] or 1.0,
            offset=offsets[index - 1],
            name=(descriptions[index - 1] or "").strip() or None,
        )
        for index, band, width in zip(indexes, spectral, widths, strict=True)
    )


def _lower_keys(tags: Mapping[str, str]) -> dict[str, str]:
    return {key.lower(): value for key, value in tags.items()}


def _read_spectral(
    dataset: "DatasetReader",
    index: int,
    tags: Mapping[str, str],
    description: str | None,
    file_unit: str | None,
) -> _Spectral:
    """Look for a band's wavelength in its tags, in its description, and in GDAL's own domain."""
    width, _ = _length(tags.get("fwhm"))
    stated, own_unit = _length(tags.get("wavelength"))
    if centre := _in_nanometres(stated, own_unit or tags.get("wavelength_units") or file_unit):
        return _Spectral(centre, stated, width)
    if centre := wavelength_in_name(description):
        return _Spectral(centre, centre, width)
    # This domain comes last because GDAL rounds what it puts there.
    imagery = dataset.tags(index, ns="IMAGERY")
    stated, _ = _length(imagery.get("CENTRAL_WAVELENGTH_UM"))
    imagery_width, _ = _length(imagery.get("FWHM_UM"))
    return _Spectral(_in_nanometres(stated, "um"), stated, imagery_width or width)


def _length(text: str | None) -> tuple[float | None, str]:
    """Return the number in a tag such as `503` or `503 nm`, if it is a length, and its unit."""
    if match := _LENGTH.fullmatch((text or "").strip()):
        with suppress(ValueError):
            if 0 < (number := float(match["number"])) < math.inf:
                return number, match["unit"]
    return None, ""


def _in_nanometres(number: float | None, unit: str | None) -> float | None:
    converted = to_nanometres([number], unit) if number else None
    return converted[0] if converted and 0 < converted[0] < math.inf else None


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
