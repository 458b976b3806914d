"""ENVI's regions of interest as text: comments that list the regions, then a row for each pixel."""

import re

import numpy as np

from hsiscale.errors import LabelError
from hsiscale.vectors.features import Features
from hsiscale.vectors.formats.envi_regions import Frame, Region, features_of_regions, pixel_centres
from hsiscale.vectors.tables import parse_number

_TITLE = r"(?:file |map )?\w+"  # Of a column, in lower case.
_COMMENT = r'(?im)^[ \t"]*;[ \t]*'
_SIZE = r"(?P<width>[0-9]+) *x *(?P<height>[0-9]+)"
_HEAD_CHARACTERS = 4096
_PADDING = ' \t",;'  # A spreadsheet adds quotes, and separators up to the widest row's end.


def has_regions(text: str) -> bool:
    head = text[:_HEAD_CHARACTERS].replace("\r", "\n")
    return re.search(_COMMENT + "ROI name:", head) is not None


def read_regions(text: str, name: str) -> Features:
    """Return a multipoint for each region. The rows are shared out by the regions' counts."""
    lines = text.splitlines()
    comments = "\n".join(line for line in lines if _is_comment(line))
    names = _entries(comments, "ROI name")
    colours: list[str | None] = [rgb.strip("{}") for rgb in _entries(comments, "ROI rgb value")]
    if len(colours) != len(names):
        colours = [None] * len(names)
    counts = [int(count) for count in _entries(comments, "ROI npts") if count.isdecimal()]
    pixels = _read_pixels(lines, name)
    if len(counts) != len(names) or sum(counts) != len(pixels):
        raise LabelError(
            f"{name} has {len(pixels):,} rows of pixels, but its `ROI npts` lines promise "
            f"{sum(counts):,} for {len(counts)} of its {len(names)} regions. Export them again."
        )
    shapes = map(pixel_centres, np.split(pixels, np.cumsum(counts)[:-1]))
    regions = [Region(n + 1, names[n], colours[n], shape) for n, shape in enumerate(shapes)]
    sizes = (re.fullmatch(_SIZE, entry) for entry in _entries(comments, "File Dimension"))
    return features_of_regions(regions, Frame.of_image(next(filter(None, sizes), None)), name)


def _is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith(";")


def _entries(comments: str, key: str) -> list[str]:
    return [value.strip(_PADDING) for value in re.findall(f"{_COMMENT}{key}:(.*)", comments)]


def _read_pixels(lines: list[str], name: str) -> np.ndarray:
    """Return each row's column and row in the image, counted from 0.

    ENVI Classic's `X` and `Y` count from 1, and later versions' `File X` and `File Y` from 0.
    """
    pixels = []
    x_column = None
    first_pixel = 1
    for number, line in enumerate(lines, 1):
        titles = re.findall(_TITLE, line[:80].lower())
        if ":" not in line and {"file x", "file y"} <= set(titles):
            x_column = titles.index("file x")
            first_pixel = 0
        elif ":" not in line and {"x", "y"} <= set(titles):
            x_column = titles.index("x")
        elif x_column is not None and line.strip(_PADDING) and not _is_comment(line):
            try:
                x, y = map(parse_number, _cells(line)[x_column : x_column + 2])
            except ValueError:
                raise LabelError(
                    f"{name}, line {number}, has no pixel's X and Y. Export the regions again."
                ) from None
            pixels.append((x, y))
    if x_column is None:
        raise LabelError(
            f"{name} holds ENVI regions without the columns X and Y. "
            "Export them again with their pixel locations."
        )
    return np.floor(np.array(pixels).reshape(-1, 2)) - first_pixel


def _cells(line: str) -> list[str]:
    """Split a row at spaces and semicolons, and at commas unless those are decimal ones."""
    row = line.strip(_PADDING).replace('"', "")
    cells = re.split(r",?[\s;]+", row)
    return cells if len(cells) > 1 else row.split(",")
