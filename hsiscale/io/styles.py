"""Legends as a GIS keeps them: QGIS styles, and GDAL's category names and attribute table."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from hsiscale.io.features import Style
from hsiscale.legend import Legend, parse_colour, rgb

STYLE_MARK = b"<!-- Written by hsiscale -->"


def read_style(document: str | bytes) -> Style | None:
    """The categories of a QGIS vector style, if it has any."""
    try:
        renderer = ElementTree.fromstring(document).find("renderer-v2[@type='categorizedSymbol']")
    except (ElementTree.ParseError, LookupError, ValueError):
        return None
    if renderer is None:
        return None
    symbols = {symbol.get("name"): symbol for symbol in renderer.findall("symbols/symbol")}
    colours, names = {}, {}
    for category in renderer.findall("categories/category"):
        value, symbol = category.get("value", ""), symbols.get(category.get("symbol"), Element(""))
        names[value] = category.get("label", "")
        spelt = [option.get("value") for option in symbol.findall(".//Option[@name='color']")]
        spelt += [option.get("v") for option in symbol.findall(".//prop[@k='color']")]
        if spelt and (colour := parse_colour(spelt[0])):
            colours[value] = colour
    return Style(renderer.get("attr", "").strip('"'), colours, names)


def raster_style(legend: Legend) -> bytes:
    """A `.qml` file, which QGIS loads with the raster of the same name."""
    root = Element("qgis", version="3.22", styleCategories="Symbology")
    settings = {"type": "paletted", "band": "1", "opacity": "1", "alphaBand": "-1"}
    palette = SubElement(SubElement(SubElement(root, "pipe"), "rasterrenderer", settings),
                         "colorPalette")  # fmt: skip
    for code, name, colour in legend:
        SubElement(palette, "paletteEntry", value=str(code), color=colour, alpha="255", label=name)
    return STYLE_MARK + b"\n" + _serialised(root)


def auxiliary_file(legend: Legend, existing: bytes | None) -> bytes:
    """An `.aux.xml` file, keeping what GDAL put there, such as a CRS that TIFF cannot hold."""
    root = ElementTree.fromstring(existing) if existing else Element("PAMDataset")
    band = SubElement(root, "PAMRasterBand", band="1")
    categories, names = SubElement(band, "CategoryNames"), {c: name for c, name, _ in legend}
    for code in range(max(legend.codes) + 1):
        SubElement(categories, "Category").text = names.get(code, "")
    table = SubElement(band, "GDALRasterAttributeTable", tableType="thematic")
    # Each column's name, GDAL's type for it (0 integer, 2 text) and its usage.
    columns = ("Value", 0, 5), ("Class", 2, 2), ("Red", 0, 6), ("Green", 0, 7), ("Blue", 0, 8)
    for index, column in enumerate(columns):
        definition = SubElement(table, "FieldDefn", index=str(index))
        for tag, value in zip(("Name", "Type", "Usage"), column, strict=True):
            SubElement(definition, tag).text = str(value)
    for index, (code, name, colour) in enumerate(legend):
        row = SubElement(table, "Row", index=str(index))
        for value in (code, name, *rgb(colour)):
            SubElement(row, "F").text = str(value)
    return _serialised(root)


def _serialised(root: Element) -> bytes:
    ElementTree.indent(root)
    return ElementTree.tostring(root, "unicode").encode() + b"\n"
