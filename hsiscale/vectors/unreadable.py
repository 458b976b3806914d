"""Files that people give as labels, but which cannot be read: what each is, and what to do."""

from hsiscale.errors import LabelError
from hsiscale.storage.paths import display_path, suffix

_EXPORT_LAYER = "Give the file that its layer of labels comes from, or export that as a GeoPackage"
_SAVE_TABLE = "Save it as .xlsx or CSV"
_CONVERT = "Convert it to a GeoPackage, with QGIS or ogr2ogr"

# What a file with one of these suffixes seems to be, and the remedy.
_BY_SUFFIX = {
    (".xls", ".xlsb"): ("a binary Excel workbook", _SAVE_TABLE),
    (".numbers",): ("a Numbers spreadsheet", _SAVE_TABLE),
    (".roi",): (
        "a binary file of ENVI Classic regions",
        "In ENVI, save the regions as XML, or output them to ASCII",
    ),
    (".evf",): ("an ENVI vector file", "In ENVI, export it as a Shapefile"),
    (".qgs", ".qgz", ".qlr"): ("a QGIS project or layer definition", _EXPORT_LAYER),
    (".aprx", ".mxd", ".lyr", ".lyrx"): ("an ArcGIS project or layer file", _EXPORT_LAYER),
    (".qml", ".sld"): ("a layer's style", "Give the layer's own file"),
    (".dbf", ".shx", ".prj", ".cpg"): ("one part of a Shapefile", "Give the .shp beside it"),
    (".sig", ".gsg", ".ecd", ".sli"): (
        "a file of spectral signatures, which have no place in the scene",
        "Give the polygons or points that they came from",
    ),
    (".parquet", ".geoparquet", ".feather"): ("an Arrow or Parquet table", _CONVERT),
    (".dxf", ".dwg"): ("a CAD drawing", _CONVERT),
    (".rar", ".7z"): ("an archive other than ZIP", "Unpack it, and give the labels inside"),
    (".doc", ".docx"): ("a Word document", "Copy its table of points into a spreadsheet"),
}
# The same, by the first bytes of a file whose suffix promised something else.
_BY_CONTENT = {
    (b"\xd0\xcf\x11\xe0",): (
        "an old Excel workbook, or one with a password",
        f"{_SAVE_TABLE}, with no password",
    ),
    (b"<!doctype html", b"<html"): ("a web page", "Download the file itself"),
    (b"version https://git-lfs",): ("a Git LFS pointer", "Fetch the file with `git lfs pull`"),
}
_WORKBOOK_AS_TEXT = ("a workbook or an archive under another name", "Give it its own suffix")


def refuse_known_suffix(path: str) -> None:
    """Refuse a file whose name shows that it holds no labels that can be read."""
    for suffixes, (kind, remedy) in _BY_SUFFIX.items():
        if suffix(path) in suffixes:
            raise _refusal(path, kind, remedy)


def refuse_known_content(path: str, head: bytes) -> None:
    """Refuse a file whose first bytes show that it is not what its name says."""
    for marks, (kind, remedy) in _BY_CONTENT.items():
        if head.lstrip().lower().startswith(marks):
            raise _refusal(path, kind, remedy)
    if suffix(path) in (".csv", ".tsv", ".txt") and head.startswith(b"PK\x03\x04"):
        raise _refusal(path, *_WORKBOOK_AS_TEXT)


def _refusal(path: str, kind: str, remedy: str) -> LabelError:
    return LabelError(f"Cannot read {display_path(path)}, which seems to be {kind}. {remedy}.")
