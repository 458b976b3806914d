"""A layer's shapes and attributes, and choosing layers by name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

import numpy as np

from hsiscale.errors import LabelError, listed

_MOST_LISTED = 20


@dataclass(frozen=True)
class Style:
    """How a GIS shows one field: a colour and a name for each of its values, as text."""

    field: str
    colours: Mapping[str, str]
    names: Mapping[str, str]


@dataclass(frozen=True)
class Features:
    """One layer of a vector file.

    Attributes:
        name: What messages call the file.
        geometries: A Shapely object for each feature, or None.
        columns: Each feature's value, by the field's name.
        crs: Anything that pyproj understands.
        styles: The layer's styles, with the preferred one first.
        fids: OGR's id for each feature. Without them, features count from 1, as a table's rows do.
        layer: The layer's name, in a format that has layers.
        file_layers: The names of all the file's layers.
        class_field: The field of classes, in a format that says which it is.
        in_pixels: Whether x is a column and y a row of the image on which they were drawn.
        image_shape: That image's height and width, if the file gives them.
        crs_is_default: Whether `crs` is one that programs write when they know of none.
    """

    name: str
    geometries: np.ndarray
    columns: Mapping[str, Sequence[object]]
    crs: str | None
    styles: list[Style] = field(default_factory=list)
    fids: np.ndarray | None = None
    layer: str | None = None
    file_layers: tuple[str, ...] = ()
    class_field: str | None = None
    in_pixels: bool = False
    image_shape: tuple[int, int] | None = None
    crs_is_default: bool = False

    @property
    def title(self) -> str:
        """What messages call the layer."""
        return f"{self.name} (layer {self.layer})" if len(self.file_layers) > 1 else self.name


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
