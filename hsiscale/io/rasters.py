"""Rasters that are written a window at a time."""

import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np

from hsiscale.grid import Grid, Window
from hsiscale.io.paths import suffix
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


@contextmanager
def writers(rasters: Sequence[Raster], folder: Path) -> Iterator[list[Writer]]:
    """None of the files is put in place until all of them are whole."""
    with ExitStack() as stack:
        opened: list[Writer] = []
        for raster in rasters:
            own = folder / uuid.uuid4().hex
            own.mkdir()
            stack.callback(shutil.rmtree, own, ignore_errors=True)
            if suffix(raster.target) == ".zarr":
                from hsiscale.io.zarr_store import ZarrWriter

                opened.append(ZarrWriter(raster, own))
            else:
                from hsiscale.io.geotiff import CogWriter

                opened.append(CogWriter(raster, own))
            stack.callback(opened[-1].close)
        yield opened
        for writer in opened:
            writer.finish()
        for writer in reversed(opened):
            writer.publish()
