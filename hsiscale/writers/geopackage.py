"""Adding a layer to a GeoPackage that holds a user's own, in place and in one transaction.

The file is never replaced, since a GIS may have it open, or save to it at any moment. OGR cannot
add the layer, since it takes several transactions, and starts anew if it fails to open the file.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

_STYLES = "layer_styles"  # QGIS's table, which all the layers share.
# Each has rows about a layer, under its `table_name`.
_REGISTERS = (
    "gpkg_contents",
    "gpkg_geometry_columns",
    "gpkg_extensions",
    "gpkg_ogr_contents",
    "gpkg_data_columns",
    "gpkg_metadata_reference",
)
_FIRST_CUSTOM_SRS_ID = 100_000
_SRS_ID = slice(4, 8)  # In a geometry's bytes.


def add_layer(source: Path, name: str, destination: Path) -> None:
    """Move the only layer of a GeoPackage from OGR into another, in place of any of its name."""
    with closing(sqlite3.connect(destination, isolation_level=None)) as database:
        database.execute("SELECT count(*) FROM gpkg_contents").fetchall()  # Or it is no GeoPackage.
        with _write_ahead(database):
            database.execute("ATTACH ? AS new", [str(source)])
            with database:
                database.execute("BEGIN IMMEDIATE")
                _remove_layer(database, name)
                _renumber_crs(database, name)
                _copy_tables(database, name)
            database.execute("DETACH new")
            source.unlink()  # This makes room for the log's pages to join the file.


@contextmanager
def _write_ahead(database: sqlite3.Connection) -> Iterator[None]:
    """Use SQLite's write-ahead log, past which readers can open the file after a kill.

    They could not past an unfinished rollback journal, so the switch itself keeps none on disk.
    """
    [(earlier_mode,)] = database.execute("PRAGMA journal_mode")
    if earlier_mode != "wal":
        database.execute("PRAGMA journal_mode = memory")
    if database.execute("PRAGMA journal_mode = wal").fetchall() != [("wal",)]:
        raise sqlite3.OperationalError("this disk cannot keep SQLite's write-ahead log")
    database.execute("PRAGMA wal_autocheckpoint = 0")
    try:
        yield
    finally:
        with suppress(sqlite3.OperationalError):  # If a GIS has opened it, that ends the log.
            database.execute("PRAGMA main.wal_checkpoint")
            if earlier_mode != "wal":
                database.execute("PRAGMA main.journal_mode = memory")


def _column(database: sqlite3.Connection, query: str, *values: str) -> list[Any]:
    return [value for (value,) in database.execute(query, values)]


def _tables(database: sqlite3.Connection, schema: str) -> list[str]:
    return _column(database, f"SELECT name FROM {schema}.sqlite_master WHERE type = 'table'")


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _remove_layer(database: sqlite3.Connection, name: str) -> None:
    tables = _tables(database, "main")
    of_layer = "WHERE table_name = ? COLLATE NOCASE"
    if "gpkg_geometry_columns" in tables:
        query = f"SELECT column_name FROM main.gpkg_geometry_columns {of_layer}"
        for column in _column(database, query, name):
            database.execute(f"DROP TABLE IF EXISTS main.{_quoted(f'rtree_{name}_{column}')}")
    database.execute(f"DROP TABLE IF EXISTS main.{_quoted(name)}")
    if "gpkg_metadata_reference" in tables:
        references = "SELECT md_file_id FROM main.gpkg_metadata_reference"
        database.execute(
            f"DELETE FROM main.gpkg_metadata WHERE id IN ({references} {of_layer} "
            f"EXCEPT {references} WHERE table_name IS NOT ? COLLATE NOCASE)",
            [name, name],
        )
    for register in set(_REGISTERS).intersection(tables):
        database.execute(f"DELETE FROM main.{register} {of_layer}", [name])


def _renumber_crs(database: sqlite3.Connection, name: str) -> None:
    """Give the new layer's CRS the destination's number for it, or else one that is free there."""
    [(new_srs_id, column)] = database.execute(
        "SELECT srs_id, column_name FROM new.gpkg_geometry_columns"
    )
    database.execute("DELETE FROM new.gpkg_spatial_ref_sys WHERE srs_id != ?", [new_srs_id])
    (ours,) = _numbers_by_crs(database, "new")
    taken = _column(database, "SELECT srs_id FROM main.gpkg_spatial_ref_sys")
    free = max(max(taken) + 1, _FIRST_CUSTOM_SRS_ID) if new_srs_id in taken else new_srs_id
    number = _numbers_by_crs(database, "main").get(ours, free) if new_srs_id > 0 else new_srs_id
    if number == new_srs_id:
        return

    def renumbered(geometry: bytes | None) -> bytearray | None:
        changed = bytearray(geometry or b"")
        changed[_SRS_ID] = number.to_bytes(4, "little", signed=True)
        return changed if geometry else None

    database.create_function("renumbered", 1, renumbered)
    for table in ("gpkg_spatial_ref_sys", "gpkg_contents", "gpkg_geometry_columns"):
        database.execute(
            f"UPDATE new.{table} SET srs_id = ? WHERE srs_id = ?", [number, new_srs_id]
        )
    # The index's triggers call functions that only a GIS has, and the shapes do not move.
    for function in ("ST_IsEmpty", "ST_MinX", "ST_MaxX", "ST_MinY", "ST_MaxY"):
        database.create_function(function, 1, lambda geometry: None)
    column = _quoted(column)
    database.execute(f"UPDATE new.{_quoted(name)} SET {column} = renumbered({column})")


def _numbers_by_crs(database: sqlite3.Connection, schema: str) -> dict[int | str, int]:
    """A CRS is known by its EPSG code, or else by its definition."""
    rows = database.execute(
        "SELECT srs_id, upper(organization), organization_coordsys_id, definition "
        f"FROM {schema}.gpkg_spatial_ref_sys"
    )
    return {code if body == "EPSG" else wkt: number for number, body, code, wkt in rows}


def _copy_tables(database: sqlite3.Connection, name: str) -> None:
    """Copy the layer, its index, and its rows in the tables that all layers share."""
    earlier = _tables(database, "main")
    if "gpkg_metadata" in earlier and "gpkg_metadata" in _tables(database, "new"):
        [(last,)] = database.execute("SELECT coalesce(max(id), 0) FROM main.gpkg_metadata")
        database.execute("UPDATE new.gpkg_metadata SET id = id + ?", [last])
        database.execute(
            "UPDATE new.gpkg_metadata_reference SET md_file_id = md_file_id + ?", [last]
        )
    database.execute("UPDATE new.gpkg_contents SET identifier = NULL")  # No two may share one.
    if _STYLES in earlier:
        _make_way_for_style(database, name)
    schema = "SELECT name, tbl_name, sql FROM new.sqlite_master WHERE type = ?"
    for table, _, statement in database.execute(schema, ["table"]).fetchall():
        is_made = table in _tables(database, "main")
        if (is_made and table not in earlier) or table.startswith("sqlite_"):
            continue  # SQLite keeps it, as part of the index or of its own books.
        if not is_made:
            database.execute(statement)
        _copy_rows(database, table, is_shared=is_made)
    for _, table, statement in database.execute(schema, ["trigger"]).fetchall():
        if table not in earlier:
            database.execute(statement)


def _make_way_for_style(database: sqlite3.Connection, name: str) -> None:
    """Remove our earlier style of the layer. One that the user made its default stays that."""
    of_layer = f"main.{_STYLES} WHERE f_table_name = ?"
    database.execute(f"DELETE FROM {of_layer} AND styleName = 'hsiscale'", [name])
    database.execute("DELETE FROM new.gpkg_ogr_contents WHERE table_name = ?", [_STYLES])
    if _STYLES in _tables(database, "new"):
        database.execute(
            f"UPDATE new.{_STYLES} SET useAsDefault = NOT EXISTS "
            f"(SELECT 1 FROM {of_layer} AND useAsDefault)",
            [name],
        )


def _copy_rows(database: sqlite3.Connection, table: str, is_shared: bool) -> None:
    """Add the rows that the destination lacks, in the columns that it has."""
    query = "SELECT name FROM pragma_table_info(?, ?)"
    theirs = {column.lower() for column in _column(database, query, table, "main")}
    theirs -= {"fid", "id"} if table == _STYLES else set()  # It numbers its own rows.
    both = [column for column in _column(database, query, table, "new") if column.lower() in theirs]
    columns, table = ", ".join(map(_quoted, both)), _quoted(table)
    lacking = f"EXCEPT SELECT {columns} FROM main.{table}" if is_shared else ""
    database.execute(
        f"INSERT OR IGNORE INTO main.{table} ({columns}) "
        f"SELECT {columns} FROM new.{table} {lacking}"
    )
