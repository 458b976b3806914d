"""Tables of points, as spreadsheets save them."""

import csv
import io
import re
from collections.abc import Sequence

import numpy as np
import shapely

from hsiscale.errors import LabelError, warn
from hsiscale.storage.text import decode
from hsiscale.vectors.features import Features

# Names of the coordinate columns, and the CRS that they imply.
_COORDINATES = (
    (r"x|x ?coord\w*|(point|coord|utm|pos) ?x", r"y|y ?coord\w*|(point|coord|utm|pos) ?y", None),
    (r"(utm ?)?east(ing)?|utm ?e", r"(utm ?)?north(ing)?|utm ?n", None),
    (r"(decimal ?)?(lon|long|longitude|lng)", r"(decimal ?)?(lat|latitude)", "EPSG:4326"),
)
_GEOMETRY = r"wkt|geom|geometry|wkt geom"
_TITLE_ROWS = 30


def read_table(content: bytes, name: str) -> Features:
    text, guessed = decode(content)
    if guessed:
        warn(f"{name} is not UTF-8, and was read as Windows-1252. Check the class names.")
    header, places, crs, rows = _find_header(text, name)
    shapes, kept = [], []
    for line, row in rows:
        if any(row[len(header) :]):
            raise LabelError(
                f"{name}, line {line}, has {len(row)} values under {len(header)} column names. "
                "Quote the values that hold the separator."
            )
        row += [""] * (len(header) - len(row))
        if any(row) and row[: len(header)] != header:
            shapes.append(_geometry([row[place] for place in places], f"{name}, line {line}"))
            kept.append(row)
    columns = {}
    for place, title in enumerate(header):
        if title in columns:
            raise LabelError(f"{name} has two columns called {title!r}. Rename one.")
        if title and place not in places:
            columns[title] = [row[place] or None for row in kept]
    return Features(name, np.array(shapes, object), columns, crs)


def _find_header(
    text: str, name: str
) -> tuple[list[str], list[int], str | None, list[tuple[int, list[str]]]]:
    """The header is the first row that names coordinates, under one of the usual separators."""
    for separator in ",;\t| ":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator,
                            skipinitialspace=True)  # fmt: skip
        rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
        try:
            for _, (_, header) in zip(range(_TITLE_ROWS), rows, strict=False):
                if found := _coordinate_columns(header):
                    return header, *found, list(rows)
        except csv.Error as error:
            raise LabelError(f"{name}, line {reader.line_num}, is not CSV: {error}.") from None
    raise LabelError(
        f"{name} has no row of column names with coordinates. "
        "Call them x and y, easting and northing, or lon and lat."
    )


def _coordinate_columns(header: Sequence[str]) -> tuple[list[int], str | None] | None:
    plain = [re.sub(r"\(.*\)|\[.*\]", "", title.lower()) for title in header]
    plain = [re.sub(r"[\s_.#-]+", " ", title).strip() for title in plain]

    def find(pattern: str) -> list[int]:
        return [place for place, title in enumerate(plain) if re.fullmatch(pattern, title)][:1]

    for x, y, crs in _COORDINATES:
        if find(x) and find(y):
            return find(x) + find(y), crs
    return (find(_GEOMETRY), None) if find(_GEOMETRY) and len(header) > 1 else None


def _geometry(cells: list[str], where: str) -> shapely.Geometry | None:
    if all(cell.lower() in ("", "na", "n/a", "nan", "null") for cell in cells):
        return None
    try:
        if len(cells) == 1:
            return shapely.from_wkt(cells[0])
        return shapely.Point(*map(parse_number, cells))
    except (ValueError, shapely.errors.ShapelyError):
        raise LabelError(
            f"{where}: {' and '.join(map(repr, cells))[:80]} is not a position. "
            "Write coordinates as decimal numbers, or remove the row."
        ) from None


def parse_number(text: str) -> float:
    """A number with a decimal point or comma, and perhaps separators between the thousands."""
    digits = re.sub(r"[\s'’°]", "", text).replace("−", "-")
    marks = re.findall(r"[.,]", digits)
    decimal = marks[-1] if marks and marks.count(marks[-1]) == 1 else ""
    whole, _, fraction = digits.rpartition(decimal) if decimal else (digits, "", "")
    if not re.fullmatch(r"[-+]?([0-9]*|[0-9]{1,3}([.,][0-9]{3})+)([eE][-+]?[0-9]+)?", whole):
        raise ValueError(text)
    return float(re.sub(r"[.,]", "", whole) + ("." + fraction if decimal else ""))
