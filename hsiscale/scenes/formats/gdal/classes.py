"""The names and colours of a raster's classes, wherever a GIS has recorded them."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from xml.etree import ElementTree

import numpy as np
import rasterio.shutil
from rasterio.io import DatasetReader, MemoryFile

from hsiscale.errors import warn
from hsiscale.legend import hex_colour, parse_legend
from hsiscale.storage.paths import display_path
from hsiscale.storage.text import mend_utf8

LEGEND_TAG = "HSISCALE_LEGEND"

ByCode = dict[int, str]
Table = Mapping[str, Sequence[object]]  # A raster attribute table, by its titles in lower case.

_USAGE_PIXEL_VALUE = "5"  # GDAL's codes for a column of a table.
_TYPE_TEXT = "2"
_DRIVERS_WITH_TABLES = ("HFA", "KEA")
_NAME_TITLE = re.compile(r"name|class|label|cover|type|desc")
_CHANNELS = ("red", "green", "blue")


def read_classes(path: str, dataset: DatasetReader) -> tuple[ByCode, ByCode]:
    """Return names and colours by code, from our own tag or else as a GIS records them."""
    tags = dataset.tags()
    names, colours = parse_legend(tags.get(LEGEND_TAG) or tags.get("legend"))
    if names:
        return names, colours
    with suppress(ValueError):  # It has no colour table.
        colours = {code: hex_colour(colour) for code, colour in dataset.colormap(1).items()}
    table: Table = {}
    with suppress(OSError, ElementTree.ParseError, ValueError, IndexError):
        root = _as_xml(path, dataset)
        categories = root.findall(".//CategoryNames/Category")
        names = {code: category.text for code, category in enumerate(categories) if category.text}
        table = _table_in_xml(root)
    table_names, table_colours = _classes_in_table(table or _table_beside(path))
    names = names or table_names
    if dataset.nodata is None:  # 0 then means unlabelled, whatever it is called.
        names.pop(0, None)
    return names, colours or table_colours


def _as_xml(path: str, dataset: DatasetReader) -> ElementTree.Element:
    """Return what GDAL knows of the classes, which rasterio does not pass on."""
    if dataset.driver not in _DRIVERS_WITH_TABLES:
        return ElementTree.parse(path if dataset.driver == "VRT" else path + ".aux.xml").getroot()
    with MemoryFile(ext="vrt") as copy:
        rasterio.shutil.copy(dataset, copy.name, driver="VRT")
        return ElementTree.fromstring(copy.read())


def _table_in_xml(root: ElementTree.Element) -> Table:
    rows = root.findall(".//GDALRasterAttributeTable/Row")
    table: dict[str, Sequence[object]] = {}
    for index, column in enumerate(root.iterfind(".//GDALRasterAttributeTable/FieldDefn")):
        is_code = column.findtext("Usage") == _USAGE_PIXEL_VALUE
        texts = [row[index].text or "" for row in rows]
        is_text = column.findtext("Type") == _TYPE_TEXT and not is_code
        title = "value" if is_code else column.findtext("Name", "").lower()
        table[title] = texts if is_text else [float(text or "nan") for text in texts]
    if table and "value" not in table and not {"min", "max"} & set(table):
        table["value"] = range(len(rows))  # As in ERDAS's files.
    return table


def _table_beside(path: str) -> Table:
    """Return the table that ArcGIS keeps in `NAME.tif.vat.dbf`, if there is one."""
    if not os.path.isfile(file := path + ".vat.dbf"):
        return {}
    import pyogrio.errors
    import pyogrio.raw

    try:
        metadata, _, _, columns = pyogrio.raw.read(file, read_geometry=False)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, ValueError):
        warn(f"{display_path(file)} is damaged, so the classes have no names. Copy it again.")
        return {}
    titles = (str(title).lower() for title in metadata["fields"])
    return dict(zip(titles, (mend_utf8(column.tolist()) for column in columns), strict=True))


def _classes_in_table(table: Table) -> tuple[ByCode, ByCode]:
    """Return the texts of a column that is called like names, or else of the first with text."""
    codes = {
        row: int(code)
        for row, code in enumerate(table.get("value", ()))
        if isinstance(code, int | float) and float(code).is_integer()
    }
    texts = [title for title, column in table.items() if any(isinstance(v, str) for v in column)]
    texts.sort(key=lambda title: not _NAME_TITLE.search(title))
    names = {code: str(table[texts[0]][row] or "") for row, code in codes.items() if texts}
    colours = {}
    if all(channel in table and channel not in texts for channel in _CHANNELS):
        levels = np.nan_to_num(np.array([table[channel] for channel in _CHANNELS], float).T)
        levels = np.rint(levels * 255 if levels.max(initial=0) <= 1 else levels).clip(0, 255)
        colours = {code: hex_colour(levels[row]) for row, code in codes.items() if levels.any()}
    return {code: name for code, name in names.items() if name}, colours
