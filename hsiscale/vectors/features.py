"""Points, lines and polygons with their attributes, whatever file they came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Style:
    """How a GIS shows the values of one field, each by its text."""

    field: str
    colours: Mapping[str, str]
    names: Mapping[str, str]


@dataclass(frozen=True)
class Features:
    """`geometries` holds Shapely objects, or None. `crs` is anything that pyproj understands."""

    name: str
    geometries: np.ndarray
    columns: Mapping[str, list[Any]]
    crs: str | None
    styles: list[Style] = field(default_factory=list)
