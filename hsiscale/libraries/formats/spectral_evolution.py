"""The .sed files of Spectral Evolution's spectrometers, whose columns depend on the settings."""

import re

import numpy as np

from hsiscale.errors import LabelError
from hsiscale.libraries.formats.instruments import over_white, reading
from hsiscale.libraries.numbers import columns_after, fields_in, require_channels
from hsiscale.libraries.spectra import PERCENT, Spectra
from hsiscale.storage.paths import display_path

_HEADER = r"(?s:.*?)^Data:\s+(?P<titles>(?:Chan\.#\s+)?Wvl[^\r\n]*)"


def read_text(text: str, path: str) -> list[Spectra]:
    file = display_path(path)
    header = re.match(_HEADER, text, re.MULTILINE)
    assert header is not None, "The format was recognised by these lines."
    titles = [title.strip() for title in header["titles"].lower().strip().split("\t")]
    columns = columns_after(header[0], text, file)
    require_channels(fields_in(header[0], ":").get("Channels"), columns.shape[1], file)

    def titled(pattern: str) -> np.ndarray | None:
        pairs = zip(titles, columns, strict=False)
        return next((column for title, column in pairs if re.search(pattern, title)), None)

    percent, ratio = titled(r"(reflect|tgt\./ref).*%"), titled(r"^reflect")
    target, white = titled(r"\(target\)"), titled(r"\(ref\.?\)")
    if percent is not None:
        ratio = percent / PERCENT
    elif ratio is None and target is not None and white is not None:
        ratio = over_white(target, white)
    values = target if ratio is None else ratio
    if values is None or len(titles) != len(columns):
        raise LabelError(f"{file} has no column of reflectance or of the target. Export it again.")
    wavelengths = columns[1 if titles[0].startswith("chan") else 0]
    return [reading(path, wavelengths, values, is_reflectance=ratio is not None)]
