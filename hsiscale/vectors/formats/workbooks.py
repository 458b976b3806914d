"""Tables of points in Excel and OpenDocument workbooks. Each sheet with coordinates is a layer."""

import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from xml.parsers import expat

import pyogrio

from hsiscale.storage.paths import display_path, suffix
from hsiscale.vectors.archives import MOST_DOCUMENT_BYTES, member_names, open_archive
from hsiscale.vectors.features import Features, choose_layers
from hsiscale.vectors.formats.ogr import ogr_dataset, reading_with_ogr
from hsiscale.vectors.tables import Row, features_of_table, find_header, no_coordinates


def read_file(path: str, layers: Sequence[str]) -> list[Features]:
    name = display_path(path)
    tables = {}
    for sheet, rows in read_sheets(path).items():
        if header := find_header(rows):
            tables[sheet] = header, rows
    if not tables:
        raise no_coordinates(name)
    return [
        replace(features_of_table(*tables[sheet], name), layer=sheet, file_layers=tuple(tables))
        for sheet in choose_layers(name, list(tables), layers)
    ]


def read_sheets(path: str) -> dict[str, Iterator[Row]]:
    """Return the rows of each sheet, by its name."""
    with open_archive(path, MOST_DOCUMENT_BYTES) as archive:
        _check_documents(archive)
    dataset = ogr_dataset(path)
    with reading_with_ogr():
        sheets = [sheet for sheet, _ in pyogrio.list_layers(dataset)]
        return {sheet: _read_rows(dataset, sheet) for sheet in sheets}


def _check_documents(archive: zipfile.ZipFile) -> None:
    """Refuse broken XML, of which OGR would give the rows before the break without a word."""
    for member in member_names(archive):
        if suffix(member) == ".xml" and archive.getinfo(member).file_size:
            with archive.open(member) as file:
                try:
                    expat.ParserCreate().ParseFile(file)
                except (expat.ExpatError, LookupError) as error:
                    raise ValueError(f"its part {member!r} is damaged") from error


def _read_rows(dataset: str | bytes, sheet: str) -> Iterator[Row]:
    """Read every cell as text, since OGR would take a title for the header."""
    _, numbers, _, columns = pyogrio.raw.read(
        dataset, layer=sheet, return_fids=True, HEADERS="DISABLE", FIELD_TYPES="STRING"
    )
    return (
        Row(int(number), ["" if cell is None else str(cell).strip() for cell in cells])
        for number, *cells in zip(numbers, *columns, strict=True)
    )
