"""ENVI's text header. GDAL's own parser drops every field after a long line."""

import math
import re

from hsiscale.errors import SceneError
from hsiscale.storage.text import decode

_FIELD = re.compile(r"^[ \t]*([^;=\n{}][^=\n{}]*)=[ \t]*(?:\n?[ \t]*\{([^}]*)(\}?)|(.*))", re.M)


class Header:
    """Fields by their names in lower case, with the braces taken off their values."""

    def __init__(self, content: bytes, name: str) -> None:
        self.name, self.fields = name, dict[str, str]()
        text = re.sub(r"\r\n?", "\n", decode(content)[0]).replace("\xa0", " ")
        if not text.lstrip().upper().startswith("ENVI"):
            raise SceneError(f"{name} is not an ENVI header: it does not start with ENVI.")
        for match in _FIELD.finditer(text):
            key = " ".join(match[1].lower().split())
            if match[3] == "":
                raise SceneError(f"{name} is truncated: `{key}` has no closing brace.")
            self.fields[key] = (match[4] if match[2] is None else match[2]).strip()

    def get(self, key: str) -> str:
        return self.fields.get(key, "")

    def texts(self, key: str) -> list[str]:
        value = self.get(key).rstrip(", \n")
        return [" ".join(part.split()) for part in value.split(",")] if value else []

    def numbers(self, key: str) -> list[float]:
        try:
            return [float(part) for part in re.split(r"[,\s]+", self.get(key)) if part]
        except ValueError as error:
            raise SceneError(f"{self.name} has a bad `{key}` ({error}). Correct it.") from None

    def integer(self, key: str, default: int | None = None) -> int:
        values = self.numbers(key)
        if not values and default is not None:
            return default
        if len(values) != 1 or not math.isfinite(values[0]) or values[0] % 1 or values[0] < 0:
            raise SceneError(f"{self.name} needs a whole number for `{key}`. Correct it.")
        return int(values[0])
