"""Choosing among a file's layers by name or by pattern."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

from hsiscale.errors import LabelError, listed

_MOST_LISTED = 20


def matching_layers(layers: Sequence[str], wanted: str) -> list[str]:
    """Return the layer of this name, or else those that fit it as a pattern, in any letter case."""
    if wanted in layers:
        return [wanted]
    return [layer for layer in layers if fnmatchcase(layer.casefold(), wanted.casefold())]


def choose_layers(name: str, layers: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """Return the layers that the user named, in the file's order, or else the only one.

    A name that fits no layer is no error here, since it may be meant for another file.
    """
    if not layers:
        raise LabelError(f"{name} has no layer with geometry. Give points or polygons.")
    if len(layers) == 1:
        return list(layers)
    if not wanted:
        raise LabelError(
            f"{name} has {len(layers)} layers. Choose from {listed(layers, _MOST_LISTED)} with "
            '--layer, or take them all with --layer "*".'
        )
    chosen = {layer for pattern in wanted for layer in matching_layers(layers, pattern)}
    if not chosen:
        raise no_such_layer(name, layers, wanted[0])
    return [layer for layer in layers if layer in chosen]


def no_such_layer(name: str, layers: Sequence[str], wanted: str) -> LabelError:
    return LabelError(
        f"{name} has no layer {wanted!r}. Choose from {listed(layers, _MOST_LISTED)} with --layer."
    )
