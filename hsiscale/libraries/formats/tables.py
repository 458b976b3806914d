"""Tables as text or in a workbook, with a spectrum in each row or in each column."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise

import numpy as np

from hsiscale.bands import (
    Band,
    to_nanometres,
    wavelength_in_name,
    wavelengths,
    with_named_wavelengths,
)
from hsiscale.errors import LabelError, warn
from hsiscale.libraries.numbers import are_band_numbers, number_in, numbers_in
from hsiscale.libraries.spectra import NAME_FIELD, Spectra, in_nanometres, measured
from hsiscale.storage.paths import display_path, stem_of
from hsiscale.storage.text import unguarded
from hsiscale.vectors.formats.delimited import rows_of
from hsiscale.vectors.tables import Row, cells_under_titles

_SEPARATORS = (";", "\t", "|", ",", " ")  # A comma comes late, since it may be a decimal one.
_HEAD_ROWS = 40
_LEAST_CHANNELS = 3
_LEAST_ORDER = 0.6  # The share of steps that go one way, less the share that go the other.
_POSSIBLE_NM = (150, 220_000)

# Titles, in lower case.
_CHANNEL = (
    r"(?:x|r|b|band|wl|w|wvl|(wave|refl)[a-z_]*|nm)?[ _.]?"
    r"(?P<number>\d[\d., ]*(e[-+]?\d+)?)_?(nm)?"
)
_WAVELENGTH = r"wave|wellenl|longueur|longitud de|lambda|λ|^(wl|wvl|nm|[uµμ]m)\b"
_BAND_NUMBER = r"(band|channel)s?([ _]?(no\.?|number|index))?"
_BAND_CODE = r"b(and)?[ _.]?\d+a?"
_NOT_BANDS = ("class", "code", "label", "id", "fid", "x", "y", "lon", "lat")
_WIDTH = r"fwhm.*"
_GOOD_BAND = r"bbl"
_NAME = r"(spectr\w+[ _])?names?|sample([ _]?(name|id))?|spectrum"
# A spreadsheet's last row.
_SUMMARY = r"(grand )?(total|sum)s?:?|std\.? ?dev\.?|standard deviation"


def read_file(path: str) -> list[Spectra]:
    from hsiscale.vectors.formats.workbooks import read_sheets  # OGR is slow to load.

    found = [_read_table(rows, path) for rows in read_sheets(path).values()]
    return [spectra for spectra in found if spectra] or _no_spectra(path)


def read_text(text: str, path: str) -> list[Spectra]:
    for separator in _SEPARATORS:
        own_text = text.replace("\t", " ") if separator == " " else text
        rows = rows_of(own_text, separator, display_path(path))
        if spectra := _read_table(rows, path):
            return [spectra]
    return _no_spectra(path)


def _no_spectra(path: str) -> list[Spectra]:
    raise LabelError(
        f"{display_path(path)} has no spectra in a form that is known. In a table, put the "
        "wavelengths or the bands' names in the row of titles, or wavelengths in the first column."
    )


def _read_table(all_rows: Iterator[Row], path: str) -> Spectra | None:
    """Read the table whichever way round its first rows show it to be, if they show any."""
    rows = (row for row in all_rows if any(row.cells))
    head = list(islice(rows, _HEAD_ROWS))
    titles_at = _row_of_wavelengths(head, path)
    start, wavelength_column = _start_of_wavelengths(head) or (None, 0)
    if titles_at is not None and start is not None:  # Numbered spectra can pass for wavelengths.
        titles = head[titles_at].cells
        is_called_so = wavelength_column in _columns_of_wavelengths(titles)
        channels = channel_columns(titles)
        is_longer = len(head) - start >= min(len(channels), _HEAD_ROWS)
        if is_called_so or titles_at >= start or (is_longer and wavelength_column not in channels):
            titles_at = None
    if titles_at is None and start is not None:
        spectra = _in_columns(head[:start], chain(head[start:], rows), wavelength_column, path)
    else:
        titles_at = _row_of_names(head) if titles_at is None else titles_at
        if titles_at is None or titles_at + 1 == len(head):
            return None
        spectra = _in_rows(head[titles_at], head[titles_at + 1 :], rows, path)
    _refuse_marks_between_thousands(spectra)
    return spectra if spectra.values.size else None


def _are_channels(numbers: Iterable[float | None], may_count: bool) -> bool:
    """Whether these could be wavelengths. They may turn back where two detectors overlap."""
    stated = np.array(list(numbers), float)
    if len(stated) < _LEAST_CHANNELS or not np.isfinite(stated).all():
        return False
    if are_band_numbers(stated):
        return may_count
    centres = np.array(to_nanometres(stated.tolist(), None))
    least, most = _POSSIBLE_NM
    in_order = abs(np.sign(np.diff(centres)).mean()) > _LEAST_ORDER
    return bool(in_order and centres.min() >= least and centres.max() <= most)


def _channel_in(title: str) -> float | None:
    match = re.fullmatch(_CHANNEL, unicodedata.normalize("NFKC", title).lower())
    return number_in(match["number"].strip()) if match else wavelength_in_name(title)


def channel_columns(titles: list[str]) -> dict[int, float]:
    """Return the wavelength or band number in each title that has one, if they form a spectrum."""
    found = {i: channel for i, title in enumerate(titles) if (channel := _channel_in(title))}
    if all(titles[index].lower().startswith("b") for index in found):
        as_bands = with_named_wavelengths(tuple(Band(name=f"{n:g}") for n in found.values()))
        if not (wavelengths(as_bands) or any(wavelength_in_name(titles[i]) for i in found)):
            return {}  # They are the bands' codes.
    return found if _are_channels(found.values(), may_count=False) else {}


def _row_of_wavelengths(head: list[Row], path: str) -> int | None:
    """Return the row whose titles are wavelengths.

    Under the bands' names, a rising spectrum looks the same. The cells beside the numbers decide:
    a row of wavelengths has a title there, or nothing, and a spectrum has its name.
    """
    found = next((i for i, row in enumerate(head) if channel_columns(row.cells)), None)
    if not found or (names_at := _row_of_names(head[: found + 1])) is None:
        return found
    titles, row = head[names_at], head[found]
    if len(titles.cells) != len(row.cells):
        return found
    bands = _named_columns(titles, row)
    beside = [cell.lower() for index, cell in enumerate(row.cells) if index not in bands]
    if not beside:
        raise LabelError(
            f"{display_path(path)}, line {row.line}, may be the bands' wavelengths or a spectrum. "
            'Add a first column, with "wavelength" or with each spectrum\'s name.'
        )
    is_titled = any(
        re.search(_WAVELENGTH, text) or re.fullmatch(_NAME, text) or text in _NOT_BANDS
        for text in beside
    )
    return found if is_titled or not any(beside) else None


def _row_of_names(head: list[Row]) -> int | None:
    """Return the row whose titles name the bands, such as B02 or nir, if any does."""
    return next((i for i, pair in enumerate(pairwise(head)) if _named_columns(*pair)), None)


def _named_columns(header: Row, first: Row) -> list[int]:
    """Return the columns of numbers: those with a band's code, or else all that have a title."""
    cells = zip(header.cells, first.cells, strict=False)
    numeric = [
        index
        for index, (title, cell) in enumerate(cells)
        if number_in(title) is None and number_in(cell) is not None
    ]
    coded = [index for index in numeric if re.fullmatch(_BAND_CODE, header.cells[index].lower())]
    named = [index for index in numeric if header.cells[index].lower() not in _NOT_BANDS]
    if all(header.cells[index].lower().startswith("band") for index in coded):
        named = coded or named
    return named if len(named) >= _LEAST_CHANNELS else []


