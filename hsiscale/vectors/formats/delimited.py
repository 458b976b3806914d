"""Tables as text, such as CSV, in whatever encoding and with whatever separator."""

import csv
from collections.abc import Iterator, Sequence

from hsiscale.errors import LabelError
from hsiscale.storage.paths import display_path, open_binary
from hsiscale.storage.text import decode, lines_of
from hsiscale.vectors.features import Features
from hsiscale.vectors.formats import envi_text
from hsiscale.vectors.tables import Row, features_of_table, find_header, no_coordinates

SEPARATORS = (",", ";", "\t", "|", " ")


def read_file(path: str, layers: Sequence[str]) -> list[Features]:
    with open_binary(path) as file:
        return [read_table(file.read(), display_path(path))]


def read_table(content: bytes, name: str) -> Features:
    """Read a table, with the first separator under which a row names the coordinates."""
    text = decode(content, name)
    if envi_text.has_regions(text):
        return envi_text.read_regions(text, name)
    for separator in SEPARATORS:
        rows = rows_of(text, separator, name)
        if header := find_header(rows):
            return features_of_table(header, list(rows), name)
    raise no_coordinates(name)


def rows_of(text: str, separator: str, name: str) -> Iterator[Row]:
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # A cell may hold a long outline.
    reader = csv.reader(lines_of(text), delimiter=separator, skipinitialspace=True)
    try:
        yield from (Row(reader.line_num, list(map(str.strip, cells))) for cells in reader)
    except csv.Error as error:
        raise LabelError(f"{name}, line {reader.line_num}, is not CSV: {error}.") from None
