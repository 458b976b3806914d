"""Points, lines and polygons with their attributes, whatever file they came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np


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
        name: What messages call it.
        geometries: A Shapely object for each feature, or None.
        columns: Each feature's value, by the field's name.
        crs: Anything that pyproj understands.
        styles: The layer's styles, with the preferred one first.
        fids: OGR's id for each feature. Without them, features count from 1, as a table's rows do.
    """

    name: str
    geometries: np.ndarray
    columns: Mapping[str, Sequence[object]]
    crs: str | None
    styles: list[Style] = field(default_factory=list)
    fids: np.ndarray | None = None
