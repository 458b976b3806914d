"""Points, polygons and their tables, as a GeoPackage, a Shapefile, GeoJSON or a spreadsheet."""

import csv
import io
import itertools
import os
import shutil
import sqlite3
import struct
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hsiscale.crs import transformer
from hsiscale.errors import OutputError, listed, warn
from hsiscale.grid import Grid, apply_transform
from hsiscale.storage.outputs import publish, publish_with_sidecars, workspace_of, write_bytes
from hsiscale.storage.paths import display_path, is_url, open_binary, suffix
from hsiscale.storage.text import guarded

VECTOR_SUFFIXES = (".gpkg", ".shp", ".geojson")
TABLE_SUFFIXES = (".csv", ".xlsx")
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx")  # With any old index.
_SHAPEFILE_NAME_BYTES = 10
_SQLITE_SIGNATURE = b"SQLite format 3\0"
_LONGITUDE_LATITUDE = "EPSG:4326"


class Batch(NamedTuple):
    """Shapely geometries, and their fields, of which the masked entries are left empty."""

    geometries: np.ndarray
    fields: Mapping[str, np.ndarray]


class Layer(NamedTuple):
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
    target: str, grid: Grid, rows: np.ndarray, cols: np.ndarray, fields: Mapping[str, np.ndarray]
) -> None:
    """Write points at the centres of pixels, as the layer `points`."""
    import shapely

    batch = Batch(placed(shapely.points(cols + 0.5, rows + 0.5), grid), fields)
    write_layer(target, Layer("points", "Point", grid.crs if grid.georeferenced else None, [batch]))


def write_layer(target: str, layer: Layer) -> None:
    """Write an output that the job holds. A GeoPackage that is there keeps its other layers."""
    unfinished = workspace_of(target) / f"{layer.name}{suffix(target)}"
    if suffix(target) == ".csv":
        ((_, fields),) = layer.batches
        write_csv(
            unfinished, list(fields), zip(*(f.tolist() for f in fields.values()), strict=True)
        )
        publish(unfinished, target)
    elif suffix(target) == ".xlsx":
        write_bytes(target, _workbook(layer))
    elif _is_database(target):
        _add_to_geopackage(target, unfinished, layer)
    else:
        _write_with_ogr(unfinished, layer)
        stem, _ = os.path.splitext(target)
        parts = _SHAPEFILE_PARTS if suffix(target) == ".shp" else ()
        sidecars = {stem + part: unfinished.with_suffix(part) for part in parts}
        if layer.style and suffix(target) != ".gpkg" and _is_free_for(f"{stem}.qml", layer.style):
            sidecars[f"{stem}.qml"] = unfinished.with_suffix(".qml")
            sidecars[f"{stem}.qml"].write_bytes(layer.style)
        publish_with_sidecars(unfinished, target, sidecars)


