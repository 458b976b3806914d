"""One module for each format of library.

Each has `read_file(path)`, or `read_text(text, path)` if the format is known by its first lines.
Both return a list of `Spectra`, which is empty for a file that only goes with the spectra.
"""

import os
import re
from importlib import import_module

from hsiscale.libraries.spectra import Spectra
from hsiscale.storage.paths import display_path, open_binary, suffix
from hsiscale.storage.text import decode

_BY_SUFFIX = {
    ".sli": "envi",
    ".lib": "envi",
    ".esl": "envi",
    ".hdr": "envi",
    ".gpkg": "enmapbox",
    ".geojson": "enmapbox",
    ".json": "enmapbox",
    ".xlsx": "tables",
    ".ods": "tables",
    ".asd": "asd",
}
_BY_TEXT = {
    r"\A\s*ENVI ASCII Plot File": "envi_plot",
    r"\A\s*USGS Digital Spectral Library|\A\s*\S+ Record=\d+:": "usgs",
    r"^Number of X Values:|\AName:.*\s+Type:": "ecostress",
    r"Spectra Vista SIG Data": "svc",
    r"^Data:\s+(Chan\.#\s+)?Wvl": "spectral_evolution",
}
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".asc", ".sig", ".sed")
_NEVER_SCENES = (".sli", ".asd", ".sig", ".sed", ".csv", ".tsv", ".geojson", ".xlsx", ".ods")
_ASD_SIGNATURE = rb"ASD\0|as[2-9]"  # Its older programs number the files' suffixes.
_SCENES_AS_TEXT = rb"(?i)\s*(ncols|north:|group *=)"  # ASCII grids, and Landsat's MTL.
_HEAD_CHARACTERS = 8192
_MOST_HEAD_BYTES = 1 << 20


def is_library_file(path: str) -> bool:
    """Whether a file in a library's folder may hold spectra. A header only goes with them."""
    known = suffix(path) in (*_BY_SUFFIX, *_TEXT_SUFFIXES) and suffix(path) != ".hdr"
    return known or suffix(path)[1:].isdigit()


def holds_spectra(path: str) -> bool:
    """Whether a file is a library and no scene, as far as its name and its first bytes show."""
    if suffix(path) in _NEVER_SCENES:
        return True
    if not (os.path.isfile(path) and (is_library_file(path) or suffix(path) == ".hdr")):
        return False
    with open(path, "rb") as file:
        head = file.read(_MOST_HEAD_BYTES)
    if suffix(path) in (".gpkg", ".hdr", ".json"):
        return bool(re.search(rb'(?i)"y": ?\[|file type *= *envi spectral library', head))
    if suffix(path) not in _TEXT_SUFFIXES:
        return suffix(path) in _BY_SUFFIX or bool(re.match(_ASD_SIGNATURE, head))
    return not re.match(_SCENES_AS_TEXT, head)


def read_spectra(path: str) -> list[Spectra]:
    if module := _BY_SUFFIX.get(suffix(path)):
        return import_module(f"{__name__}.{module}").read_file(path)
    with open_binary(path) as file:
        content = file.read()
    if suffix(path) not in _TEXT_SUFFIXES and re.match(_ASD_SIGNATURE, content):
        return import_module(f"{__name__}.asd").read_file(path)
    text = decode(content, display_path(path) if suffix(path) in (".csv", ".tsv") else None)
    del content  # A table of many spectra is large.
    text = text if "\n" in text[:_HEAD_CHARACTERS] else re.sub(r"\r\n?", "\n", text)
    head = text[:_HEAD_CHARACTERS]
    found = (module for start, module in _BY_TEXT.items() if re.search(start, head, re.MULTILINE))
    module = next(found, "tables")
    return import_module(f"{__name__}.{module}").read_text(text, path)
