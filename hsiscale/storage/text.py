"""Text in whatever encoding it was saved in."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(content: bytes) -> tuple[str, bool]:
    """The text, and whether its encoding had to be guessed (as Windows-1252)."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    even, odd = content[:200:2].count(0), content[1:200:2].count(0)
    if encoding == "utf-8-sig" and even + odd > len(content[:200]) // 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return content.decode(encoding).rstrip("\x1a"), False
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace").rstrip("\x1a"), True
