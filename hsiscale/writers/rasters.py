"""Rasters that are written a window at a time."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from hsiscale.grid import Grid, Window
from hsiscale.legend import Legend


@dataclass(frozen=True)
class Raster:
    """What a file will hold. A raster of classes has a legend, and `sparse` says that much of it
    will never be written."""

    target: str
    grid: Grid
    dtype: np.dtype
    nodata: float | None
    variable: str
    band_names: tuple[str, ...]
    legend: Legend | None = None
    tags: Mapping[str, str] = field(default_factory=dict)
    sparse: bool = False


class Writer(Protocol):
    def write(self, window: Window, pixels: np.ndarray) -> None: ...
    def finish(self) -> None: ...
    def publish(self) -> None: ...
    def close(self) -> None: ...
