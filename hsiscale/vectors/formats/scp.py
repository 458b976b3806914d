"""Training input of QGIS's Semi-Automatic Classification Plugin: polygons in a ZIP archive.

The class is the macroclass. An `.scp`, up to version 7, has its id and name in the fields of a
Shapefile or GeoPackage. An `.scpx` has the id in `geometry.gpkg`, and the names and colours in
`macroclasses.xml`.
"""

import zipfile
from collections.abc import Sequence
from dataclasses import replace

from hsiscale.errors import LabelError
from hsiscale.legend import parse_colour
from hsiscale.storage.paths import display_path, file_name
from hsiscale.vectors.archives import MOST_VECTOR_BYTES, member_names, open_archive
from hsiscale.vectors.documents import parse_xml
from hsiscale.vectors.features import Features, Style
from hsiscale.vectors.formats import ogr

_ID_FIELDS = ("mc_id", "macroclass_id")
_NAME_FIELDS = ("mc_name", "mc_info")


def read_file(path: str, layers: Sequence[str]) -> list[Features]:
    name = display_path(path)
    with open_archive(path, MOST_VECTOR_BYTES) as archive:
        members = ogr.vector_members(archive)
        polygons = ogr.read_members(path, members, ["*"]) if members else []
        for features in polygons:
            if id_field := _first_field(features, _ID_FIELDS):
                style = _listed_macroclasses(archive, id_field, name)
                styles = [style or _named_macroclasses(features, id_field)]
                return [replace(features, class_field=id_field, styles=styles, file_layers=())]
    raise LabelError(
        f"{name} holds no polygons with a macroclass. Signatures alone cannot be used: "
        "draw regions in the plugin, and save the training input again."
    )


def _first_field(features: Features, names: Sequence[str]) -> str | None:
    return next((field for field in features.columns if field.lower() in names), None)


def _listed_macroclasses(archive: zipfile.ZipFile, id_field: str, name: str) -> Style | None:
    for member in member_names(archive):
        if file_name(member) == "macroclasses.xml":
            with archive.open(member) as file:
                entries = {entry.get("id", ""): entry for entry in parse_xml(file, name)}
            colours = {code: parse_colour(entry.get("color")) for code, entry in entries.items()}
            return Style(
                field=id_field,
                colours={code: colour for code, colour in colours.items() if colour},
                names={code: entry.get("name", "") for code, entry in entries.items()},
            )
    return None


def _named_macroclasses(features: Features, id_field: str) -> Style:
    names = {}
    if name_field := _first_field(features, _NAME_FIELDS):
        pairs = zip(features.columns[id_field], features.columns[name_field], strict=True)
        names = {str(code): str(text) for code, text in pairs if text}
    return Style(field=id_field, colours={}, names=names)
