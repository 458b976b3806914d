"""The USGS library's text files. Version 7 keeps the wavelengths in files of their own."""

import re

import numpy as np

from hsiscale.errors import LabelError
from hsiscale.libraries.numbers import columns_after
from hsiscale.libraries.spectra import NAME_FIELD, Spectra, in_nanometres, measured
from hsiscale.storage.paths import beside, display_path, names_beside, open_binary
from hsiscale.storage.text import decode

_VERSION_6 = r"(?s:.*?)^-{20,}\s*?[\r\n]+(?P<title>[^\r\n]*)[\r\n]+[^\r\n]*[\r\n]+"
_VERSION_7 = r"\s*\S+ Record=\d+:(?P<title>[^\r\n]*)[\r\n]*"
_INSTRUMENT_AND_KIND = r"\s+\S+\s+(AREF|RREF|RTGC|TRAN)$"
_NO_SPECTRUM = r"wavelength|wavenumber|bandpass|resolution|errorbars|SRF\b"


def read_text(text: str, path: str) -> list[Spectra]:
    file = display_path(path)
    header = re.match(_VERSION_7, text) or re.match(_VERSION_6, text, re.MULTILINE)
    if header is None:
        raise LabelError(f"{file} lacks part of its header. Copy it again.")
    title = " ".join(header["title"].split())
    if re.match(_NO_SPECTRUM, title, re.IGNORECASE):
        return []
    columns = columns_after(header[0], text, file)
    stated, values = columns[:2] if len(columns) > 1 else (_wavelengths(path, columns[0]), *columns)
    names = {NAME_FIELD: [re.sub(_INSTRUMENT_AND_KIND, "", title)]}
    wavelengths = in_nanometres(stated[stated > 0], "um", file)
    return [Spectra(file, measured(values[stated > 0]), wavelengths, names, is_reflectance=True)]


def _wavelengths(path: str, values: np.ndarray) -> np.ndarray:
    """Find the list with as many channels, beside the spectrum or in the folder above it."""
    for place in (path, beside(path, "").rstrip("/\\")):
        for name in sorted(names_beside(place) or ()):
            if re.search(r"wavelength.*\.txt$", name, re.IGNORECASE):
                with open_binary(beside(place, name)) as file:
                    text = decode(file.read())
                if header := re.match(_VERSION_7, text):
                    wavelengths = columns_after(header[0], text, name)[0]
                    if len(wavelengths) == len(values):
                        return wavelengths
    raise LabelError(
        f"{display_path(path)} has no wavelengths. Put USGS's file of Wavelengths for its "
        f"{len(values):,} channels beside it, or in the folder above."
    )
