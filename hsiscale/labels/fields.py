"""Which attribute or layer gives the class, and what else the attributes say about each class."""

import math
import re
import unicodedata
import zlib
from collections.abc import Sequence, Set
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from hsiscale.errors import LabelError, listed, warn
from hsiscale.labels.samples import REFERENCE_FIELD, how_drawn
from hsiscale.labels.table import NO_GROUP
from hsiscale.legend import ClassValue, parse_colour
from hsiscale.options import LabelOptions
from hsiscale.storage.paths import suffix
from hsiscale.vectors.features import Features, matching_layers
from hsiscale.vectors.tables import MISSING_CELLS, parse_number
from hsiscale.wording import quoted

# The names of fields, in lower case.
_COLOUR_FIELD = r"(class_?|fill_?)?colou?r|rgb|hex|fill"
_NAME_FIELD = r"name|label|class|cover|type|level|species"
_ROW_NUMBER_FIELD = r"([a-z]+_|f|g|object|ogc_f)?id|index|no|nr|number|unnamed: 0|system:index"
_ARCGIS_CODE, _ARCGIS_NAME = "classvalue", "classname"  # In its training samples.

# Their values.
_INTEGER = r"[-+]?[0-9]{1,15}([.,]0+)?"  # Such as 7, 7.0 or 7,00.
_DECIMAL = r"[-+]?[0-9]*[.,][0-9]+"
_THOUSANDS = r"[1-9][0-9]{0,2}[.,][0-9]{3}"
_DECIMAL_POINT = r"-?[0-9]+\.([0-9]{1,2}|[0-9]{4,})"  # Three decimals could be thousands.
_DECIMAL_COMMA = r"-?[0-9]+,([0-9]{1,2}|[0-9]{4,})"
_MISSING = ("", "NULL", "NA", "N/A", "#N/A", "NaN")
_NO_BREAK_SPACE = "\xa0"
_PADDING = " \t\r\n\ufeff\u200b"  # With the byte order mark and the space of no width.

_MOST_FIELDS_LISTED = 20
_LEAST_UNLIKELY_CLASSES = 20  # To have just one feature each.
LAYER_FIELD = "layer"  # `--field layer` asks for the layers' names.
_CLASS_WORDS = r"class|klasse|label|cover|landuse|lulc|type|kind|categ|species|crop|code"
_PLACEMARK_FIELDS = ("name", "description")
_REPEAT_MARK = r" \(#[0-9]+\)$"  # OGR adds this to a KML folder with the name of an earlier one.

_ByClass = dict[ClassValue, str]


def class_values(column: Sequence[object]) -> list[ClassValue]:
    """Return a field's values as classes: numbers, trimmed text, or None for no class.

    Texts become integers if they all spell one, and no two the same one, as "1" and "01" do.
    """
    values = [_class_value(value) for value in column]
    texts = {value for value in values if isinstance(value, str)}
    if not all(re.fullmatch(_INTEGER, text) for text in texts):
        return values
    integers = {text: int(re.sub(r"[.,]0+", "", text)) for text in texts}
    if len(set(integers.values())) < len(texts):
        return values
    return [integers[value] if isinstance(value, str) else value for value in values]


def _class_value(value: object) -> ClassValue:
    if value is None:
        return None
    if isinstance(value, int | float):
        if not math.isfinite(value):
            return None
        return int(value) if value % 1 == 0 else value
    text = unicodedata.normalize("NFC", str(value))
    text = text.replace(_NO_BREAK_SPACE, " ").strip(_PADDING)
    return None if text in _MISSING else text


