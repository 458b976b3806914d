"""GeoPackages, Shapefiles, GeoJSON and the other formats that OGR reads."""

import os
import warnings
import zipfile
from pathlib import Path

import pyogrio
import pyogrio.errors
import shapely

from hsiscale.errors import LabelError, listed, warn
from hsiscale.storage.paths import display_path, is_local, is_url, open_binary, suffix
from hsiscale.storage.text import decode
from hsiscale.vectors.features import Features
from hsiscale.vectors.styles import styles_of_layer

_JSON_SUFFIXES = (".geojson", ".json")
_ZIPPED_SUFFIXES = (".shp", ".gpkg", *_JSON_SUFFIXES)
_DAMAGE = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, zipfile.BadZipFile)

# A Shapefile's header gives the file's length here, in words of two bytes.
_SHAPEFILE_LENGTH_OFFSET = 24
_SHAPEFILE_LENGTH_BYTES = 4


def read_file(path: str, layer: str | None) -> Features:
    try:
        return _read_layer(path, layer)
    except _DAMAGE as error:
        raise OSError(str(error)) from error


def _read_layer(path: str, wanted: str | None) -> Features:
    dataset = _dataset(path, wanted)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # OGR's remarks on Z values and field types.
        layer_numbers = _layers_with_geometry(dataset)
        layer = _choose_layer(path, list(layer_numbers), wanted)
        # By its number, since a nameless layer gets a new name each time that it is opened.
        metadata, fids, wkb, columns = pyogrio.raw.read(
            dataset, layer=layer_numbers[layer], force_2d=True, return_fids=True
        )
    if suffix(path) == ".shp" and is_local(path):
        _check_shapefile_length(path)
    fields = zip(metadata["fields"], columns, strict=True)
    return Features(
        name=display_path(path),
        geometries=shapely.from_wkb(wkb, on_invalid="ignore"),
        columns={field: column.tolist() for field, column in fields},
        crs=metadata["crs"],
        styles=styles_of_layer(path, layer),
        fids=fids,
    )


def _dataset(path: str, layer: str | None) -> str | bytes:
    """Return what OGR is to open: a path, or the file's content."""
    if suffix(path) in _JSON_SUFFIXES:
        return _json_as_utf8(path)
    if suffix(path) == ".zip" and is_local(path):
        return _path_in_archive(path, layer)
    if is_url(path) and suffix(path) != ".shp":  # A Shapefile needs the files beside it.
        with open_binary(path) as file:
            return file.read()
    return path


def _json_as_utf8(path: str) -> bytes:
    with open_binary(path) as file:
        text, guessed = decode(file.read())
    if guessed:
        warn(f"{display_path(path)} is not UTF-8, and was read as Windows-1252. Check the names.")
    return text.lstrip().encode()


def _path_in_archive(path: str, layer: str | None) -> str:
    """Return GDAL's name for the vector file in a ZIP, since OGR does not look into its folders."""
    with zipfile.ZipFile(path) as archive:
        members = {
            Path(member).stem: member
            for member in archive.namelist()
            if suffix(member) in _ZIPPED_SUFFIXES and "__MACOSX" not in member
        }
    if not members:
        return path
    stems = list(members)
    chosen = stems[0] if len(stems) == 1 else _choose_layer(path, stems, layer)
    return f"/vsizip/{path}/{members[chosen]}"


def _layers_with_geometry(dataset: str | bytes) -> dict[str, int]:
    """Return each such layer's number, by its name."""
    layers = enumerate(pyogrio.list_layers(dataset))
    return {name: number for number, (name, geometry_type) in layers if geometry_type}


def _choose_layer(path: str, layers: list[str], wanted: str | None) -> str:
    """Return the layer that the user named, or else the only one."""
    if wanted is None and len(layers) == 1:
        return layers[0]
    if wanted in layers:
        return wanted
    if not layers:
        raise LabelError(
            f"{display_path(path)} has no layer with geometry. Give points or polygons."
        )
    problem = f"no layer {wanted!r}" if wanted else f"{len(layers)} layers"
    raise LabelError(
        f"{display_path(path)} has {problem}. Choose from {listed(layers)} with --layer."
    )


def _check_shapefile_length(path: str) -> None:
    """Refuse a file that was cut short. OGR would read the shapes that it lost as empty ones."""
    with open(path, "rb") as file:
        file.seek(_SHAPEFILE_LENGTH_OFFSET)
        words = int.from_bytes(file.read(_SHAPEFILE_LENGTH_BYTES), "big")
    if os.path.getsize(path) < 2 * words:
        raise LabelError(f"{display_path(path)} is truncated. Copy it again.")
