"""GeoPackages, Shapefiles, GeoJSON and the other formats that OGR reads."""

import os
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyogrio
import shapely

from hsiscale.errors import LabelError
from hsiscale.storage.paths import display_path, is_local, is_url, open_binary, suffix
from hsiscale.storage.text import decode, mend_utf8
from hsiscale.vectors.archives import MOST_VECTOR_BYTES, member_names, open_archive
from hsiscale.vectors.features import Features, choose_layers, matching_layers
from hsiscale.vectors.styles import OGR_ERRORS, domains_of_layer, styles_of_layer

_LARGEST_EXACT_FLOAT = 2**53
_JSON_SUFFIXES = (".geojson", ".json")
_KML_SUFFIXES = (".kml", ".kmz")
_ARCHIVE_SUFFIXES = (".zip", ".kmz", ".shz")
_ZIPPED_SUFFIXES = (".shp", ".gpkg", ".kml", *_JSON_SUFFIXES)
# OGR gives every placemark these fields, which say how to draw it.
_KML_DISPLAY_FIELDS = ("altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon")

# A Shapefile's header gives the file's length here, in words of two bytes.
_SHAPEFILE_LENGTH_OFFSET = 24
_SHAPEFILE_LENGTH_BYTES = 4


class _Layer(NamedTuple):
    """Where a layer is: what OGR is to open, the layer's number there, and that file's name."""

    dataset: str | bytes
    number: int
    file: str


def read_file(path: str, layers: Sequence[str]) -> list[Features]:
    if suffix(path) in _ARCHIVE_SUFFIXES and is_local(path):
        with open_archive(path, MOST_VECTOR_BYTES) as archive:
            members = vector_members(archive)
        if members and suffix(path) == ".zip":  # OGR does not look into a ZIP's folders.
            return read_members(path, members, layers)
    found = _read_chosen(path, _layers_in(ogr_dataset(path), path), layers)
    if suffix(path) == ".shp" and is_local(path):
        _check_shapefile_length(path)
    return found


def vector_members(archive: zipfile.ZipFile) -> list[str]:
    return [member for member in member_names(archive) if suffix(member) in _ZIPPED_SUFFIXES]


def read_members(path: str, members: Sequence[str], wanted: Sequence[str]) -> list[Features]:
    """Read the wanted layers of these files in a ZIP. A file's own name chooses its layers too."""
    # Braces tell GDAL where an archive's name ends, whatever its suffix.
    archive = f"/vsizip/{path}" if suffix(path) == ".zip" else f"/vsizip/{{{path}}}"
    by_member = {member: _layers_in(f"{archive}/{member}", member) for member in members}
    uses = Counter(name for of_member in by_member.values() for name in of_member)
    layers = {}
    for member, of_member in by_member.items():
        stem = Path(member).stem
        for name, layer in of_member.items():
            is_asked_by_stem = len(of_member) == 1 and stem in wanted
            if uses[name] > 1:
                layers[f"{member}/{name}"] = layer
            elif is_asked_by_stem and not any(matching_layers([name], each) for each in wanted):
                layers[stem] = layer
            else:
                layers[name] = layer
    return _read_chosen(path, layers, wanted)


@contextmanager
def reading_with_ogr() -> Iterator[None]:
    """Raise `OSError` for a damaged file, and hide OGR's remarks on Z values and field types."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except OGR_ERRORS as error:
        raise OSError(str(error)) from error


def _layers_in(dataset: str | bytes, file: str) -> dict[str, _Layer]:
    """Return the layers that have geometry, by name, without KML's folders of other folders."""
    with reading_with_ogr():
        layers = {
            name: _Layer(dataset, number, file)
            for number, (name, geometry_type) in enumerate(pyogrio.list_layers(dataset))
            if geometry_type
        }
        if suffix(file) not in _KML_SUFFIXES:
            return layers
        return {name: layer for name, layer in layers.items() if _has_features(layer)} or layers