def find_class_field(features: Features, wanted: Sequence[str]) -> str:
    """Return the first field that the user named, or else the only one that can hold classes."""
    if named := first_named_field(features, wanted):
        return named
    # Where the file itself says which field it is, the names were meant for the other files.
    if how_drawn(features):
        return REFERENCE_FIELD
    if features.class_field in features.columns:
        return str(features.class_field)
    if not wanted and (arcgis_code := _arcgis_code_field(features)):
        return arcgis_code
    if missing := wanted or ([features.class_field] if features.class_field else []):
        raise LabelError(
            f"{features.title} has no field {' or '.join(map(repr, missing))}. "
            f"Choose from {listed(features.columns, _MOST_FIELDS_LISTED) or 'none'} with --field, "
            "which can be repeated for files that differ."
        )
    candidates = _likeliest_class_fields(features)
    if not candidates:
        raise LabelError(
            f"{features.title} has no field of classes. Add one, of text or integers. "
            'If each layer or file is one class, add --layer "*".'
        )
    if len(candidates) == 1:
        _refuse_row_numbers(features, candidates[0])
        return candidates[0]
    if len(candidates) == 2:  # A code beside its name leaves nothing to choose.
        for code_field, name_field in (candidates, candidates[::-1]):
            codes = class_values(features.columns[code_field])
            if _field_naming(features, codes) == name_field and _has_repeats(codes):
                return code_field
    raise LabelError(
        f"{features.title} has {len(candidates)} fields that could be the class "
        f"({listed(candidates, _MOST_FIELDS_LISTED)}). Choose one with --field."
    )


def _arcgis_code_field(features: Features) -> str | None:
    has_names = first_named_field(features, [_ARCGIS_NAME])
    return first_named_field(features, [_ARCGIS_CODE]) if has_names else None


def _refuse_row_numbers(features: Features, field: str) -> None:
    """Stop if the field that was guessed seems to number the features, and not their classes."""
    values = [value for value in class_values(features.columns[field]) if value is not None]
    are_many = len(values) >= _LEAST_UNLIKELY_CLASSES and not _has_repeats(values)
    if len(values) > 1 and (are_many or _is_row_number(field, values)):
        raise LabelError(
            f"{features.title}: its field {field} may be no class, since no two features "
            'share a value. If each file or layer is one class, add --layer "*". '
            f"If the field is right, say so with --field {quoted(field)}."
        )


def first_named_field(features: Features, wanted: Sequence[str]) -> str | None:
    """Return the field for the first name that has one, exactly or but for letter case."""
    for name in wanted:
        if name in features.columns:
            return name
        alike = [field for field in features.columns if field.casefold() == name.strip().casefold()]
        if len(alike) == 1:
            return alike[0]
    return None


def numbers_in_field(features: Features, field: str, remedy: str) -> np.ndarray:
    """Return a field as float64, with NaN for blanks. A percent sign is passed over."""
    numbers = np.full(len(features.geometries), np.nan)
    may_be_thousands = np.zeros(len(numbers), bool)
    for index, cell in enumerate(map(_class_value, features.columns[field])):
        if not isinstance(cell, str):
            numbers[index] = cell
        elif cell.lower() not in MISSING_CELLS:
            may_be_thousands[index] = re.fullmatch(_THOUSANDS, cell) is not None
            try:
                numbers[index] = parse_number(cell.rstrip("%"))
            except ValueError:
                raise LabelError(
                    f"{features.title} has {cell!r} in {field}, which is no number. {remedy}"
                ) from None
    if may_be_thousands.any():
        _refuse_marks_between_thousands(features, field, numbers, may_be_thousands)
    return numbers


def _refuse_marks_between_thousands(
    features: Features, field: str, numbers: np.ndarray, in_doubt: np.ndarray
) -> None:
    """Stop if cells such as 1.234 stand among whole numbers, and seem to be whole too."""
    others = numbers[~in_doubt & ~np.isnan(numbers)]
    if (others % 1).any():
        return
    cell = str(features.columns[field][int(in_doubt.argmax())])
    others_are_larger = len(others) and np.median(others) > numbers[in_doubt].max()
    other_decimal = _DECIMAL_POINT if "," in cell else _DECIMAL_COMMA
    texts = (one for column in features.columns.values() for one in column if isinstance(one, str))
    if others_are_larger or any(re.fullmatch(other_decimal, text) for text in texts):
        raise LabelError(
            f"{features.title} has {cell} in {field}, where that mark seems to be no decimal one. "
            "Save it without marks between the thousands."
        )


