"""Where the classes of a file's layers are: in a field, or in the layers' own names."""

import re
from collections.abc import Sequence
from dataclasses import replace

from hsiscale.errors import LabelError, listed, warn
from hsiscale.labels.fields import class_values, first_named_field, possible_class_fields
from hsiscale.labels.samples import how_drawn
from hsiscale.options import LabelOptions
from hsiscale.storage.paths import suffix
from hsiscale.vectors.features import Features
from hsiscale.vectors.layer_names import matching_layers

LAYER_FIELD = "layer"  # `--field layer` asks for the layers' names.
_CLASS_WORDS = r"class|klasse|label|cover|landuse|lulc|type|kind|categ|species|crop|code"
_PLACEMARK_FIELDS = ("name", "description")
_REPEAT_MARK = r" \(#[0-9]+\)$"  # OGR adds this to a KML folder with the name of an earlier one.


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

    fields = _class_fields(layers)
    if not fields:
        _check_unused_fields(layers, options)
        return [_named_by_layer(features) for features in layers]
    if len(fields) > 1 or len(layers) == 1 or options.field:
        return list(layers)
    [field] = fields
    if not re.search(_CLASS_WORDS, field.lower()):
        raise _layers_or_field(first.name, [field])
    return [replace(features, class_field=field) for features in layers]


def _is_one_of_a_set(layer: str, wanted: Sequence[str]) -> bool:
    """Whether the layer was chosen by a pattern, or along with others."""
    is_chosen = any(matching_layers([layer], pattern) for pattern in wanted)
    return is_chosen and [name.casefold() for name in wanted] != [layer.casefold()]


def _class_fields(layers: Sequence[Features]) -> list[str]:
    """Return the fields that are called like classes, or else those that act like them."""
    possible = _possible_fields(layers)
    if called := [field for field in possible if re.search(_CLASS_WORDS, field.lower())]:
        return called
    if len(layers) > 1 and suffix(layers[0].name) in (".kml", ".kmz"):
        possible = [field for field in possible if field.lower() not in _PLACEMARK_FIELDS]
    return [field for field in possible if _acts_like_classes(layers, field)]


def _possible_fields(layers: Sequence[Features]) -> list[str]:
    fields = (field for features in layers for field in possible_class_fields(features))
    return list(dict.fromkeys(fields))


def _acts_like_classes(layers: Sequence[Features], field: str) -> bool:
    """Whether the field varies within a layer and, given several, has values that recur."""
    columns = [class_values(features.columns.get(field, ())) for features in layers]
    varies = any(len(set(column) - {None}) > 1 for column in columns)
    values = [value for column in columns for value in column if value is not None]
    return varies and (len(layers) == 1 or len(set(values)) < len(values))


def _layers_or_field(name: str, fields: Sequence[str]) -> LabelError:
    return LabelError(
        f"The classes of {name} could be its layers, or be in {listed(fields)}. "
        f"Add --field {LAYER_FIELD}, or name the field with --field."
    )


def _check_unused_fields(layers: Sequence[Features], options: LabelOptions) -> None:
    unused = [field for field in _possible_fields(layers) if _acts_like_classes(layers, field)]
    if unused:
        raise _layers_or_field(layers[0].name, unused)
    if options.field:
        warn(f"{layers[0].name} has no field {listed(options.field)}, so each layer is a class.")


def _named_by_layer(features: Features) -> Features:
    name = re.sub(_REPEAT_MARK, "", features.layer or "")
    columns = {LAYER_FIELD: [name] * len(features.geometries)}
    return replace(features, columns=columns, class_field=LAYER_FIELD)
