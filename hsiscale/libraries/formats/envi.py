"""ENVI's spectral libraries, with the table of classes that lies beside them."""

import os
from collections import Counter, defaultdict, deque
from collections.abc import Sequence

import numpy as np

from hsiscale.errors import LabelError
from hsiscale.grid import Window
from hsiscale.libraries.spectra import NAME_FIELD, Spectra, measured
from hsiscale.scenes.formats.envi.files import header_beside, read_header_bytes
from hsiscale.scenes.formats.envi.header import Header
from hsiscale.scenes.formats.envi.metadata import read_bands
from hsiscale.scenes.formats.envi_image import raw_reader
from hsiscale.storage.paths import display_path, find_beside, open_binary, stem_of, suffix
from hsiscale.storage.text import decode
from hsiscale.storage.versions import fingerprint_files
from hsiscale.vectors.formats.delimited import SEPARATORS, rows_of

_DATA_SUFFIXES = (".sli", ".lib", ".esl")


def read_file(path: str) -> list[Spectra]:
    data_path, header_path, table = _files(path)
    name = display_path(path)
    if data_path is None or header_path is None:
        raise LabelError(f"{name} needs both its .sli and its .hdr file. Put them side by side.")
    header = Header(read_header_bytes(header_path), display_path(header_path))
    if header.integer("bands") != 1:
        raise LabelError(f"{name} is an image, not a spectral library. Give it as the scene.")
    reader = raw_reader(header, data_path, fingerprint_files(header_path, data_path))
    reader.check_length()
    _, count, channels = reader.shape
    [stored] = reader(Window(0, count, 0, channels), [0])
    if len(header.texts("band names")) != channels:  # It may name the file's one band.
        header.fields.pop("band names", None)
    bands = read_bands(header, channels)
    values = measured(stored)
    values[np.isin(stored, header.numbers("data ignore value"))] = np.nan
    values[:, [not band.good for band in bands]] = np.nan
    values *= bands[0].scale

    names = header.texts("spectra names") or [f"Spectrum {n + 1}" for n in range(count)]
    if len(names) != count:
        raise LabelError(
            f"{header.name} has {len(names):,} `spectra names` for {count:,} spectra. "
            "Take any commas out of the names."
        )
    columns = (_attributes(table, names) if table else {}) | {NAME_FIELD: names}
    stated = np.array([(band.wavelength, band.fwhm) for band in bands], float).T
    centres, widths = (None if np.isnan(numbers).any() else numbers for numbers in stated)
    called = [band.name for band in bands if band.name and centres is None]
    is_scaled = bands[0].scale != 1
    return [Spectra(name, values, centres, columns, widths, is_scaled, channel_names=called)]


def side_files(path: str) -> list[str]:
    """Return all the files of an ENVI library, or none for a file of another format."""
    if suffix(path) not in (*_DATA_SUFFIXES, ".hdr"):
        return []
    return list(filter(None, _files(path)))


def _files(path: str) -> tuple[str | None, str | None, str | None]:
    """Return the paths of the data, the header and the table, given either of the first two."""
    stem = stem_of(path)
    stem = os.path.splitext(stem)[0] if suffix(stem) in _DATA_SUFFIXES else stem
    table = find_beside(path, (stem + end for end in (".csv", ".CSV", ".sli.csv")))
    if suffix(path) != ".hdr":
        return path, header_beside(path), table
    return find_beside(path, (stem + end for end in (*_DATA_SUFFIXES, ".SLI", ""))), path, table


def _attributes(path: str, names: Sequence[str]) -> dict[str, Sequence[object]]:
    """Return the table's columns in the order of the spectra, which it lists by their names."""
    with open_binary(path) as file:
        text = decode(file.read())
    best: list[list[str]] = []
    best_column = most_found = 0
    wanted = {_plain(name) for name in names}
    for separator in SEPARATORS[:-1]:
        rows = [row.cells for row in rows_of(text, separator, display_path(path))]
        rows = [cells for cells in rows if sum(map(bool, cells)) > 1]
        found = Counter(i for row in rows for i, cell in enumerate(row) if _plain(cell) in wanted)
        for column, count in found.most_common(1):
            if count > most_found:
                best, best_column, most_found = rows, column, count
    if not best:
        raise LabelError(
            f"{display_path(path)} names none of the library's spectra. Give it a column with the "
            "`spectra names` of the header, or move it away."
        )
    first = next(i for i, row in enumerate(best) if _plain(_cell(row, best_column)) in wanted)
    titles = best[first - 1] if first else []
    by_name = defaultdict[str, deque[list[str]]](deque)  # Spectra of one name take them in turn.
    for row in best[first:]:
        by_name[_plain(_cell(row, best_column))].append(row)
    queues = [by_name[_plain(name)] for name in names]
    records = [queue.popleft() if len(queue) > 1 else next(iter(queue), []) for queue in queues]
    return {
        title: [_cell(record, index) or None for record in records]
        for index, title in enumerate(titles)
        if title and index != best_column
    }


def _cell(row: list[str], index: int) -> str:
    return row[index] if index < len(row) else ""


def _plain(name: str) -> str:
    return " ".join(name.casefold().split())
