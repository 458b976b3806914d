"""Points, written as a GeoPackage."""

import shutil
import sqlite3
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np

from hsiscale.errors import OutputError
from hsiscale.grid import Grid, apply_transform
from hsiscale.storage.outputs import publish, workspace_of
from hsiscale.storage.paths import display_path, is_url, open_binary

_LAYER = "points"
_SQLITE_SIGNATURE = b"SQLite format 3\0"


def write_points(
    target: str, grid: Grid, rows: np.ndarray, cols: np.ndarray, fields: Mapping[str, np.ndarray]
) -> None:
    """Write points at the centres of pixels. The masked entries of a field are left empty.

    They become the layer `points`. A GeoPackage that is already there keeps its other layers.
    """
    unfinished = workspace_of(target) / "points.gpkg"
    if not _is_database(target):
        _write_layer(unfinished, grid, rows, cols, fields)
        publish(unfinished, target)
        return
    try:
        _fetch(target, unfinished)
        earlier_layers = _layers(unfinished)
        _write_layer(unfinished, grid, rows, cols, fields)
        if not earlier_layers <= _layers(unfinished):  # OGR starts anew if it cannot open it.
            raise sqlite3.DatabaseError("its other layers would be lost")
        if is_url(target):
            publish(unfinished, target)
        else:
            _copy_database(unfinished, Path(target))
    except sqlite3.Error as error:
        raise OutputError(
            f"Cannot add points to {display_path(target)}: {error}. "
            "Close it in any other program, or choose another name."
        ) from error


def _write_layer(
    path: Path, grid: Grid, rows: np.ndarray, cols: np.ndarray, fields: Mapping[str, np.ndarray]
) -> None:
    import pyogrio.raw
    import shapely

    x, y = apply_transform(grid.transform, cols + 0.5, rows + 0.5)
    if not grid.georeferenced:  # QGIS draws a raster with no place below y = 0.
        y = -y
    with warnings.catch_warnings(), _as_system_errors():
        warnings.simplefilter("ignore")  # About a missing CRS.
        pyogrio.raw.write(
            str(path),
            geometry=shapely.to_wkb(shapely.points(x, y)),
            fields=list(fields),
            field_data=[np.ma.getdata(values) for values in fields.values()],
            field_mask=[np.ma.getmaskarray(values) for values in fields.values()],
            layer=_LAYER,
            geometry_type="Point",
            crs=grid.crs if grid.georeferenced else None,
            dataset_options={"VERSION": "1.2"},  # Older GIS warn of later versions.
        )
        if pyogrio.read_info(path, layer=_LAYER)["features"] != len(rows):
            raise OSError("some of the points were lost")


@contextmanager
def _as_system_errors() -> Iterator[None]:
    """OGR has errors of its own for a disk that is full."""
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        yield
    except (DataLayerError, DataSourceError) as error:
        raise OSError("the points could not be stored") from error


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