def write_csv(path: Path, titles: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Its first bytes tell Excel that it is in UTF-8, and no text in it can pass for a formula."""
    with open(path, "w", encoding="utf-8-sig", newline="") as file:
        table = csv.writer(file)
        table.writerow(map(guarded, titles))
        table.writerows([guarded(c) if isinstance(c, str) else c for c in row] for row in rows)


def _is_free_for(path: str, style: bytes) -> bool:
    """Whether there is no such file, or it begins as this style does. A raster's does not."""
    mark, _, _ = style.partition(b"\n")
    with suppress(FileNotFoundError), open_binary(path) as file:
        return file.read(len(mark)) == mark
    return True


def _add_to_geopackage(target: str, unfinished: Path, layer: Layer) -> None:
    try:
        _fetch(target, unfinished)
        earlier_layers = _layers(unfinished)
        _write_with_ogr(unfinished, layer)
        if not earlier_layers <= _layers(unfinished):  # OGR starts anew if it cannot open it.
            raise sqlite3.DatabaseError("its other layers would be lost")
        if is_url(target):
            publish(unfinished, target)
        else:
            _copy_database(unfinished, Path(target))
    except sqlite3.Error as error:
        raise OutputError(
            f"Cannot add {layer.name} to {display_path(target)}: {error}. "
            "Close it in any other program, or choose another name."
        ) from error


def _write_with_ogr(path: Path, layer: Layer) -> None:
    import pyogrio.raw
    import shapely

    is_geopackage = path.suffix == ".gpkg"
    crs = layer.crs
    # Readers of GeoJSON take it to be in degrees, and it cannot name every CRS.
    to_degrees = (
        transformer(crs, _LONGITUDE_LATITUDE) if crs and path.suffix == ".geojson" else None
    )
    if path.suffix == ".geojson" and not crs:
        warn("There is no CRS, and readers take GeoJSON to be in degrees. A .gpkg would be safer.")
    count = 0
    with warnings.catch_warnings(), _as_system_errors():
        for about_ogr in (RuntimeWarning, UserWarning):  # Such as that there is no CRS.
            warnings.filterwarnings("ignore", category=about_ogr, module="pyogrio")
        for number, (geometries, fields) in enumerate(layer.batches):
            if to_degrees:
                geometries = shapely.transform(
                    geometries, lambda xy: np.column_stack(to_degrees.transform(*xy.T))
                )
            if path.suffix == ".shp":
                fields = dict(zip(_short_names(list(fields)), fields.values(), strict=True))
            pyogrio.raw.write(
                str(path),
                geometry=shapely.to_wkb(geometries),
                **_field_arguments(fields),
                layer=layer.name,
                geometry_type=layer.geometry_type,
                crs=_LONGITUDE_LATITUDE if to_degrees else crs,
                append=number > 0,
                **(_geopackage_options(layer, fields) if is_geopackage and not number else {}),
            )
            count += len(geometries)
        info = pyogrio.read_info(path, layer=layer.name, force_feature_count=True)
        has_index = info["capabilities"]["fast_spatial_filter"] or not is_geopackage
        if info["features"] != count or not has_index or _is_cut_shapefile(path, crs):
            raise OSError(f"some of the {layer.name} were lost")
        if is_geopackage and layer.style:
            _store_style(path, layer.name, layer.style)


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


def _field_arguments(fields: Mapping[str, np.ndarray]) -> dict[str, object]:
    return {
        "fields": list(fields),
        "field_data": [np.ma.getdata(values) for values in fields.values()],
        "field_mask": [np.ma.getmaskarray(values) for values in fields.values()],
    }


def _workbook(layer: Layer) -> bytes:
    """In memory, since GDAL takes any folder with `.xlsx` in its name for an archive."""
    import pyogrio.raw

    ((_, fields),) = layer.batches
    file = io.BytesIO()
    with _as_system_errors():
        pyogrio.raw.write(file, None, driver="XLSX", layer=layer.name, **_field_arguments(fields))
    return file.getvalue()


def _geopackage_options(layer: Layer, fields: Iterable[str]) -> dict[str, object]:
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
    import pyogrio.raw

    row = {
        "f_table_catalog": "",
        "f_table_schema": "",
        "f_table_name": layer,
        "f_geometry_column": "geom",
        "styleName": "hsiscale",
        "styleQML": style.decode(),
        "styleSLD": "",
        "description": "",
        "owner": "",
        "ui": "",
    }
    has_styles, is_default = "layer_styles" in _layers(path), True
    if has_styles:
        with closing(sqlite3.connect(path)) as database, database:
            own = "f_table_name = ? AND styleName = 'hsiscale'"
            database.execute(f"DELETE FROM layer_styles WHERE {own}", [layer])
            users = "SELECT 1 FROM layer_styles WHERE f_table_name = ? AND useAsDefault"
            is_default = not database.execute(users, [layer]).fetchall()
    fields = {name: np.array([value], object) for name, value in row.items()}
    fields |= {
        "useAsDefault": np.array([is_default]),
        "update_time": np.array(["now"], "datetime64[ms]"),
    }
    arguments = _field_arguments(fields)
    pyogrio.raw.write(str(path), None, layer="layer_styles", append=has_styles, **arguments)


@contextmanager
def _as_system_errors() -> Iterator[None]:
    """OGR has errors of its own for a disk that is full."""
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        yield
    except (DataLayerError, DataSourceError) as error:
        raise OSError(f"the features could not be stored ({error})") from error


def _is_database(target: str) -> bool:
    with suppress(FileNotFoundError), open_binary(target) as file:
        return file.read(len(_SQLITE_SIGNATURE)) == _SQLITE_SIGNATURE
    return False


def _fetch(target: str, copy: Path) -> None:
    if is_url(target):
        with open_binary(target) as source, open(copy, "wb") as file:
            shutil.copyfileobj(source, file)
    else:
        _copy_database(Path(target), copy)


def _copy_database(source: Path, destination: Path) -> None:
    """Copy in one transaction. A GIS that has either open keeps part of it in further files."""

    def refuse_to_wait(status: int, remaining: int, total: int) -> None:
        if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            raise sqlite3.OperationalError("it is locked")

    with closing(sqlite3.connect(source)) as read, closing(sqlite3.connect(destination)) as written:
        read.backup(written, progress=refuse_to_wait)


def _layers(path: Path) -> set[str]:
    with closing(sqlite3.connect(path)) as database:
        return {
            name.lower() for (name,) in database.execute("SELECT table_name FROM gpkg_contents")
        }
