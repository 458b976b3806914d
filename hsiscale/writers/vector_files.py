"""Points, polygons and their tables, as a GeoPackage, a Shapefile, GeoJSON or a spreadsheet."""

import csv
import errno
import io
import itertools
import math
import os
import sqlite3
import struct
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hsiscale.errors import OutputError, listed, warn
from hsiscale.grid import Grid, apply_transform
from hsiscale.storage.outputs import publish, starts_with, unfinished
from hsiscale.storage.paths import display_path, filesystem, is_url, suffix
from hsiscale.storage.text import guarded
from hsiscale.writers.geopackage import add_layer

VECTOR_SUFFIXES = (".gpkg", ".shp", ".geojson")
TABLE_SUFFIXES = (".csv", ".xlsx")
_SHAPEFILE_NAME_BYTES = 10
_MOST_SHAPEFILE_BYTES = (1 << 31) - 1  # In each of its files.
_SQLITE_SIGNATURE = b"SQLite format 3\0"
_DEGREE_DECIMALS = 10  # A hundredth of a millimetre.


class _Limits(NamedTuple):
    """What a format can hold: rows, fields, bytes in a text, and digits in a whole number."""

    title: str
    rows: float = math.inf
    fields: float = math.inf
    text_bytes: float = math.inf
    digits: float = math.inf


_LIMITS = {
    ".shp": _Limits("A Shapefile", fields=255, text_bytes=254, digits=18),
    ".xlsx": _Limits("A workbook", rows=1_048_575, fields=2000, text_bytes=32_767, digits=15),
    ".gpkg": _Limits("A GeoPackage", fields=1998),
}


class Batch(NamedTuple):
    """Shapely geometries, and their fields, of which the masked entries are left empty."""

    geometries: np.ndarray
    fields: Mapping[str, np.ndarray]


class VectorLayer(NamedTuple):
    """`batches` yields at least one. Only a GeoPackage keeps `tags`, and `style` is a `.qml`."""

    name: str
    geometry_type: str
    crs: str | None
    batches: Iterable[Batch]
    tags: Mapping[str, str] | None = None
    style: bytes | None = None


def placed(geometries: np.ndarray, grid: Grid) -> np.ndarray:
    """Move geometries from the grid's columns and rows to its coordinates."""
    import shapely

    def move(positions: np.ndarray) -> np.ndarray:
        x, y = apply_transform(grid.transform, *positions.T)
        # QGIS draws a raster with no place below y = 0.
        return np.column_stack([x, y if grid.georeferenced else -y])

    return shapely.transform(geometries, move)


def write_points(
    destination: str,
    grid: Grid,
    rows: np.ndarray,
    cols: np.ndarray,
    fields: Mapping[str, np.ndarray],
) -> None:
    """Write points at the centres of pixels, as the layer `points`."""
    import shapely

    batch = Batch(placed(shapely.points(cols + 0.5, rows + 0.5), grid), fields)
    crs = grid.crs if grid.georeferenced else None
    write_layer(destination, VectorLayer("points", "Point", crs, [batch]))


def write_layer(destination: str, layer: VectorLayer) -> None:
    """Write an output that the job holds. A GeoPackage that is there keeps its other layers."""
    kind, path = suffix(destination), unfinished(destination)
    layer = layer._replace(batches=(_checked(destination, batch) for batch in layer.batches))
    if kind == ".csv":
        ((_, fields),) = layer.batches
        write_csv(path, list(fields), zip(*(f.tolist() for f in fields.values()), strict=True))
    elif kind == ".xlsx":
        ((_, fields),) = layer.batches
        workbook = io.BytesIO()  # GDAL takes any folder with `.xlsx` in its name for an archive.
        _write_features(workbook, None, fields, driver="XLSX", layer=layer.name)
        path.write_bytes(workbook.getvalue())
    elif kind == ".geojson":
        _write_geojson(path, layer)
    else:
        _write_with_ogr(path, layer)
    if kind == ".gpkg" and starts_with(destination, _SQLITE_SIGNATURE):
        _add_to_geopackage(path, layer.name, destination)
        return
    style = None
    if layer.style and kind != ".gpkg":
        path.with_suffix(".qml").write_bytes(layer.style)
        style = os.path.splitext(destination)[0] + ".qml"
        mark, _, _ = layer.style.partition(b"\n")
        style = None if starts_with(style, mark) is False else style  # A raster's, or the user's.
    publish(path, destination, style)


