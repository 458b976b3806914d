"""Classes: their codes, names and colours."""

import colorsys
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hsiscale.errors import LabelError

MAX_CLASSES = 1000
MAX_CODE = 65534  # A map of uint16 must have a value left for nodata.

_PALETTE = (
    "#2f6fb3 #f08a24 #3a9c45 #d1353a #8e62b8 #86543f #e67fc0 #f2d431 #22b8c9 #a9d46a "
    "#1b3668 #7d7d7d #f7b9a1 #15573a #801942 #a8c8f0 #8f8c17 #cdb4e0 #303030 #b5f0dc"
)
# Beyond the palette, colours move on by irrational steps, which never return to an earlier one.
_HUE_STEP = 0.6180340
_LIGHTNESS_STEP = 0.4142136
_SATURATION_STEP = 0.7320508

_CHANNEL = r"([0-9]{1,3})\b"
_CHANNELS = rf"(?:rgba?\()?{_CHANNEL}[,; ]+{_CHANNEL}[,; ]+{_CHANNEL}"


class LegendEntry(NamedTuple):
    code: int
    name: str
    colour: str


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
        """Make a legend of these codes, in any order.

        A class with no name is called by its code, and one with no colour gets a new one.
        """
        ordered = tuple(sorted({int(code) for code in codes}))
        check_codes(ordered)
        names = names or {}
        colours = colours or {}
        taken = set(colours.values())
        spare = (colour for colour in _distinct_colours() if colour not in taken)
        return cls(
            codes=ordered,
            names=tuple(_printable(names.get(code) or str(code)) for code in ordered),
            colours=tuple(colours.get(code) or next(spare) for code in ordered),
        )

    @classmethod
    def from_json(cls, entries: Iterable[Mapping[str, Any]]) -> "Legend":
        """Make a legend from what `to_json` gave."""
        by_code = {int(entry["code"]): entry for entry in entries}
        names = {code: str(entry["name"]) for code, entry in by_code.items()}
        colours = {code: parse_colour(entry.get("color")) or "" for code, entry in by_code.items()}
        return cls.of(by_code, names, colours)

    def to_json(self) -> list[dict[str, Any]]:
        return [{"code": code, "name": name, "color": colour} for code, name, colour in self]

    def __iter__(self) -> Iterator[LegendEntry]:
        return map(LegendEntry._make, zip(self.codes, self.names, self.colours, strict=True))

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def names_by_code(self) -> dict[int, str]:
        return dict(zip(self.codes, self.names, strict=True))

    @property
    def colours_by_code(self) -> dict[int, str]:
        return dict(zip(self.codes, self.colours, strict=True))

    @property
    def named(self) -> bool:
        """Whether any class has a name other than its code."""
        return any(entry.name != str(entry.code) for entry in self)

    @property
    def dtype(self) -> np.dtype:
        """The smallest type for a map, which must hold every code and `nodata`."""
        largest_in_byte = 254 if 0 in self.codes else 255
        return np.dtype(np.uint8 if max(self.codes, default=0) <= largest_in_byte else np.uint16)

    @property
    def nodata(self) -> int:
        """A map's value for no class: 0, or the type's largest value if 0 is a class."""
        return int(np.iinfo(self.dtype).max) if 0 in self.codes else 0

    def with_codes(self, codes: Iterable[int]) -> "Legend":
        """Return a legend of just these codes, with the names and colours that this one knows."""
        return Legend.of(codes, self.names_by_code, self.colours_by_code)


def parse_legend(text: object) -> tuple[dict[int, str], dict[int, str]]:
    """Return the names and the colours in a legend's JSON, by code. Anything else has none."""
    if not isinstance(text, str | bytes | bytearray):
        return {}, {}
    try:
        legend = Legend.from_json(json.loads(text))
    except (AttributeError, KeyError, TypeError, ValueError, LabelError):
        return {}, {}
    return legend.names_by_code, legend.colours_by_code


def check_codes(codes: Sequence[float] | np.ndarray, name: str = "The legend") -> None:
    """Refuse distinct values that cannot be the classes of a map. `name` is what holds them."""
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
    """Return the red, green and blue of `#rrggbb`, each from 0 to 255."""
    return tuple(bytes.fromhex(colour.removeprefix("#")))


def hex_colour(channels: Iterable[int]) -> str:
    """Return red, green and blue as `#rrggbb`. An alpha after them is dropped."""
    return "#" + bytes(int(value) for value in itertools.islice(channels, 3)).hex()


def parse_colour(text: object) -> str | None:
    """Return `#rrggbb` for a colour written so, or as `#rgb` or `r,g,b`. Otherwise return None."""
    written = str(text).strip().lower()
    if match := re.fullmatch(r"#?(?P<rgb>[0-9a-f]{6})(?P<alpha>[0-9a-f]{2})?", written):
        return "#" + match["rgb"]
    if match := re.fullmatch(r"#(?P<rgb>[0-9a-f]{3})", written):
        return "#" + "".join(digit * 2 for digit in match["rgb"])
    if match := re.match(_CHANNELS, written):
        channels = [int(value) for value in match.groups()]
        if max(channels) <= 255:
            return hex_colour(channels)
    return None


def _printable(name: str) -> str:
    """Replace control characters with spaces: XML cannot hold them, and terminals obey them."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", name)


def _distinct_colours() -> Iterator[str]:
    """Yield the palette, and then further colours without end, none very dark, pale or grey."""
    yield from _PALETTE.split()
    for step in itertools.count():
        hue = (step * _HUE_STEP) % 1
        lightness = 0.3 + 0.45 * ((step * _LIGHTNESS_STEP) % 1)
        saturation = 0.95 - 0.5 * ((step * _SATURATION_STEP) % 1)
        channels = colorsys.hls_to_rgb(hue, lightness, saturation)
        yield hex_colour(round(255 * value) for value in channels)
