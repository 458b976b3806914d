"""Training input of QGIS's Semi-Automatic Classification Plugin: polygons in a ZIP archive.

The class is the macroclass. An `.scp`, up to version 7, has its id and name in the fields of a
Shapefile or GeoPackage. An `.scpx` has the id in `geometry.gpkg`, and the names and colours in
`macroclasses.xml`. Its `table` says which regions are ticked, and only those train.
"""

import logging
import zipfile
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hsiscale.errors import LabelError, counted
from hsiscale.legend import parse_colour
from hsiscale.storage.paths import display_path, file_name
from hsiscale.vectors.archives import MOST_VECTOR_BYTES, member_names, open_archive, parse_xml
from hsiscale.vectors.features import Features, Style
from hsiscale.vectors.formats import ogr

log = logging.getLogger(__name__)

_ID_FIELDS = ("mc_id", "macroclass_id")
_NAME_FIELDS = ("mc_name", "mc_info")
# How a row of `table` starts. What follows differs between the plugin's versions.
_ROW_START = np.dtype([("id", "<U64"), ("codes", "<i2", 2), ("name", "<U512"), ("ticked", "i1")])


def read_file(path: str, layers: Sequence[str]) -> list[Features]:
    name = display_path(path)
    with open_archive(path, MOST_VECTOR_BYTES) as archive:
        members = ogr.vector_members(archive)
        polygons = ogr.read_members(path, members, ["*"]) if members else []
        for features in polygons:
            if id_field := _first_field(features, _ID_FIELDS):
                styles = [_macroclasses(archive, features, id_field)]
                ticked = _ticked_regions(archive, features, name)
                return [replace(ticked, class_field=id_field, styles=styles, file_layers=())]
    raise LabelError(
        f"{name} holds no polygons with a macroclass. Signatures alone cannot be used: "
        "draw regions in the plugin, and save the training input again."
    )


def _first_field(features: Features, names: Sequence[str]) -> str | None:
    return next((field for field in features.columns if field.lower() in names), None)


def _ticked_regions(archive: zipfile.ZipFile, features: Features, name: str) -> Features:
    member = _member_called("table", archive)
    if not member or "roi_id" not in features.columns:
        return features
    table = archive.read(member)
    regions = features.columns["roi_id"]
    kept = [row for row, region in enumerate(regions) if _is_ticked(str(region), table)]
    if not kept:
        raise LabelError(f"No region of {name} is ticked. Tick some in the plugin, and save it.")
    if unticked := len(features.geometries) - len(kept):
        log.info(f"{name}: left out {counted(unticked, 'region')} with no tick.")
    return replace(
        features,
        geometries=features.geometries[kept],
        columns={key: [column[row] for row in kept] for key, column in features.columns.items()},
        fids=None if features.fids is None else features.fids[kept],
    )


def _is_ticked(region: str, table: bytes) -> bool:
    """Whether a region's row has the tick. A region with no row is kept."""
    start = table.find(np.array(region, _ROW_START["id"]).tobytes())
    if not 0 <= start <= len(table) - _ROW_START.itemsize:
        return True
    return bool(np.frombuffer(table, _ROW_START, count=1, offset=start)["ticked"].item())


def _macroclasses(archive: zipfile.ZipFile, features: Features, id_field: str) -> Style:
    """Return the names and colours in the archive's list, or else the names in the fields."""
    if listing := _member_called("macroclasses.xml", archive):
        with archive.open(listing) as file:
            entries = {entry.get("id", ""): entry for entry in parse_xml(file, features.name)}
        colours = {code: parse_colour(entry.get("color")) for code, entry in entries.items()}
        names = {code: entry.get("name", "") for code, entry in entries.items()}
        return Style(id_field, {code: colour for code, colour in colours.items() if colour}, names)
    name_field = _first_field(features, _NAME_FIELDS)
    texts = features.columns[name_field] if name_field else ()
    pairs = zip(features.columns[id_field], texts, strict=False)
    return Style(id_field, {}, {str(code): str(text) for code, text in pairs if text})


def _member_called(name: str, archive: zipfile.ZipFile) -> str | None:
    return next((member for member in member_names(archive) if file_name(member) == name), None)