def require_room(destination: str, fields: Mapping[str, np.ndarray]) -> None:
    """Refuse fields that the destination's format would cut or round."""
    limits = _LIMITS.get(suffix(destination), _Limits(""))
    roomier = ".csv" if len(fields) > _LIMITS[".gpkg"].fields else ".gpkg"

    def require(count: int, most: float, what: str) -> None:
        if count > most:
            raise OutputError(
                f"{limits.title} holds at most {most:,} {what}, and {display_path(destination)} "
                f"needs {count:,}. Write a {roomier} instead."
            )

    require(len(fields), limits.fields, "fields")
    for name, column in fields.items():
        require(len(column), limits.rows, "rows")
        values = np.ma.asarray(column).compressed().tolist()
        if values and column.dtype.kind == "O":
            longest = max(len(text.encode()) for text in set(values))
            require(longest, limits.text_bytes, f"bytes in a text of {name}")
        elif values and column.dtype.kind == "i":
            require(len(str(max(map(abs, values)))), limits.digits, f"digits in a number of {name}")


def _checked(destination: str, batch: Batch) -> Batch:
    require_room(destination, batch.fields)
    return batch


def write_csv(path: Path, titles: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Its first bytes tell Excel that it is in UTF-8, and no text in it can pass for a formula."""
    with open(path, "w", encoding="utf-8-sig", newline="") as file:
        table = csv.writer(file)
        table.writerow(map(guarded, titles))
        table.writerows([guarded(c) if isinstance(c, str) else c for c in row] for row in rows)


def _add_to_geopackage(source: Path, name: str, destination: str) -> None:
    local = source.with_name("fetched.gpkg") if is_url(destination) else Path(destination)
    if is_url(destination):
        system, inner = filesystem(destination, writing=True)
        system.get_file(inner, str(local))
    try:
        add_layer(source, name, local)
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorname", "")
        if code == "SQLITE_FULL":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from error
        if code.startswith(("SQLITE_IOERR", "SQLITE_CANTOPEN")):
            raise OSError(str(error)) from error
        is_in_use = code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED"))
        remedy = "Close it in any other program, or choose" if is_in_use else "Choose"
        raise OutputError(
            f"Cannot add {name} to {display_path(destination)}: {error}. {remedy} another name."
        ) from error
    if is_url(destination):
        publish(local, destination)


def _write_geojson(path: Path, layer: VectorLayer) -> None:
    """OGR gives each feature as RFC 7946 wants it. To append, it would read the whole file."""
    if not layer.crs:
        raise OutputError("GeoJSON is in degrees, and there is no CRS to give them. Write a .gpkg.")
    options = {"driver": "GeoJSONSeq", "geometry_type": layer.geometry_type, "crs": layer.crs}
    precision = {"COORDINATE_PRECISION": _DEGREE_DECIMALS}
    start = f'{{"type": "FeatureCollection", "name": "{layer.name}", "features": ['
    with open(path, "wb") as file, _writing_with_ogr():
        file.write(start.encode())
        separator = b"\n"
        for geometries, fields in layer.batches:
            lines = io.BytesIO()
            _write_features(lines, geometries, fields, layer_options=precision, **options)
            features = lines.getvalue().splitlines()
            if len(features) != len(geometries):
                raise OutputError(f"Some {layer.name} have no place in degrees. Write a .gpkg.")
            file.write(separator + b",\n".join(features))
            separator = b",\n"
        file.write(b"\n]}\n")


def _write_with_ogr(path: Path, layer: VectorLayer) -> None:
    import pyogrio

    is_geopackage = path.suffix == ".gpkg"
    name = layer.name if is_geopackage else path.stem
    options = {"layer": name, "geometry_type": layer.geometry_type, "crs": layer.crs}
    count = 0
    with _writing_with_ogr():
        for number, (geometries, fields) in enumerate(layer.batches):
            if not is_geopackage:
                _require_one_kind(geometries)
                fields = dict(zip(_short_names(list(fields)), fields.values(), strict=True))
            creation = _geopackage_options(layer, fields) if is_geopackage and not number else {}
            _write_features(path, geometries, fields, append=number > 0, **options, **creation)
            count += len(geometries)
            sizes = (part.stat().st_size for part in path.parent.glob(f"{path.stem}.*"))
            if not is_geopackage and max(sizes) > _MOST_SHAPEFILE_BYTES:
                raise OutputError("A Shapefile holds at most 2 GB. Write a .gpkg instead.")
        info = pyogrio.read_info(path, force_feature_count=True)
        has_index = info["capabilities"]["fast_spatial_filter"] or not is_geopackage
        if info["features"] != count or not has_index or _is_cut_shapefile(path, layer.crs):
            raise OSError(f"some of the {layer.name} were lost")
        if is_geopackage and layer.style:
            _store_style(path, layer.name, layer.style)


def _require_one_kind(geometries: np.ndarray) -> None:
    import shapely

    dimensions = shapely.get_dimensions(geometries)
    is_collection = shapely.get_type_id(geometries) == shapely.GeometryType.GEOMETRYCOLLECTION
    if len(set(dimensions[dimensions >= 0].tolist())) > 1 or is_collection.any():
        raise OutputError(
            "A Shapefile holds only one of points, lines and polygons. Write a .gpkg."
        )


def _short_names(names: Sequence[str]) -> list[str]:
    """Return distinct names of at most ten bytes for a Shapefile, which keep their units."""
    short: list[str] = []
    for name in names:
        unit = next((unit for unit in ("_ha", "_px", "_mean") if name.endswith(unit)), "")
        for number in itertools.count():
            ending = f"{number or ''}{unit}"
            start = name.removesuffix(unit).encode()[: _SHAPEFILE_NAME_BYTES - len(ending)]
            candidate = start.decode(errors="ignore").rstrip() + ending
            if candidate.casefold() not in map(str.casefold, short):
                break
        short.append(candidate)
    if changed := [f"{old} is {new}" for old, new in zip(names, short, strict=True) if old != new]:
        warn(
            f"A Shapefile's fields have short names, so {listed(changed, 40)}. A .gpkg keeps them."
        )
    return short


def _is_cut_shapefile(path: Path, crs: str | None) -> bool:
    """OGR says nothing when the disk fills up. Each file's header gives its length."""
    if path.suffix != ".shp":
        return False
    heads, sizes = {}, {}
    for part in (".shp", ".shx", ".dbf"):
        with open(path.with_suffix(part), "rb") as file:
            heads[part], sizes[part] = file.read(28).ljust(28, b"\xff"), file.seek(0, os.SEEK_END)
    records, header_bytes, record_bytes = struct.unpack_from("<IHH", heads[".dbf"], 4)
    words = {part: int.from_bytes(heads[part][24:], "big") for part in (".shp", ".shx")}
    return (
        any(sizes[part] != 2 * count for part, count in words.items())
        or sizes[".shx"] != 100 + 8 * records
        or sizes[".dbf"] < header_bytes + records * record_bytes
        or bool(crs and not path.with_suffix(".prj").read_bytes().endswith(b"]"))
    )


def _write_features(
    file: Path | io.BytesIO,
    geometries: np.ndarray | None,
    fields: Mapping[str, np.ndarray],
    **options: object,
) -> None:
    import pyogrio.raw
    import shapely

    pyogrio.raw.write(
        str(file) if isinstance(file, Path) else file,
        geometry=shapely.to_wkb(geometries),
        fields=list(fields),
        field_data=[np.ma.getdata(values) for values in fields.values()],
        field_mask=[np.ma.getmaskarray(values) for values in fields.values()],
        **options,
    )


def _geopackage_options(layer: VectorLayer, fields: Iterable[str]) -> dict[str, object]:
    """Its own two columns take names that no field has."""
    taken = {field.lower() for field in fields}
    columns = {"FID": "fid", "GEOMETRY_NAME": "geom"}
    return {
        "dataset_options": {"VERSION": "1.2"},  # Older GIS warn of later versions.
        "layer_options": {key: f"own_{name}" for key, name in columns.items() if name in taken},
        "layer_metadata": dict(layer.tags) if layer.tags else None,
    }


def _store_style(path: Path, layer: str, style: bytes) -> None:
    """Make it the layer's default in QGIS. A file beside it could be that of the raster."""
    row = {"f_table_catalog": "", "f_table_schema": "", "f_table_name": layer}
    row |= {"f_geometry_column": "geom", "styleName": "hsiscale", "styleQML": style.decode()}
    row |= dict.fromkeys(("styleSLD", "description", "owner", "ui"), "")
    fields = {name: np.array([value], object) for name, value in row.items()}
    fields["useAsDefault"] = np.array([True])
    fields["update_time"] = np.array(["now"], "datetime64[ms]")
    _write_features(path, None, fields, layer="layer_styles")


@contextmanager
def _writing_with_ogr() -> Iterator[None]:
    """OGR has errors of its own for a write that fails."""
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        with warnings.catch_warnings():
            for about_ogr in (RuntimeWarning, UserWarning):  # Such as that there is no CRS.
                warnings.filterwarnings("ignore", category=about_ogr, module="pyogrio")
            yield
    except (DataLayerError, DataSourceError) as error:
        raise OSError(f"the features could not be stored ({error})") from error
