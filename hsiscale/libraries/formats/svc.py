"""The .sig files of Spectra Vista's spectrometers, whose detectors may overlap."""

import re

import numpy as np

from hsiscale.errors import LabelError
from hsiscale.libraries.formats.instruments import reading
from hsiscale.libraries.numbers import columns_after
from hsiscale.libraries.spectra import PERCENT, Spectra
from hsiscale.storage.paths import display_path

_HEADER = r"(?s:.*?)^data=[ \t]*"


def read_text(text: str, path: str) -> list[Spectra]:
    file = display_path(path)
    header = re.match(_HEADER, text, re.MULTILINE)
    columns = columns_after(header[0], text, file) if header else np.zeros((0, 0))
    if len(columns) != 4:
        raise LabelError(f"{file} needs four columns after `data=`. Copy it again.")
    wavelengths, _white_reference, _target, percent = columns
    return [reading(path, wavelengths, percent / PERCENT, is_reflectance=True)]