def _has_features(layer: _Layer) -> bool:
    info = pyogrio.read_info(layer.dataset, layer=layer.number, force_feature_count=True)
    return bool(info["features"])


def _read_chosen(path: str, layers: dict[str, _Layer], wanted: Sequence[str]) -> list[Features]:
    chosen = choose_layers(display_path(path), list(layers), wanted)
    return [_read_layer(path, name, layers) for name in chosen]


def _as_declared(layer: _Layer, field: str, array: np.ndarray, dtype: str) -> Sequence[object]:
    """Times come as text, and a field of integers that has an empty cell as floats."""
    if dtype.startswith("datetime"):
        has_zone = any(re.search(r"T.*[-+Z]", text) for text in array if text)
        return (array if has_zone else array.astype(dtype)).tolist()
    if array.dtype.kind != "f" or not dtype.startswith(("int", "bool")):
        return array.tolist()
    filled = array[~np.isnan(array)]
    if (np.abs(filled) >= _LARGEST_EXACT_FLOAT).any():
        where = '"{}" IS NOT NULL'.format(field.replace('"', '""'))
        with reading_with_ogr():
            *_, (filled,) = pyogrio.raw.read(
                layer.dataset, layer=layer.number, columns=[field], where=where, read_geometry=False
            )
    values = iter(filled.astype(dtype).tolist())
    return [None if is_empty else next(values) for is_empty in np.isnan(array)]


def _read_layer(path: str, name: str, layers: dict[str, _Layer]) -> Features:
    layer = layers[name]
    with reading_with_ogr():
        # By its number, since a nameless layer gets a new name each time that it is opened.
        metadata, fids, wkb, arrays = pyogrio.raw.read(
            layer.dataset,
            layer=layer.number,
            force_2d=True,
            return_fids=True,
            datetime_as_string=True,
        )
    fields = zip(metadata["fields"], arrays, metadata["dtypes"], strict=True)
    columns = {field: _as_declared(layer, field, array, dtype) for field, array, dtype in fields}
    if suffix(layer.file) in (".shp", ".shz", ".zip"):  # With no .cpg, OGR assumes Latin-1.
        columns = {str(*mend_utf8([field])): mend_utf8(column) for field, column in columns.items()}
    if suffix(layer.file) in _KML_SUFFIXES:
        columns = {field: columns[field] for field in columns if field not in _KML_DISPLAY_FIELDS}
    crs = metadata["crs"]
    if crs and '["Undefined ' in crs.partition(",")[0]:  # How a GeoPackage says that it has none.
        crs = None
    return Features(
        name=display_path(path),
        geometries=shapely.from_wkb(wkb, on_invalid="ignore"),
        columns=columns,
        crs=crs,
        styles=[*styles_of_layer(path, name), *domains_of_layer(path, name)],
        fids=fids,
        layer=name,
        file_layers=tuple(layers),
        crs_is_default=crs == "EPSG:4326" and suffix(layer.file) not in _KML_SUFFIXES,
    )


def ogr_dataset(path: str) -> str | bytes:
    """Return what OGR is to open: a path, or the file's content."""
    if suffix(path) in _JSON_SUFFIXES:
        with open_binary(path) as file:
            return decode(file.read(), display_path(path)).lstrip().encode()
    if is_url(path) and suffix(path) != ".shp":  # A Shapefile needs the files beside it.
        with open_binary(path) as file:
            return file.read()
    return path


def _check_shapefile_length(path: str) -> None:
    """Refuse a file that was cut short. OGR would read the shapes that it lost as empty ones."""
    with open(path, "rb") as file:
        file.seek(_SHAPEFILE_LENGTH_OFFSET)
        words = int.from_bytes(file.read(_SHAPEFILE_LENGTH_BYTES), "big")
    if os.path.getsize(path) < 2 * words:
        raise LabelError(f"{display_path(path)} is truncated. Copy it again.")
