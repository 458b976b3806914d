"""Legends as a GIS keeps them: a QGIS style, and GDAL's category names and attribute table."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import permutations
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from hsiscale.legend import Legend, rgb

STYLE_MARK = b"<!-- Written by hsiscale -->"
_CHANNELS = ("red", "green", "blue")
_VIRIDIS = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")

# GDAL's numbers for the types of an attribute table's columns.
_INTEGER = 0
_TEXT = 2
_COLUMNS = (  # The usage is a number from GDALRATFieldUsage.
    {"Name": "Value", "Type": _INTEGER, "Usage": 5},  # GFU_MinMax
    {"Name": "Class", "Type": _TEXT, "Usage": 2},  # GFU_Name
    {"Name": "Red", "Type": _INTEGER, "Usage": 6},  # GFU_Red
    {"Name": "Green", "Type": _INTEGER, "Usage": 7},  # GFU_Green
    {"Name": "Blue", "Type": _INTEGER, "Usage": 8},  # GFU_Blue
)


@lru_cache(maxsize=1)  # Every map of a batch has the same.
def raster_style(legend: Legend) -> bytes:
    """Return a `.qml` file, which QGIS loads with the raster of the same name."""
    root, renderer = _style(type="paletted", band="1")
    palette = SubElement(renderer, "colorPalette")
    for code, name, colour in legend:
        SubElement(palette, "paletteEntry", value=str(code), color=colour, alpha="255", label=name)
    return STYLE_MARK + b"\n" + _serialised(root)


def ramp_style(low: float, high: float, colours: Sequence[str] = _VIRIDIS) -> bytes:
    """Return a `.qml` that shades the first band, with these colours evenly from low to high."""
    ends = {"classificationMin": repr(low), "classificationMax": repr(high)}
    root, renderer = _style(type="singlebandpseudocolor", band="1", **ends)
    kind = {"colorRampType": "INTERPOLATED"}
    limits = {"minimumValue": repr(low), "maximumValue": repr(high)}
    ramp = SubElement(SubElement(renderer, "rastershader"), "colorrampshader", kind | limits)
    for value, colour in zip(np.linspace(low, high, len(colours)).tolist(), colours, strict=True):
        SubElement(ramp, "item", value=repr(value), color=colour, alpha="255", label=f"{value:.3g}")
    return STYLE_MARK + b"\n" + _serialised(root)


def fraction_style(legend: Legend, amounts: np.ndarray) -> bytes:
    """Return a `.qml` that shows the three largest classes in red, green and blue, from 0 to 1.

    Each takes the channel that is most like its own colour. Of two classes, it shows the first.
    """
    if len(legend) < len(_CHANNELS):
        return ramp_style(0, 1, ("#ffffff", legend.colours[0]))

    colours = np.array([rgb(colour) for colour in legend.colours], float)
    hues = colours - colours.mean(axis=1, keepdims=True)
    largest = np.argsort(-amounts, kind="stable")[: len(_CHANNELS)].tolist()
    shown = max(permutations(largest), key=lambda bands: np.trace(hues[list(bands)]))
    bands = {f"{name}Band": str(band + 1) for name, band in zip(_CHANNELS, shown, strict=True)}
    root, renderer = _style(type="multibandcolor", **bands)
    for channel in _CHANNELS:
        stretch = SubElement(renderer, f"{channel}ContrastEnhancement")
        SubElement(stretch, "minValue").text = "0"
        SubElement(stretch, "maxValue").text = "1"
        SubElement(stretch, "algorithm").text = "StretchToMinimumMaximum"
    return STYLE_MARK + b"\n" + _serialised(root)


def polygon_style(legend: Legend, outlined: bool = False) -> bytes:
    """Return a `.qml` that fills polygons by their field `class`."""
    root = Element("qgis", version="3.22", styleCategories="Symbology")
    renderer = SubElement(root, "renderer-v2", type="categorizedSymbol", attr="class")
    categories, symbols = SubElement(renderer, "categories"), SubElement(renderer, "symbols")
    # QGIS draws any other value, such as a class that is added later, like the empty one.
    for code, name, colour in [*legend, *([(-1, "", "#ffffff")] if outlined else [])]:
        SubElement(categories, "category", value=name, label=name, symbol=str(code), render="true")
        symbol = SubElement(symbols, "symbol", name=str(code), type="fill", alpha="1")
        fill = SubElement(symbol, "layer", {"class": "SimpleFill"}, enabled="1")
        options = SubElement(fill, "Option", type="Map")
        for option, value in (("color", colour), ("outline_style", "solid" if outlined else "no")):
            SubElement(options, "Option", name=option, value=value, type="QString")
    return b"<!-- Polygons from hsiscale -->\n" + _serialised(root)


def _style(**attributes: str) -> tuple[Element, Element]:
    """Return a style's root, and its renderer."""
    root = Element("qgis", version="3.22", styleCategories="Symbology")
    pipe = SubElement(root, "pipe")
    return root, SubElement(pipe, "rasterrenderer", attributes, opacity="1", alphaBand="-1")


@lru_cache(maxsize=1)
def auxiliary_file(legend: Legend, existing: bytes | None) -> bytes:
    """Return an `.aux.xml` file that keeps what GDAL put there, such as a CRS that TIFF lacks."""
    root = ElementTree.fromstring(existing) if existing else Element("PAMDataset")
    band = SubElement(root, "PAMRasterBand", band="1")
    categories, names = SubElement(band, "CategoryNames"), legend.names_by_code
    for code in range(max(legend.codes) + 1):  # GDAL finds a category by its position.
        SubElement(categories, "Category").text = names.get(code, "")
    table = SubElement(band, "GDALRasterAttributeTable", tableType="thematic")
    for index, column in enumerate(_COLUMNS):
        definition = SubElement(table, "FieldDefn", index=str(index))
        for tag, value in column.items():
            SubElement(definition, tag).text = str(value)
    for index, (code, name, colour) in enumerate(legend):
        row = SubElement(table, "Row", index=str(index))
        for value in (code, name, *rgb(colour)):
            SubElement(row, "F").text = str(value)
    return _serialised(root)


def _serialised(root: Element) -> bytes:
    ElementTree.indent(root)
    return ElementTree.tostring(root, "unicode").encode() + b"\n"
