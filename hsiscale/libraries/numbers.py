"""Numbers in a library's text, whatever the language of the program that wrote them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from hsiscale.errors import LabelError
from hsiscale.storage.text import lines_of
from hsiscale.vectors.tables import MISSING_CELLS, parse_number

_TWO_NUMBERS = r"\t|\s(?!\d{3}(?!\d))"  # A space may only stand between the thousands.


def number_in(cell: str) -> float | None:
    """Return a cell's number, NaN if it is blank or marked as missing, and None if it is text."""
    cell = unicodedata.normalize("NFKC", cell)
    if cell.lower() in MISSING_CELLS or re.fullmatch(r"\*+|-nan|#div/0!", cell.lower()):
        return math.nan
    with suppress(ValueError):
        if not re.search(_TWO_NUMBERS, cell):
            return parse_number(cell.removesuffix("%"))
    return None


def numbers_in(cells: Sequence[str], file: str, line: int) -> np.ndarray:
    with suppress(ValueError):
        return np.array(cells, float)
    numbers = [number_in(cell) for cell in cells]
    if None in numbers:
        wrong = cells[numbers.index(None)][:40]
        raise LabelError(f"{file}, line {line}: {wrong!r} is no number. Correct it, or clear it.")
    return np.array(numbers, float)


def columns_after(header: str, text: str, file: str) -> np.ndarray:
    """Return (columns, rows): the numbers, parted by white space, after the text's `header`."""
    rows: list[np.ndarray] = []
    first_line = header.count("\n") + 1
    for number, line in enumerate(lines_of(text[len(header) :]), first_line):
        if cells := line.split():
            rows.append(numbers_in(cells, file, number))
            if len(cells) != len(rows[0]):
                raise LabelError(
                    f"{file}, line {number}, has {len(cells)} values, where the lines above have "
                    f"{len(rows[0])}. It may have been cut short; copy it again."
                )
    if not rows:
        raise LabelError(f"{file} has a header and no values. Copy it again.")
    return np.array(rows).T


def fields_in(header: str, mark: str) -> dict[str, str]:
    """Return the values of lines such as `Class: Tree`, where `mark` follows the field's name."""
    parts = (line.partition(mark) for line in header.splitlines())
    return {name.strip(): value.strip() for name, found, value in parts if found}


def require_channels(declared: str | None, found: int, file: str) -> None:
    if declared and declared.isdigit() and int(declared) > found:
        raise LabelError(f"{file} has only {found:,} of its {declared} channels. Copy it again.")


def are_band_numbers(stated: np.ndarray) -> bool:
    """Whether these count the channels, from 0 or from 1, and so are no wavelengths."""
    return bool(stated[0] in (0, 1) and (np.diff(stated) == 1).all())
