"""Which of a scene's bands belong to one date."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from contextlib import suppress
from datetime import datetime

from hsiscale.bands import Band, source_file, split_source
from hsiscale.sensors import band_code

NO_DATE = -1  # For a band that the dates share, such as a height model.

_YEAR = r"(?:19[7-9]\d|20[0-4]\d)"
_MONTH = r"(?:0[1-9]|1[0-2])"
_MONTH_NAME = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?|spring|summer|autumn|fall|winter)"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAYS_IN_A_MONTH = 365 / 12
# From the surest down. A day may be counted through its year.
_DATES = (
    rf"(?<!\d){_YEAR}(?:[-_.]?{_MONTH}[-_.]?[0-3]\d|(?:_?doy)?[0-3]\d\d(?=t|\W|_|$))(?!\d)",
    rf"(?<!\d)[0-3]\d[-_.]?[0-3]\d[-_.]?{_YEAR}(?!\d)",
    rf"(?<!\d){_YEAR}[-_.]{_MONTH}(?!\d)",
    rf"(?:{_YEAR}[-_. ]?)?(?<![a-z]){_MONTH_NAME}(?![a-z])(?:[-_. ]?{_YEAR})?",
    r"(?<![a-z])(?:date|day|doy|week|month)[-_ ]?\d+",
    rf"(?<![\d.]){_YEAR}(?![\d.]|\s*n[am])",
)


def dates_in(names: Sequence[str]) -> list[str | None]:
    """Return the date in each name, as text that only tells it from the others.

    At least half of them must write it in the same way: `2000_10` may well be a band of 2000.
    """
    for pattern in _DATES:
        matches = [re.search(pattern, name.lower()) for name in names]
        if 2 * matches.count(None) <= len(names):
            return [re.sub(r"[-_. ]", "", found[0]) if found else None for found in matches]
    return [None] * len(names)


def day_in(name: str, by_month: bool = False) -> int | None:
    """Return the day of the year of a name's first date, or `by_month` the middle of its month."""
    name = name.lower()
    with suppress(ValueError):
        if found := re.search(_DATES[0], name):
            digits = re.sub(r"\D", "", found[0])
            day = datetime.strptime(digits, "%Y%m%d" if len(digits) == len("YYYYMMDD") else "%Y%j")
            return day.timetuple().tm_yday
        if by_month and (found := re.search(_DATES[2], name)):
            return round(_DAYS_IN_A_MONTH * (int(found[0][-2:]) - 0.5))
        if by_month and (found := re.search(rf"(?<![a-z]){_MONTH_NAME}(?![a-z])", name)):
            return round(_DAYS_IN_A_MONTH * (_MONTHS.index(found[0][:3]) + 0.5))
    return None


def dates_of(bands: Sequence[Band]) -> list[int]:
    """Return each band's date, counted from 0, or NO_DATE. A scene of one date has only that.

    Dates come from names. Failing that, the nth repeat of a wavelength or a name is the nth date.
    """
    in_names = dates_in([band.name or "" for band in bands])
    for keys in (in_names, dates_in([source_file(band) for band in bands]), _repeats(bands)):
        numbers = {key: n for n, key in enumerate(dict.fromkeys(k for k in keys if k is not None))}
        if len(numbers) > 1 and 2 * keys.count(None) <= len(bands):
            return [NO_DATE if key is None else numbers[key] for key in keys]
    return [NO_DATE] * len(bands)


def date_count(dates: Sequence[int]) -> int:
    return max(max(dates) + 1, 1)


def _repeats(bands: Sequence[Band]) -> list[int | None]:
    """Return how often each band came before, for those that repeat as often as any does."""
    band_counts = Counter(map(source_file, bands))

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
