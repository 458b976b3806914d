"""Legends as a GIS keeps them: a QGIS style, and GDAL's category names and attribute table."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from hsiscale.legend import Legend, rgb

STYLE_MARK = b"<!-- Written by hsiscale -->"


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
