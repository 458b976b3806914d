"""The text that ENVI exports from a plot: a line to name each column, and then the columns."""

import re

import numpy as np

from hsiscale.errors import LabelError
from hsiscale.libraries.numbers import are_band_numbers, columns_after
from hsiscale.libraries.spectra import NAME_FIELD, Spectra, in_nanometres, measured
from hsiscale.storage.paths import display_path

_TITLE = r"^\s*Column \d+:(?P<title>[^\r\n]*)\s*?[\r\n]+"
_LINE_STYLE = r"(~~\d+)?(##\d+,\d+,\d+)?$"


def read_text(text: str, path: str) -> list[Spectra]:
    file = display_path(path)
    titles = list(re.finditer(_TITLE, text, re.MULTILINE))
    columns = columns_after(text[: titles[-1].end()], text, file) if titles else np.zeros(0)
    if not len(columns) == len(titles) > 1:
        raise LabelError(f"{file} does not name each of its columns. Export it again.")
    names = [re.sub(_LINE_STYLE, "", title["title"].strip()) for title in titles[1:]]
    wavelengths = None if are_band_numbers(columns[0]) else in_nanometres(columns[0], None, file)
    return [Spectra(file, measured(columns[1:]), wavelengths, {NAME_FIELD: names})]
