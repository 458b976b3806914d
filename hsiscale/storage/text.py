"""Text in whatever encoding it was saved in."""

import codecs
import re
from collections.abc import Iterator, Sequence

from hsiscale.errors import warn

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 200
_DOS_END_OF_FILE = "\x1a"


def decode(content: bytes) -> tuple[str, bool]:
    """Return the text, and whether its encoding had to be guessed (as Windows-1252)."""
    try:
        return content.decode(_unicode_encoding(content)).rstrip(_DOS_END_OF_FILE), False
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace").rstrip(_DOS_END_OF_FILE), True


def lines_of(text: str) -> Iterator[str]:
    """Yield the lines, each ended by a line feed, with no second copy of what may be large."""
    for line in re.finditer(r"([^\r\n]*)(?:\r\n|\r|\n)|([^\r\n]+)", text):
        yield (line[1] or line[2] or "") + "\n"


def warn_of_guessed_encoding(name: str) -> None:
    warn(f"{name} is not UTF-8, and was read as Windows-1252. Check the class names.")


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


def _unicode_encoding(content: bytes) -> str:
    """Return the encoding that the content has, if it is Unicode at all."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # UTF-16 with no mark shows itself by the zero byte in each Latin letter.
    sample = content[:_SAMPLE_BYTES]
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if even_zeros + odd_zeros > len(sample) // 4:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return "utf-8-sig"


_FORMULA = r"'*\s*[-+=@]"


def guarded(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{text}" if re.match(_FORMULA, text) else text


def unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and re.match(_FORMULA, cell) else cell
