"""Classes: their codes, names and colours."""

import colorsys
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hsiscale.errors import LabelError

MAX_CLASSES = 1000
MAX_CODE = 65534

_PALETTE = (
    "#2f6fb3 #f08a24 #3a9c45 #d1353a #8e62b8 #86543f #e67fc0 #f2d431 #22b8c9 #a9d46a "
    "#1b3668 #7d7d7d #f7b9a1 #15573a #801942 #a8c8f0 #8f8c17 #cdb4e0 #303030 #b5f0dc"
)


@dataclass(frozen=True)
class Legend:
    """Classes in the order of their codes. Colours are `#rrggbb`."""

    codes: tuple[int, ...]
    names: tuple[str, ...]
    colours: tuple[str, ...]

    @classmethod
    def of(
        cls,
        codes: Iterable[int],
        names: Mapping[int, str] | None = None,
        colours: Mapping[int, str] | None = None,
    ) -> "Legend":
        """A class with no name is called by its code, and one with no colour gets a new one."""
        ordered = tuple(sorted({int(code) for code in codes}))
        check_codes(ordered)
        names, colours = names or {}, colours or {}
        taken = set(colours.values())
        spare = (colour for colour in _distinct_colours() if colour not in taken)
        return cls(
            ordered,
            tuple(_printable(names.get(code) or str(code)) for code in ordered),
            tuple(colours.get(code) or next(spare) for code in ordered),
        )

    @classmethod
    def from_json(cls, entries: Iterable[Mapping[str, Any]]) -> "Legend":
        by_code = {int(entry["code"]): entry for entry in entries}
        names = {code: str(entry["name"]) for code, entry in by_code.items()}
        colours = {code: parse_colour(entry.get("color")) or "" for code, entry in by_code.items()}
        return cls.of(by_code, names, colours)

    def to_json(self) -> list[dict[str, Any]]:
        return [{"code": code, "name": name, "color": colour} for code, name, colour in self]

    def __iter__(self) -> Iterator[tuple[int, str, str]]:
        return zip(self.codes, self.names, self.colours, strict=True)

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def named(self) -> bool:
        return any(name != str(code) for code, name, _ in self)

    @property
    def dtype(self) -> np.dtype:
        largest = 254 if 0 in self.codes else 255
        return np.dtype(np.uint8 if max(self.codes, default=0) <= largest else np.uint16)

    @property
    def nodata(self) -> int:
        return int(np.iinfo(self.dtype).max) if 0 in self.codes else 0

    def with_codes(self, codes: Iterable[int]) -> "Legend":
        """A legend of just these codes, with the names and colours that this one knows."""
        names, colours = (dict(zip(self.codes, v, strict=True)) for v in (self.names, self.colours))
        return Legend.of(codes, names, colours)


def parse_legend(text: Any) -> tuple[dict[int, str], dict[int, str]]:
    """The names and colours in a legend's JSON. Anything else has none."""
    try:
        legend = Legend.from_json(json.loads(text))
    except (AttributeError, KeyError, TypeError, ValueError, LabelError):
        return {}, {}
    return {c: name for c, name, _ in legend}, {c: colour for c, _, colour in legend}


def check_codes(codes: Any, name: str = "The legend") -> None:
    """Refuse distinct values that cannot be the classes of a map."""
    values = np.asarray(codes, float)
    if len(values) > MAX_CLASSES:
        raise LabelError(
            f"{name} has more than {MAX_CLASSES:,} classes, the limit. "
            "Check that --field or the raster holds classes, not measurements or ids."
        )
    wrong = values[(values < 0) | (values > MAX_CODE) | (values != np.round(values))]
    if len(wrong):
        raise LabelError(
            f"{name} holds {wrong[0]:g}, and class codes are whole numbers from 0 to {MAX_CODE}. "
            "Recode the classes, or declare that value as nodata."
        )


def rgb(colour: str) -> tuple[int, ...]:
    return tuple(bytes.fromhex(colour[1:]))


def hex_colour(channels: Iterable[int]) -> str:
    return "#" + bytes(int(value) for value in itertools.islice(channels, 3)).hex()


def parse_colour(text: object) -> str | None:
    """A colour written as `#rrggbb`, `#rgb` or `r,g,b`; anything else gives None."""
    spelt = str(text).strip().lower()
    if match := re.fullmatch(r"#?([0-9a-f]{6})(?:[0-9a-f]{2})?", spelt):
        return "#" + match[1]
    if re.fullmatch(r"#[0-9a-f]{3}", spelt):
        return "#" + "".join(digit * 2 for digit in spelt[1:])
    match = re.match(r"(?:rgba?\()?" + r"[,; ]+".join([r"([0-9]{1,3})\b"] * 3), spelt)
    channels = [int(value) for value in match.groups()] if match else [256]
    return hex_colour(channels) if max(channels) < 256 else None


def _printable(name: str) -> str:
    """XML cannot hold control characters, and terminals obey them."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", name)


def _distinct_colours() -> Iterator[str]:
    yield from _PALETTE.split()
    for step in itertools.count():
        # Irrational steps never return to an earlier colour.
        hue, light, strength = (step * turn % 1 for turn in (0.6180340, 0.4142136, 0.7320508))
        channels = colorsys.hls_to_rgb(hue, 0.3 + 0.45 * light, 0.95 - 0.5 * strength)
        yield hex_colour(round(255 * value) for value in channels)
