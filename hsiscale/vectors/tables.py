"""From the rows of a table to features, however a spreadsheet laid them out."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from hsiscale.errors import LabelError
from hsiscale.vectors.features import Features


class Row(NamedTuple):
    """A row's trimmed cells, and its line in the file for messages."""

    line: int
    cells: list[str]


class TableHeader(NamedTuple):
    """A table's column names, and the indices of its x and y columns or its one column of WKT."""

    titles: list[str]
    geometry_columns: tuple[int, ...]
    crs: str | None


# Patterns for the titles of x and y, as `_plain_title` gives them, and the CRS that they imply.
_COORDINATE_TITLES = (
    (r"x|x ?coord\w*|(point|coord|utm|pos) ?x", r"y|y ?coord\w*|(point|coord|utm|pos) ?y", None),
    (r"(utm ?)?east(ing)?|utm ?e", r"(utm ?)?north(ing)?|utm ?n", None),
    (r"(decimal ?)?(lon|long|longitude|lng)", r"(decimal ?)?(lat|latitude)", "EPSG:4326"),
)
_WKT_TITLE = r"wkt|geom|geometry|wkt geom|geo|geojson"
_EARTH_ENGINE_SHAPES = ".geo"  # As GeoJSON, in degrees.
_ROWS_TO_SEARCH = 30  # A title and notes may stand above the header.
MISSING_CELLS = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "?")
_MOST_QUOTED_CHARACTERS = 80
# Plain digits or digits in threes, and perhaps an exponent.
_WHOLE_NUMBER = r"[-+]?([0-9]*|[0-9]{1,3}([.,][0-9]{3})+)([eE][-+]?[0-9]+)?"


def find_header(rows: Iterator[Row]) -> TableHeader | None:
    """Take rows until one names the coordinates. The rows that are left are the table's body."""
    headers = (_as_header(row.cells) for row in itertools.islice(rows, _ROWS_TO_SEARCH))
    return next(filter(None, headers), None)


def no_coordinates(name: str) -> LabelError:
    return LabelError(
        f"{name} has no row of column names with coordinates. "
        "Call them x and y, easting and northing, or lon and lat."
    )


def _as_header(titles: list[str]) -> TableHeader | None:
    plain_titles = [_plain_title(title) for title in titles]
    for x_title, y_title, crs in _COORDINATE_TITLES:
        x_column = _first_match(x_title, plain_titles)
        y_column = _first_match(y_title, plain_titles)
        if x_column is not None and y_column is not None:
            return TableHeader(titles, geometry_columns=(x_column, y_column), crs=crs)
    wkt_column = _first_match(_WKT_TITLE, plain_titles)
    if wkt_column is not None and len(titles) > 1:
        crs = "EPSG:4326" if titles[wkt_column] == _EARTH_ENGINE_SHAPES else None
        return TableHeader(titles, geometry_columns=(wkt_column,), crs=crs)
    return None


def _plain_title(title: str) -> str:
    """Drop letter case, units in brackets and punctuation: `UTM_X (m)` gives `utm x`."""
    without_units = re.sub(r"\(.*\)|\[.*\]", "", title.lower())
    return re.sub(r"[\s_.#-]+", " ", without_units).strip()


def _first_match(pattern: str, titles: Sequence[str]) -> int | None:
    matches = (index for index, title in enumerate(titles) if re.fullmatch(pattern, title))
    return next(matches, None)


def features_of_table(header: TableHeader, body: Iterable[Row], name: str) -> Features:
    """Return a feature for each row, but for empty rows and repeats of the header."""
    geometries = []
    records = []
    crs = header.crs
    for row in body:
        where = f"{name}, line {row.line}"
        cells = cells_under_titles(row.cells, header.titles, where)
        if any(cells) and cells != header.titles:
            position = [cells[index] for index in header.geometry_columns]
            geometries.append(_geometry(position, where))
            records.append(cells)
            if named := re.search(r'"name": ?"(EPSG:\d+)"', position[0]):
                crs = named[1]
    columns: dict[str, list[str | None]] = {}
    for index, title in enumerate(header.titles):
        if title in columns:
            raise LabelError(f"{name} has two columns called {title!r}. Rename one.")
        if title not in ("", _EARTH_ENGINE_SHAPES) and index not in header.geometry_columns:
            columns[title] = [cells[index] or None for cells in records]
    return Features(name, np.array(geometries, object), columns, crs)


def cells_under_titles(cells: list[str], titles: Sequence[str], where: str) -> list[str]:
    """Return one cell for each title. A row may stop short, or run on with empty cells."""
    width = len(titles)
    if any(cells[width:]):
        raise LabelError(
            f"{where}, has {len(cells)} values under {width} column names. "
            "Quote the values that hold the separator."
        )
    return cells[:width] + [""] * (width - len(cells))


def _geometry(cells: Sequence[str], where: str) -> shapely.Geometry | None:
    """Parse one cell of WKT or GeoJSON, or a cell each of x and y. A blank cell gives None."""
    if any(cell.lower() in MISSING_CELLS for cell in cells):
        return None
    try:
        if len(cells) == 1:
            parse = shapely.from_geojson if cells[0].startswith("{") else shapely.from_wkt
            return parse(cells[0])
        x, y = cells
        return shapely.Point(parse_number(x), parse_number(y))
    except (ValueError, shapely.errors.ShapelyError):
        quoted = " and ".join(map(repr, cells))[:_MOST_QUOTED_CHARACTERS]
        raise LabelError(
            f"{where}: {quoted} is not a position. "
            "Write coordinates as decimal numbers, or remove the row."
        ) from None


def parse_number(text: str) -> float:
    """Parse a number with a decimal point or comma, and perhaps marks between the thousands."""
    digits = re.sub(r"[\s'’°]", "", text).replace("−", "-")
    marks = re.findall(r"[.,]", digits)
    whole, fraction = digits, ""
    # The last mark is the decimal one, unless it repeats, as in 1.000.000.
    if marks and marks.count(marks[-1]) == 1:
        whole, _, decimals = digits.rpartition(marks[-1])
        fraction = "." + decimals
    if not re.fullmatch(_WHOLE_NUMBER, whole):
        raise ValueError(text)
    return float(re.sub(r"[.,]", "", whole) + fraction)
