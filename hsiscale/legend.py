"""Classes: their codes, names and colours."""

import colorsys
import itertools
import json
import operator
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hsiscale.errors import LabelError, listed, warn
from hsiscale.landcover import expected_shades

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

# A class whose name we do not know should not pass for water, forest or a town.
_MISLEADING = "#2f6fb3 #3a9c45 #d1353a #22b8c9 #1b3668 #7d7d7d #15573a #a8c8f0"
_LEAST_DIFFERENCE = 75  # For two classes to be told apart at a glance.

_CHANNEL = r"([0-9]{1,3})\b"
_CHANNELS = rf"(?:rgba?\()?{_CHANNEL}[,; ]+{_CHANNEL}[,; ]+{_CHANNEL}"


# A class as a file gives it: a number or text. None means no class.
ClassValue = int | float | str | None


class LegendEntry(NamedTuple):
    code: int
    name: str
    colour: str


@dataclass(frozen=True)
class Legend:
    """Classes in the order of their codes. Colours are `#rrggbb`.

    Attributes:
        numbered: Whether the codes are the user's. Otherwise the classes came as text.
        uncoloured: The classes that came with no colour, and so may get another in a `join`.
    """

    codes: tuple[int, ...]
    names: tuple[str, ...]
    colours: tuple[str, ...]
    numbered: bool = field(default=True, repr=False, compare=False)
    uncoloured: frozenset[int] = field(default=frozenset(), repr=False, compare=False)

    @classmethod
    def of(
        cls,
        codes: Iterable[int],
        names: Mapping[int, str] | None = None,
        colours: Mapping[int, str] | None = None,
        numbered: bool = True,
    ) -> "Legend":
        """Make a legend of these codes, in any order.

        A class with no name is called by its code, and one with no colour gets one that suits
        its name, or else any that is unlike the others.
        """
        ordered = tuple(sorted({int(code) for code in codes}))
        check_codes(ordered)
        names = names or {}
        given = {code: colour for code, colour in (colours or {}).items() if colour}
        uncoloured = {code: names.get(code) or "" for code in ordered if code not in given}
        in_use = [given[code] for code in ordered if code in given]
        expected = _expected_colours(uncoloured, in_use)
        chosen = given | expected
        spare = _spare_colours([*in_use, *expected.values()], beside_land_cover=bool(expected))
        return cls(
            codes=ordered,
            names=tuple(_printable(names.get(code) or str(code)) for code in ordered),
            colours=tuple(chosen.get(code) or next(spare) for code in ordered),
            numbered=numbered,
            uncoloured=frozenset(uncoloured),
        )

    @classmethod
    def of_values(
        cls,
        values: Sequence[ClassValue],
        title: str,
        names: Mapping[Any, str] | None = None,
        colours: Mapping[Any, str] | None = None,
        in_order: bool = False,
    ) -> tuple["Legend", np.ndarray]:
        """Return the legend of the classes in the file with this title, and each value's code.

        Whole numbers keep their codes. Texts count from 1, sorted or else `in_order` of appearance,
        and those that differ only in letter case are one class, under its commonest spelling.
        """
        counts = Counter(value for value in values if value is not None)
        numbers = [value for value in counts if not isinstance(value, str)]
        check_codes([min(n, MAX_CODE) if isinstance(n, int) else n for n in numbers], title)
        numbered = len(numbers) == len(counts) and max(numbers, default=0) <= MAX_CODE
        code_of: dict[ClassValue, int] = {number: int(number) for number in numbers}
        if not numbered:
            rarest_first = [str(value) for value, _ in reversed(counts.most_common())]
            spelling = {text.casefold(): text for text in rarest_first}
            texts = {value: spelling[str(value).casefold()] for value in counts}
            respelt = [f"{value} as {text}" for value, text in texts.items() if str(value) != text]
            if respelt:
                warn(f"{title}: letter case does not count, so it took {listed(respelt)}.")
            distinct = list(dict.fromkeys(texts.values() if in_order else sorted(texts.values())))
            check_codes(range(len(distinct)), title)
            names = dict(enumerate(distinct, 1))
            code_of = {value: distinct.index(text) + 1 for value, text in texts.items()}
        by_code = {code_of[value]: c for value, c in (colours or {}).items() if value in code_of}
        codes = np.array([code_of.get(value, 0) for value in values], np.uint16)
        return cls.of(code_of.values(), names, by_code, numbered), codes

    @classmethod
    def join(
        cls, legends: Sequence["Legend"], in_order: bool = False
    ) -> tuple["Legend", list[dict[int, int]]]:
        """Return one legend of all the classes, and each legend's new codes by its old ones.

        A name says what a class is, in any letter case, and failing a name its number does. A
        class keeps the first code and the first colour that it had, unless another has that.
        Texts take the codes that are left, sorted or else `in_order` of appearance.
        """
        reserved = {code for legend in legends if legend.numbered for code in legend.codes}
        spare = (code for code in itertools.count(1) if code not in reserved)
        entries = [(n, entry) for n, legend in enumerate(legends) for entry in legend]
        texts = [(n, entry) for n, entry in entries if not legends[n].numbered]
        if not in_order:
            spellings = {entry.name.casefold(): entry.name for _, entry in reversed(texts)}
            texts.sort(key=lambda pair: spellings[pair[1].name.casefold()])
        names: dict[int, str] = {}
        colours: dict[int, str] = {}
        code_of_name: dict[str, int] = {}
        new_codes: list[dict[int, int]] = [{} for _ in legends]
        for n, (code, name, colour) in [*(e for e in entries if legends[e[0]].numbered), *texts]:
            key, has_code = name.casefold(), legends[n].numbered
            holder = names.get(code, str(code))
            taken = new_codes[n].values()  # By the earlier classes of the same legend.
            if has_code and key in (str(code), holder.casefold()):
                new = code
            elif key in code_of_name and not (has_code and code_of_name[key] in taken):
                new = code_of_name[key]  # Within one legend, two codes may share a name.
            elif has_code and holder == str(code):
                new = code
            else:
                new = int(key) if key.isdecimal() and int(key) in reserved else next(spare)
            if names.get(new, str(new)) == str(new):
                names[new] = name
            is_free = all(c != colour or held in taken for held, c in colours.items())
            if is_free and code not in legends[n].uncoloured:
                colours.setdefault(new, colour)
            new_codes[n][code] = new
            code_of_name.setdefault(key, new)
        numbered = all(legend.numbered for legend in legends)
        return cls.of(names, names, colours, numbered), new_codes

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
        return Legend.of(codes, self.names_by_code, self.colours_by_code, self.numbered)


