"""Which attribute holds the class, and what else the attributes say about each class."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from hsiscale.errors import LabelError, listed
from hsiscale.legend import parse_colour
from hsiscale.vectors.features import Features

Value = int | float | str | None
_COLOUR_FIELD = r"(class_?|fill_?)?colou?r|rgb|hex|fill"
_NAME_FIELD = r"name|label|class|cover|type|level|species"
_ROW_NUMBER = r"([a-z]+_|f|g|object|ogc_f)?id|index|no|nr|number|unnamed: 0"


def class_values(column: Sequence[Any]) -> list[Value]:
    """Trimmed text, or integers if each value spells one of its own. None means no class."""
    values = [_cleaned(value) for value in column]
    texts = {value for value in values if isinstance(value, str)}
    if all(re.fullmatch(r"[-+]?[0-9]{1,15}([.,]0+)?", text) for text in texts):
        numbers = {text: int(re.split("[.,]", text)[0]) for text in texts}
        if len(set(numbers.values())) == len(texts):
            return [numbers[value] if isinstance(value, str) else value for value in values]
    return values


def _cleaned(value: Any) -> Value:
    if isinstance(value, int | float):
        return None if not math.isfinite(value) else int(value) if value % 1 == 0 else value
    if value is None:
        return None
    text = (
        unicodedata.normalize("NFC", str(value)).replace("\xa0", " ").strip(" \t\r\n\ufeff\u200b")
    )
    return None if text in ("", "NULL", "NA", "N/A", "#N/A", "NaN") else text


def find_field(features: Features, wanted: str | None) -> str:
    names = list(features.columns)
    if wanted is not None:
        matches = [name for name in names if name.casefold() == wanted.strip().casefold()]
        if wanted in names or len(matches) == 1:
            return wanted if wanted in names else matches[0]
        raise LabelError(
            f"{features.name} has no field {wanted!r}. "
            f"Choose from {listed(names, 20) or 'none'} with --field."
        )
    if {"map_code", "reference"} <= set(names):  # From `hsiscale sample`.
        return "reference"
    columns = {name: class_values(features.columns[name]) for name in names}
    fits = [name for name in names if _could_be_class(name, columns[name])]
    varied = [name for name in fits if len(set(columns[name]) - {None}) > 1]
    fits = varied or fits
    fits = [name for name in fits if not _numbers_rows(name, columns[name])] or fits
    if len(fits) == 2:  # A code beside its name leaves nothing to choose.
        for code, name in (fits, fits[::-1]):
            if name_field(features, columns[code]) == name and _repeats(columns[code]):
                return code
    if len(fits) == 1:
        return fits[0]
    if not fits:
        raise LabelError(f"{features.name} has no field of classes. Add one: text or integers.")
    raise LabelError(
        f"{features.name} has {len(fits)} fields that could be the class ({listed(fits, 20)}). "
        "Choose one with --field."
    )


def _could_be_class(name: str, values: list[Value]) -> bool:
    decimal = re.compile(r"[-+]?[0-9]*[.,][0-9]+").fullmatch
    kinds = {float if decimal(str(value)) else type(value) for value in values if value is not None}
    return bool(kinds) and float not in kinds and not re.fullmatch(_COLOUR_FIELD, name.lower())


def _repeats(values: list[Value]) -> bool:
    present = [value for value in values if value is not None]
    return len(set(present)) < len(present)


def _numbers_rows(name: str, values: list[Value]) -> bool:
    return not _repeats(values) and re.fullmatch(_ROW_NUMBER, name.lower()) is not None


def name_field(features: Features, codes: list[Value]) -> str | None:
    """The one text field that pairs off with numeric classes."""
    if any(isinstance(code, str) for code in codes):
        return None
    fits = []
    for name, column in features.columns.items():
        texts = class_values(column)
        pairs = {pair for pair in zip(codes, texts, strict=True) if pair[0] is not None}
        one_to_one = len(pairs) == len(dict(pairs)) == len(set(dict(pairs).values()))
        if one_to_one and _could_be_class(name, texts) and all(type(t) is str for _, t in pairs):
            fits.append(name)
    return fits[0] if len(fits) == 1 else None


def appearance(
    features: Features, field: str, values: list[Value]
) -> tuple[dict[Value, str], dict[Value, str]]:
    """The names and colours that the file gives its classes, in its fields or its style."""
    names: dict[Value, str] = {}
    colours: dict[Value, str] = {}
    twin = name_field(features, values)
    if twin and not _repeats(values) and not re.search(_NAME_FIELD, twin.lower()):
        twin = None  # With one feature to a class, any field pairs off.
    if twin:
        names = dict(zip(values, map(str, class_values(features.columns[twin])), strict=True))
    for style in reversed(features.styles):
        if style.field in features.columns:  # It may style another field with the same classes.
            keys = [str(key) for key in class_values(features.columns[style.field])]
            pairs = set(zip(values, keys, strict=True))
            if len(pairs) == len(dict(pairs)) == len(set(keys)):
                colours |= {v: style.colours[key] for v, key in pairs if key in style.colours}
                if style.field == field and not twin:
                    names |= {v: style.names.get(k, "") for v, k in pairs if isinstance(v, int)}
    for name, column in features.columns.items():
        if re.fullmatch(_COLOUR_FIELD, name.lower()) and name != field:
            spelt = zip(values, map(parse_colour, column), strict=True)
            colours |= {value: colour for value, colour in spelt if colour}
    return names, colours
