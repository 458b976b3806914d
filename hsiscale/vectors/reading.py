"""Vector files, through OGR."""

import os
import re
import sqlite3
import warnings
import zipfile
from contextlib import closing, suppress
from pathlib import Path

from hsiscale.errors import LabelError, listed, warn
from hsiscale.storage.paths import display_path, is_local, is_url, open_binary, suffix
from hsiscale.storage.text import decode
from hsiscale.vectors.features import Features, Style
from hsiscale.vectors.styles import read_style

_TABLES = (".csv", ".tsv", ".txt")
_JSON = (".geojson", ".json")
_OTHERS = (".gpkg", ".shp", ".zip", ".shz", ".kml", ".kmz", ".gml", ".fgb", ".gdb", ".sqlite")
_STYLES = "layer_styles"


def is_vector(path: str) -> bool:
    return suffix(path) in (*_TABLES, *_JSON, *_OTHERS, ".geojsonl", ".tab", ".gpx")


def read_features(path: str, layer: str | None = None) -> Features:
    import pyogrio.errors

    if is_local(path) and not os.path.exists(path):
        raise LabelError(f"{display_path(path)} does not exist. Check the path.")
    try:
        if suffix(path) in _TABLES:
            from hsiscale.vectors.tables import read_table

            with open_binary(path) as file:
                return read_table(file.read(), display_path(path))
        return _through_ogr(path, layer)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, OSError, ValueError,
            zipfile.BadZipFile) as error:  # fmt: skip
        reason = re.sub(
            r"'?/vsimem/\S+", "it", str(error).split(";")[0].replace(path, "it")
        ).rstrip(".")
        raise LabelError(
            f"Cannot read {display_path(path)}: {reason}. "
            "Check that it is whole, with all its parts."
        ) from error


def _through_ogr(path: str, layer: str | None) -> Features:
    import pyogrio
    import shapely

    source = _source(path, layer)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # OGR's remarks on Z values and field types.
        layers = {name: i for i, (name, kind) in enumerate(pyogrio.list_layers(source)) if kind}
        layer = _choose_layer(path, list(layers), layer)
        # By its number, since a nameless layer gets a new name each time that it is opened.
        meta, _, shapes, values = pyogrio.raw.read(source, layer=layers[layer], force_2d=True)
    if suffix(path) == ".shp" and is_local(path):
        _check_shapefile(path)
    return Features(
        name=display_path(path),
        geometries=shapely.from_wkb(shapes, on_invalid="ignore"),
        columns={
            name: column.tolist() for name, column in zip(meta["fields"], values, strict=True)
        },
        crs=meta["crs"],
        styles=_styles(path, layer),
    )


def _source(path: str, layer: str | None) -> str | bytes:
    if suffix(path) in _JSON:
        with open_binary(path) as file:
            text, guessed = decode(file.read())
        if guessed:
            warn(
                f"{display_path(path)} is not UTF-8, and was read as Windows-1252. Check the names."
            )
        return text.lstrip().encode()
    if suffix(path) == ".zip" and is_local(path):  # OGR does not look into an archive's folders.
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if "__MACOSX" not in n]
        inside = {Path(n).stem: n for n in names if suffix(n) in (".shp", ".gpkg", *_JSON)}
        if inside:
            only = len(inside) == 1
            chosen = next(iter(inside)) if only else _choose_layer(path, list(inside), layer)
            return f"/vsizip/{path}/{inside[chosen]}"
    if is_url(path) and suffix(path) != ".shp":
        with open_binary(path) as file:
            return file.read()
    return path


def _choose_layer(path: str, layers: list[str], wanted: str | None) -> str:
    if wanted in layers or (len(layers) == 1 and wanted is None):
        return wanted or layers[0]
    if not layers:
        raise LabelError(
            f"{display_path(path)} has no layer with geometry. Give points or polygons."
        )
    problem = f"no layer {wanted!r}" if wanted else f"{len(layers)} layers"
    raise LabelError(
        f"{display_path(path)} has {problem}. Choose from {listed(layers)} with --layer."
    )


def _check_shapefile(path: str) -> None:
    """OGR reads the shapes that a short file has lost as empty ones."""
    with open(path, "rb") as file:
        length = 2 * int.from_bytes(file.read(28)[24:], "big")
    if os.path.getsize(path) < length:
        raise LabelError(f"{display_path(path)} is truncated. Copy it again.")


def _styles(path: str, layer: str) -> list[Style]:
    documents: list[str | bytes] = []
    with suppress(OSError):
        documents.append(Path(path).with_suffix(".qml").read_bytes())
    if suffix(path) == ".gpkg" and os.path.isfile(path):
        query = f"SELECT styleQML FROM {_STYLES} WHERE f_table_name = ? ORDER BY useAsDefault DESC"
        uri = Path(path).as_uri() + "?immutable=1"
        with suppress(sqlite3.Error), closing(sqlite3.connect(uri, uri=True)) as database:
            documents += [row[0] or "" for row in database.execute(query, [layer])]
    return [style for document in documents if (style := read_style(document))]