def _columns_of_wavelengths(titles: list[str]) -> list[int]:
    """Return the columns that are called so. Under such as Wave_500 are the values at that one."""
    called_so = [i for i, title in enumerate(titles) if re.search(_WAVELENGTH, title.lower())]
    return sorted(set(called_so) - set(channel_columns(titles))) if called_so else []


def _start_of_wavelengths(head: list[Row]) -> tuple[int, int] | None:
    """Return the row and the column at which a column of wavelengths starts, if there is one."""
    for start, row in enumerate(head):
        full_rows = (above.cells for above in head[:start] if any(above.cells[1:]))
        titles = [title.lower() for title in next(full_rows, [])]
        column = next(iter(_columns_of_wavelengths(titles)), 0)
        if len(row.cells) > max(column, 1) and number_in(row.cells[column]) is not None:
            cells = [below.cells[column] for below in head[start:] if len(below.cells) > column]
            may_count = bool(titles and re.fullmatch(_BAND_NUMBER, titles[column]))
            numbers = [number for cell in cells if (number := number_in(cell)) is not None]
            if len(numbers) >= len(cells) - 1 and _are_channels(numbers, may_count):
                return start, column
    return None


def _in_rows(header: Row, first_rows: list[Row], further_rows: Iterable[Row], path: str) -> Spectra:
    file, titles = display_path(path), header.cells
    stated = channel_columns(titles)
    channels = list(stated) or _named_columns(header, first_rows[0])
    others = {title: i for i, title in enumerate(titles) if i not in channels and (title or not i)}
    values = []
    columns: dict[str, list[object]] = {title: [] for title in others}
    for row in chain(first_rows, further_rows):
        if row.cells == titles:
            continue
        if len(row.cells) <= max(channels):
            raise LabelError(f"{file}, line {row.line}, is cut short. Complete it, or remove it.")
        cells = cells_under_titles(row.cells, titles, f"{file}, line {row.line}")
        texts = [cells[index] for index in others.values() if number_in(cells[index]) is None]
        if len(texts) == 1 and re.fullmatch(_SUMMARY, texts[0].lower()):
            warn(f"{file}: left out line {row.line}, {texts[0]!r}, which is no spectrum.")
            continue
        values.append(measured(numbers_in([cells[i] for i in channels], file, row.line))[0])
        for title, index in others.items():
            columns[title].append(unguarded(cells[index]) or None)
    called_so = (title for title in columns if re.fullmatch(_NAME, title.lower()))
    textual = (t for t, column in columns.items() if any(number_in(str(v)) is None for v in column))
    name_title = next(chain(called_so, textual, columns), None)
    unnamed: list[object] = [stem_of(path)] * len(values)
    columns[NAME_FIELD] = unnamed if name_title is None else columns[name_title]
    centres = in_nanometres([*stated.values()], None, file) if stated else None
    names = () if stated else [titles[index] for index in channels]
    return Spectra(file, measured(values), centres, columns, channel_names=names)


