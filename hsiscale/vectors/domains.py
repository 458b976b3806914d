"""The names that a field's domain gives its codes, in a GeoPackage or a file geodatabase."""

import os
from contextlib import suppress
from xml.etree import ElementTree

import pyogrio.errors
import pyogrio.raw

from hsiscale.storage.paths import suffix
from hsiscale.vectors.features import Style
from hsiscale.vectors.styles import query_geopackage

_CODED_VALUES = """
    SELECT column_name, value, allowed.description
    FROM gpkg_data_columns JOIN gpkg_data_column_constraints AS allowed USING (constraint_name)
    WHERE lower(table_name) = lower(?) AND constraint_type = 'enum'
"""
_UNREADABLE = (
    pyogrio.errors.DataSourceError,
    pyogrio.errors.DataLayerError,
    ElementTree.ParseError,
)


def domains_of_layer(path: str, layer: str) -> list[Style]:
    """Return a style with names and no colours, for each field that has coded values."""
    rows = query_geopackage(path, _CODED_VALUES, layer)
    if suffix(path) == ".gdb" and os.path.isdir(path):
        with suppress(*_UNREADABLE):
            rows = _in_geodatabase(path, layer)
    names: dict[str, dict[str, str]] = {}
    for field, code, name in rows:
        if name:
            names.setdefault(str(field), {})[str(code)] = str(name)
    return [Style(field, colours={}, names=own) for field, own in names.items()]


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