def numeric_fields(features: Features) -> list[str]:
    """Return the fields that hold numbers, but for those that number the rows."""
    fields = []
    for field, column in features.columns.items():
        with suppress(LabelError):
            has_numbers = np.isfinite(numbers_in_field(features, field, "")).any()
            if has_numbers and not _is_row_number(field, class_values(column)):
                fields.append(field)
    return fields


def groups_apart(features: Features, options: LabelOptions) -> tuple[Features, np.ndarray | None]:
    """Return the features without the field of `--group`, and a number for each one's value.

    A value has the same number in every file, whatever its letter case.
    """
    field = first_named_field(features, [options.group] if options.group else [])
    if field is None:
        return features, None
    if field in (features.class_field, *(first_named_field(features, [f]) for f in options.field)):
        raise LabelError(
            f"{field} is what {features.title} labels, so it cannot be the group too. "
            "Give --group a field such as the plot or the day."
        )
    numbers = [
        NO_GROUP if value is None else zlib.crc32(str(value).casefold().encode())
        for value in class_values(features.columns[field])
    ]
    others = {name: column for name, column in features.columns.items() if name != field}
    return replace(features, columns=others), np.array(numbers, np.int64)


def possible_class_fields(features: Features) -> list[str]:
    """Return the fields that hold neither measurements, colours nor row numbers."""
    fields = _fields_like_classes(features)
    return [field for field, values in fields.items() if not _is_row_number(field, values)]


def _likeliest_class_fields(features: Features) -> list[str]:
    """Return the fields that can hold classes. Constants and row numbers are a last resort."""
    values = _fields_like_classes(features)
    fields = [field for field in values if len(set(values[field]) - {None}) > 1] or list(values)
    return [field for field in fields if not _is_row_number(field, values[field])] or fields


def _fields_like_classes(features: Features) -> dict[str, list[ClassValue]]:
    """Return the values of the fields that have any, and hold neither measurements nor colours."""
    fields = {}
    for field, column in features.columns.items():
        values = class_values(column)
        present = set(values) - {None}
        has_decimals = any(isinstance(v, float) or re.fullmatch(_DECIMAL, str(v)) for v in present)
        if present and not has_decimals and not re.fullmatch(_COLOUR_FIELD, field.lower()):
            fields[field] = values
    return fields


def _is_row_number(field: str, values: Sequence[ClassValue]) -> bool:
    return not _has_repeats(values) and re.fullmatch(_ROW_NUMBER_FIELD, field.lower()) is not None


def _has_repeats(values: Sequence[ClassValue]) -> bool:
    present = [value for value in values if value is not None]
    return len(set(present)) < len(present)


def _is_one_to_one(pairs: Set[tuple[ClassValue, ClassValue]]) -> bool:
    return len(pairs) == len({a for a, _ in pairs}) == len({b for _, b in pairs})


def _field_naming(features: Features, codes: Sequence[ClassValue]) -> str | None:
    """Return the field that gives each numeric class a text of its own, if just one does."""
    if any(isinstance(code, str) for code in codes):
        return None
    fields = []
    for field, texts in _fields_like_classes(features).items():
        pairs = {(code, text) for code, text in zip(codes, texts, strict=True) if code is not None}
        if all(isinstance(text, str) for _, text in pairs) and _is_one_to_one(pairs):
            fields.append(field)
    return fields[0] if len(fields) == 1 else None


def class_appearance(
    features: Features, class_field: str, values: Sequence[ClassValue]
) -> tuple[_ByClass, _ByClass]:
    """Return the names and colours that a file gives its classes. Fields overrule styles.

    A style of another field counts if that has the same classes.
    """
    names: _ByClass = {}
    colours: _ByClass = {}
    for style in reversed(features.styles):  # So that the first style has the last word.
        if style.field not in features.columns:
            continue
        categories = [str(value) for value in class_values(features.columns[style.field])]
        pairs = set(zip(values, categories, strict=True))
        if not _is_one_to_one(pairs):
            continue
        for value, category in pairs:
            if category in style.colours:
                colours[value] = style.colours[category]
            name = style.names.get(category, "")
            if style.field == class_field and isinstance(value, int) and name not in ("", category):
                names[value] = name
    colours |= _colours_in_fields(features, class_field, values)
    return _names_in_fields(features, values) or names, colours