def _in_columns(
    above: list[Row], body: Iterator[Row], wavelength_column: int, path: str
) -> Spectra:
    """The first full row `above` names the spectra, and any further ones are their fields."""
    file = display_path(path)
    above = [row for row in above if any(row.cells[1:])]
    first = next(body)
    numeric = [i for i, cell in enumerate(first.cells) if number_in(cell) is not None]
    order = sorted(numeric, key=lambda index: index != wavelength_column)
    width = len(order)
    lines = []
    for row in chain([first], body):
        if any(row.cells == header.cells for header in above):
            continue
        if len(row.cells) <= numeric[-1] or any(row.cells[len(first.cells) :]):
            raise LabelError(
                f"{file}, line {row.line}, has {len(row.cells)} values, where the lines above have "
                f"{len(first.cells)}. Complete it, or remove it."
            )
        lines.append(numbers_in([row.cells[i] for i in order], file, row.line))
    table = np.array(lines).T
    headers = []
    for row in above:
        cells = [row.cells[i] if i < len(row.cells) else "" for i in order]
        is_title = re.match(r"\D*$", cells[0]) and (not cells[0] or number_in(cells[0]) is None)
        if not is_title and all(re.match(r"[-+]?[\d.,]+$", cell) for cell in cells[1:]):
            raise LabelError(
                f"{file}, line {row.line}: {cells[0]!r} does not fit the wavelengths below it. "
                "Write them all as plain numbers, with no marks between the thousands."
            )
        headers += [cells] if 2 * sum(map(bool, cells)) >= width else []
    headers = headers or [[""] * width]
    titles = headers[0]

    def called(pattern: str) -> list[int]:
        return [i for i, title in enumerate(titles) if i and re.fullmatch(pattern, title.lower())]

    described = [0, *called(f"{_WIDTH}|{_GOOD_BAND}|{_BAND_NUMBER}")]
    described += [i for i in called("|unnamed: 0") if are_band_numbers(table[i])]  # Row numbers.
    if 2 * len(np.unique(table[0])) <= len(table[0]):
        raise LabelError(
            f"{file} lists each wavelength several times. Give each spectrum a row or a column."
        )
    kept = [i for i in range(width) if i not in described and not np.isnan(table[i]).all()]
    values = measured(table[kept])
    for index in called(_GOOD_BAND):
        values[:, table[index] == 0] = np.nan
    fields = (cells for cells in headers if not re.search(_WAVELENGTH, cells[0].lower()))
    columns = {row[0]: [row[i] or None for i in kept] for row in fields if re.search(r"\w", row[0])}
    is_one_reading = len(kept) == 1 and re.match(r"refl|value|y$|$", titles[kept[0]].lower())
    columns[NAME_FIELD] = [(not is_one_reading and titles[i]) or stem_of(path) for i in kept]
    if are_band_numbers(table[0]):
        return Spectra(file, values, None, columns)
    centres = in_nanometres(table[0], None, file)
    widths = next((table[i] * centres / table[0] for i in called(_WIDTH)), None)
    return Spectra(file, values, centres, columns, widths)


def _refuse_marks_between_thousands(spectra: Spectra) -> None:
    """Where 987 stands beside 1.234, that point or comma was no decimal one."""
    for numbers in (spectra.values[:_HEAD_ROWS], spectra.wavelengths):
        known = np.zeros(0) if numbers is None else numbers[numbers > 0]
        whole, others = known[known % 1 == 0], known[known % 1 != 0]
        if len(whole) and len(others) and 1 < others.min() <= others.max() < 20 < np.median(whole):
            raise LabelError(
                f"{spectra.file} has {others[0]:.3f} among whole numbers such as {whole.max():g}. "
                "Save it without marks between the thousands."
            )