def parse_legend(text: object) -> tuple[dict[int, str], dict[int, str]]:
    """Return the names and the colours in a legend's JSON, by code. Anything else has none."""
    if not isinstance(text, str | bytes | bytearray):
        return {}, {}
    try:
        legend = Legend.from_json(json.loads(text))
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError, LabelError):
        return {}, {}
    return legend.names_by_code, legend.colours_by_code


def check_codes(codes: Sequence[float] | np.ndarray, name: str = "The legend") -> None:
    """Refuse distinct values that cannot be the classes of a map. `name` is what holds them."""
    values = np.asarray(codes, float)
    if len(values) > MAX_CLASSES:
        raise LabelError(
            f"{name} has more than {MAX_CLASSES:,} classes, the limit. "
            "Check that it holds classes, not measurements or ids."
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


def _expected_colours(names: Mapping[int, str], in_use: Sequence[str]) -> dict[int, str]:
    """Give each kind of land cover the first of its shades that is unlike every colour so far.

    The first class of each kind chooses before the second of any, so that a sixth crop cannot
    take the colour of the only bare soil.
    """
    shades = {code: expected_shades(name) for code, name in names.items()}
    seen = Counter[tuple[str, ...]]()
    turns = {}
    for code, choices in shades.items():
        turns[code] = seen[choices]
        seen[choices] += 1
    chosen: dict[int, str] = {}
    for code in sorted(turns, key=turns.__getitem__):
        for shade in shades[code]:
            if _stands_out(shade, [*in_use, *chosen.values()]):
                chosen[code] = shade
                break
    return chosen


def _spare_colours(in_use: Sequence[str], beside_land_cover: bool) -> Iterator[str]:
    """Yield colours that are not in use, without end. Those that stand out come first."""
    palette = [colour for colour in _PALETTE.split() if _stands_out(colour, in_use)]
    if beside_land_cover:
        palette.sort(key=lambda colour: colour in _MISLEADING.split())
    yield from palette
    yield from (colour for colour in _further_colours() if colour not in in_use)


def _stands_out(colour: str, others: Iterable[str]) -> bool:
    """Whether it is far from all the others, with each channel weighted as the eye does."""
    gaps = (map(operator.sub, rgb(colour), rgb(other)) for other in others)
    return all(3 * r**2 + 4 * g**2 + 2 * b**2 >= _LEAST_DIFFERENCE**2 for r, g, b in gaps)


def _further_colours() -> Iterator[str]:
    """Yield colours without end, none very dark, pale or grey."""
    for step in itertools.count():
        hue = (step * _HUE_STEP) % 1
        lightness = 0.3 + 0.45 * ((step * _LIGHTNESS_STEP) % 1)
        saturation = 0.95 - 0.5 * ((step * _SATURATION_STEP) % 1)
        channels = colorsys.hls_to_rgb(hue, lightness, saturation)
        yield hex_colour(round(255 * value) for value in channels)
