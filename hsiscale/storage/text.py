"""Text as people save it, and as spreadsheets must be given it."""

import re
from collections.abc import Iterator, Sequence

from hsiscale.errors import warn

_FORMULA = r"'*\s*[-+=@]"


def decode(content: bytes, name: str | None = None) -> str:
    """Return the text. If it is not Unicode, the user is told of a file that has a `name`."""
    import ftfy  # It is slow to load.

    text, encoding = ftfy.guess_bytes(content)
    if name and not encoding.startswith("utf"):
        encoding = encoding.removeprefix("sloppy-").title()
        warn(f"{name} is not UTF-8, and was read as {encoding}. Check the class names.")
    return text.removeprefix("\N{BYTE ORDER MARK}").rstrip("\N{SUBSTITUTE}")


def lines_of(text: str) -> Iterator[str]:
    """Yield the lines, each ended by a line feed, with no second copy of what may be large."""
    for line in re.finditer(r"([^\r\n]*)(?:\r\n|\r|\n)|([^\r\n]+)", text):
        yield (line[1] or line[2] or "") + "\n"


def mend_utf8(values: Sequence[object]) -> Sequence[object]:
    """Return the values with their texts decoded again, if all are UTF-8 misread as Latin-1.

    Real Latin-1 text with accents is hardly ever valid as UTF-8.
    """
    try:
        return [
            value.encode("latin-1").decode() if isinstance(value, str) else value
            for value in values
        ]
    except UnicodeError:
        return values


def guarded(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{text}" if re.match(_FORMULA, text) else text


def unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and re.match(_FORMULA, cell) else cell
