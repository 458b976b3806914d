"""The names and colours that styles and coded domains give to classes."""

import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import pyogrio.errors
import pyogrio.raw

from hsiscale.legend import parse_colour
from hsiscale.storage.paths import suffix
from hsiscale.vectors.features import Style

_STYLES_QUERY = (
    "SELECT styleQML FROM layer_styles WHERE f_table_name = ? ORDER BY useAsDefault DESC"
)
_CODED_VALUES = """
    SELECT column_name, value, allowed.description
    FROM gpkg_data_columns JOIN gpkg_data_column_constraints AS allowed USING (constraint_name)
    WHERE lower(table_name) = lower(?) AND constraint_type = 'enum'
"""
OGR_ERRORS = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError)


def styles_of_layer(path: str, layer: str) -> list[Style]:
    """Return the style in a `.qml` beside the file, and then those inside a GeoPackage."""
    documents: list[str | bytes] = []
    with suppress(OSError):
        documents.append(Path(path).with_suffix(".qml").read_bytes())
    documents += [str(text or "") for (text,) in _query_geopackage(path, _STYLES_QUERY, layer)]
    return [style for document in documents for style in read_styles(document)]


def _query_geopackage(path: str, query: str, layer: str) -> list[tuple[object, ...]]:
    """Return the rows about a layer, if the file is a GeoPackage that has such tables."""
    if suffix(path) != ".gpkg" or not os.path.isfile(path):
        return []
    uri = Path(path).as_uri() + "?immutable=1"  # Takes no lock, and leaves no file beside it.
    try:
        with closing(sqlite3.connect(uri, uri=True)) as database:
            return database.execute(query, [layer]).fetchall()
    except sqlite3.Error:
        return []


def read_styles(document: str | bytes) -> list[Style]:
    """Return the categories of a QGIS vector style. Our plugin may write several sets in one."""
    try:
        root = ElementTree.fromstring(document)
    except (ElementTree.ParseError, LookupError, ValueError):
        return []
    return [_categories(node) for node in root.findall("renderer-v2[@type='categorizedSymbol']")]


def _categories(renderer: Element) -> Style:
    symbol_colours = {
        symbol.get("name"): _symbol_colour(symbol) for symbol in renderer.findall("symbols/symbol")
    }
    colours = {}
    names = {}
    for category in renderer.findall("categories/category"):
        value = category.get("value", "")
        names[value] = category.get("label", "")
        if colour := symbol_colours.get(category.get("symbol")):
            colours[value] = colour
    return Style(field=renderer.get("attr", "").strip('"'), colours=colours, names=names)


def _symbol_colour(symbol: Element) -> str | None:
    """Return a symbol's first colour. Newer QGIS writes it as an `Option`, older as a `prop`."""
    if (option := symbol.find(".//Option[@name='color']")) is not None:
        return parse_colour(option.get("value"))
    if (prop := symbol.find(".//prop[@k='color']")) is not None:
        return parse_colour(prop.get("v"))
    return None


def domains_of_layer(path: str, layer: str) -> list[Style]:
    """Return a style with names and no colours, for each field that has coded values."""
    rows = _query_geopackage(path, _CODED_VALUES, layer)
    if suffix(path) == ".gdb" and os.path.isdir(path):
        with suppress(*OGR_ERRORS, ElementTree.ParseError):
            rows = _in_geodatabase(path, layer)
    names: dict[str, dict[str, str]] = {}
    for field, code, name in rows:
        if name:
            names.setdefault(str(field), {})[str(code)] = str(name)
    return [Style(field, colours={}, names=of_field) for field, of_field in names.items()]


def _in_geodatabase(path: str, layer: str) -> list[tuple[object, ...]]:
    """Return each field's codes and names, from the XML that defines the layers and domains."""
    _, _, _, (definitions,) = pyogrio.raw.read(
        path, layer="GDB_Items", columns=["Definition"], read_geometry=False, LIST_ALL_TABLES="YES"
    )
    items = [ElementTree.fromstring(text) for text in definitions if text]
    domains = {item.findtext("DomainName"): item for item in items if item.findtext("DomainName")}
    return [
        (field.findtext("Name"), value.findtext("Code"), value.findtext("Name"))
        for item in items
        if item.findtext("Name") == layer
        for field in item.iter("GPFieldInfoEx")
        if field.findtext("DomainName") in domains
        for value in domains[field.findtext("DomainName")].iter("CodedValue")
    ]