def _names_in_fields(features: Features, values: Sequence[ClassValue]) -> _ByClass:
    code_field = _arcgis_code_field(features)
    if code_field and values == class_values(features.columns[code_field]):
        field = first_named_field(features, [_ARCGIS_NAME])
    else:
        field = _field_naming(features, values)
    # With one feature to a class any text pairs off with the codes, so the field's name must tell.
    if not field or not (_has_repeats(values) or re.search(_NAME_FIELD, field.lower())):
        return {}
    names = class_values(features.columns[field])
    return {value: str(name) for value, name in zip(values, names, strict=True) if name is not None}


def _colours_in_fields(
    features: Features, class_field: str, values: Sequence[ClassValue]
) -> _ByClass:
    colours = {}
    channels = [first_named_field(features, [channel]) for channel in ("red", "green", "blue")]
    if _arcgis_code_field(features) and all(channels):  # Elsewhere these may be measurements.
        columns = (class_values(features.columns[str(field)]) for field in channels)
        for value, *levels in zip(values, *columns, strict=True):
            if colour := parse_colour(",".join(map(str, levels))):
                colours[value] = colour
    for field, column in features.columns.items():
        if re.fullmatch(_COLOUR_FIELD, field.lower()) and field != class_field:
            for value, text in zip(values, column, strict=True):
                if colour := parse_colour(text):
                    colours[value] = colour
    return colours


def with_class_fields(layers: Sequence[Features], options: LabelOptions) -> list[Features]:
    """Return one file's layers, each with its `class_field` where that needs them all to tell.

    Layers that the user chose, and of which none has a class field, get their name as the class.
    """
    layers = [features for features in layers if len(features.geometries)] or layers[:1]
    first = layers[0]
    has_named_field = any(first_named_field(features, options.field) for features in layers)
    if first.layer is None or first.class_field or how_drawn(first) or has_named_field:
        return list(layers)
    if LAYER_FIELD in options.field:
        return [_named_by_layer(features) for features in layers]
    if not _is_one_of_a_set(first.layer, options.layer) and len(layers) == 1:
        return list(layers)

    possible = dict.fromkeys(field for each in layers for field in possible_class_fields(each))
    called_so = [field for field in possible if re.search(_CLASS_WORDS, field.lower())]
    acting_so = [field for field in possible if _acts_like_classes(layers, field)]
    are_folders = len(layers) > 1 and suffix(first.name) in (".kml", ".kmz")
    ignored = _PLACEMARK_FIELDS if are_folders else ()
    fields = called_so or [field for field in acting_so if field.lower() not in ignored]
    if not called_so and not acting_so:
        if options.field:
            warn(f"{first.name} has no field {listed(options.field)}, so each layer is a class.")
        return [_named_by_layer(features) for features in layers]
    if fields and (len(fields) > 1 or len(layers) == 1 or options.field):
        return list(layers)
    if not called_so:
        raise LabelError(
            f"The classes of {first.name} could be its layers, or be in "
            f"{listed(fields or acting_so)}. "
            f"Add --field {LAYER_FIELD}, or name the field with --field."
        )
    return [replace(features, class_field=called_so[0]) for features in layers]


def _is_one_of_a_set(layer: str, wanted: Sequence[str]) -> bool:
    """Whether the layer was chosen by a pattern, or along with others."""
    is_chosen = any(matching_layers([layer], pattern) for pattern in wanted)
    return is_chosen and [name.casefold() for name in wanted] != [layer.casefold()]


def _acts_like_classes(layers: Sequence[Features], field: str) -> bool:
    """Whether the field varies within a layer and, given several, has values that recur."""
    columns = [class_values(features.columns.get(field, ())) for features in layers]
    varies = any(len(set(column) - {None}) > 1 for column in columns)
    return varies and (len(layers) == 1 or _has_repeats(list(chain(*columns))))


def _named_by_layer(features: Features) -> Features:
    name = re.sub(_REPEAT_MARK, "", features.layer or "")
    columns = {LAYER_FIELD: [name] * len(features.geometries)}
    return replace(features, columns=columns, class_field=LAYER_FIELD)
