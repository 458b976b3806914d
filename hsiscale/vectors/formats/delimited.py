"""Tables as text, such as CSV, in whatever encoding and with whatever separator."""

import csv
import io
from collections.abc import Sequence

from hsiscale.errors import LabelError
from hsiscale.storage.paths import display_path, open_binary
from hsiscale.storage.text import decode, warn_of_guessed_encoding
from hsiscale.vectors.features import Features
from hsiscale.vectors.formats import envi_text
from hsiscale.vectors.tables import Row, features_of_table, find_header, no_coordinates

_SEPARATORS = (",", ";", "\t", "|", " ")


def read_file(path: str, layers: Sequence[str]) -> list[Features]:
    with open_binary(path) as file:
        return [read_table(file.read(), display_path(path))]


def read_table(content: bytes, name: str) -> Features:
    """Read a table, with the first separator under which a row names the coordinates."""
    text, guessed = decode(content)
    if guessed:
        warn_of_guessed_encoding(name)
    if envi_text.has_regions(text):
        return envi_text.read_regions(text, name)
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # A cell may hold a long outline.
    for separator in _SEPARATORS:
        lines = io.StringIO(text, newline=None)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows = (Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
        try:
            if header := find_header(rows):
                return features_of_table(header, list(rows), name)
        except csv.Error as error:
            raise LabelError(f"{name}, line {reader.line_num}, is not CSV: {error}.") from None
    raise no_coordinates(name)
