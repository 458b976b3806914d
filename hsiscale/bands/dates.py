"""Dates in the names of files and bands."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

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
