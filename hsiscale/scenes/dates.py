"""Which of a scene's bands belong to one date."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence

from hsiscale.bands import Band, split_source
from hsiscale.sensors import band_code

NO_DATE = -1  # For a band that the dates share, such as a height model.

_YEAR = r"(?:19[7-9]\d|20[0-4]\d)"
_MONTH = r"(?:0[1-9]|1[0-2])"
_MONTH_NAME = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?|spring|summer|autumn|fall|winter)"
)
# From the surest down. A day may be counted through its year.
_DATES = (
    rf"(?<!\d){_YEAR}(?:[-_.]?{_MONTH}[-_.]?[0-3]\d|(?:_?doy)?[0-3]\d\d(?=t|\W|_|$))(?!\d)",
    rf"(?<!\d){_YEAR}[-_.]{_MONTH}(?!\d)",
    rf"(?:{_YEAR}[-_. ]?)?(?<![a-z]){_MONTH_NAME}(?![a-z])(?:[-_. ]?{_YEAR})?",
    r"(?<![a-z])(?:date|day|doy|week|month)[-_ ]?\d+",
    rf"(?<![\d.]){_YEAR}(?![\d.]|\s*n[am])",
)


def date_in(name: str) -> str | None:
    """Return the date in the name of a file or a band, as text that only tells it from others."""
    for pattern in _DATES:
        if found := re.search(pattern, name.lower()):
            return re.sub(r"[-_. ]", "", found[0])
    return None


def dates_of(bands: Sequence[Band]) -> list[int]:
    """Return each band's date, counted from 0, or NO_DATE. A scene of one date has only that.

    Dates come from names. Failing that, the nth repeat of a wavelength or a name is the nth date.
    """
    stamps = [date_in(band.name or "") or date_in(_file(band)) for band in bands]
    for keys in (stamps, _repeats(bands)):
        numbers = {key: n for n, key in enumerate(dict.fromkeys(k for k in keys if k is not None))}
        if len(numbers) > 1 and 2 * keys.count(None) <= len(bands):
            return [NO_DATE if key is None else numbers[key] for key in keys]
    return [NO_DATE] * len(bands)


def date_count(dates: Sequence[int]) -> int:
    return max(max(dates) + 1, 1)


def _file(band: Band) -> str:
    return split_source(band.source or "")[0]


def _repeats(bands: Sequence[Band]) -> list[int | None]:
    """Return how often each band came before, for those that repeat as often as any does."""
    band_counts = Counter(map(_file, bands))

    def kind(band: Band) -> Hashable:
        file, place = split_source(band.source or "")
        if band.wavelength:
            return round(band.wavelength)
        if place:
            return place, band_counts[file]
        name = file.rpartition("/")[2] or band.name or ""
        return band_code(name) or name

    kinds = [kind(band) for band in bands]
    totals = Counter(kinds)
    most = max(totals.values()) if len(totals) > 1 else 0
    seen = Counter[Hashable]()
    repeats = []
    for each in kinds:
        repeats.append(seen[each] if totals[each] == most else None)
        seen[each] += 1
    return repeats
