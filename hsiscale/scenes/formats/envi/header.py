"""ENVI's text header. GDAL's own parser drops every field after a long line."""

import re

from hsiscale.errors import SceneError
from hsiscale.storage.text import decode

# A comment may stand anywhere, even inside a list.
_COMMENT = re.compile(r"^[ \t]*;.*", re.MULTILINE)
_FIELD = re.compile(
    r"""
    ^[ \t]* (?P<key> [^=\n{}]+ )
    =[ \t]*
    (?:
        \n?[ \t]* \{ (?P<braced> [^}]* ) (?P<closing> \}? )  # This may span many lines.
        | (?P<plain> .* )
    )
    """,
    re.MULTILINE | re.VERBOSE,
)


def _without_comment(comment: re.Match[str]) -> str:
    """Return nothing, or the brace with which the line closes a description or a list."""
    line = comment[0].rstrip()
    return "}" if line.endswith("}") and "{" not in line else ""


class Header:
    """Fields by their names in lower case, with the braces taken off their values.

    `name` is what messages call the header.
    """

    def __init__(self, content: bytes, name: str) -> None:
        self.name = name
        self.fields: dict[str, str] = {}
        text = decode(content)
        text = re.sub(r"\r\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ")
        if not text.lstrip().upper().startswith("ENVI"):
            raise SceneError(f"{name} is not an ENVI header: it does not start with ENVI.")
        for field in _FIELD.finditer(_COMMENT.sub(_without_comment, text)):
            key = " ".join(field["key"].lower().split())
            if field["braced"] is None:
                self.fields[key] = field["plain"].strip()
            elif field["closing"]:
                self.fields[key] = field["braced"].strip()
            else:
                raise SceneError(f"{name} is truncated: `{key}` has no closing brace.")

    def get(self, key: str) -> str:
        """Return a field's text, which is empty if the field is missing."""
        return self.fields.get(key, "")

    def texts(self, key: str) -> list[str]:
        """Return the items of a list, which commas separate."""
        value = self.get(key).rstrip(", \n")
        return [" ".join(item.split()) for item in value.split(",")] if value else []

    def numbers(self, key: str) -> list[float]:
        """Return the numbers of a list, which commas or spaces separate."""
        try:
            return [float(item) for item in re.split(r"[,\s]+", self.get(key)) if item]
        except ValueError as error:
            raise SceneError(f"{self.name} has a bad `{key}` ({error}). Correct it.") from None

    def integer(self, key: str, default: int | None = None) -> int:
        """Return a whole number, 0 or more. Without a default, the field is required."""
        match self.numbers(key):
            case [] if default is not None:
                return default
            case [number] if number.is_integer() and number >= 0:
                return int(number)
        raise SceneError(f"{self.name} needs a whole number for `{key}`. Correct it.")
