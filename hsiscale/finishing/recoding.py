"""A map read with other classes, or in part."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsiscale.assessment.scanning import classes_in
from hsiscale.finishing.merging import Merging
from hsiscale.grid import Window
from hsiscale.legend import MAX_CODE, Legend
from hsiscale.scenes.fraction_rasters import as_fractions
from hsiscale.scenes.masks.extent import Extent
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene


@dataclass(frozen=True)
class Positions(Reader):
    """Gives each pixel's place in the merged legend, counted from 1, and 0 for no class."""

    raster: Scene
    merging: Merging

    @property
    def dtype(self) -> np.dtype:
        return np.min_scalar_type(len(self.merging.legend))

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        legend, new_codes = self.merging
        by_code = np.zeros(MAX_CODE + 2, self.dtype)
        by_code[list(new_codes)] = np.searchsorted(legend.codes, list(new_codes.values())) + 1
        has_class, codes = classes_in(self.raster, self.raster.reader(window, bands))
        return np.asarray(by_code[codes] * has_class)


@dataclass(frozen=True)
class Codes(Reader):
    """Turns `Positions` back into the legend's codes and its nodata."""

    positions: Reader
    legend: Legend

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        codes = np.array([self.legend.nodata, *self.legend.codes], self.legend.dtype)
        return np.asarray(codes[self.positions(window, bands)])


@dataclass(frozen=True)
class MergedFractions(Reader):
    """Gives float32, with a band for each class of the merged legend, and NaN for nodata."""

    raster: Scene
    merging: Merging

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        raster, (legend, new_codes) = self.raster, self.merging
        stored = as_floats(raster.reader(window, raster.all_bands), raster.nodata)
        fractions = as_fractions(raster, stored)
        new_of_band = np.array(list(new_codes.values()))
        return np.stack(
            [fractions[new_of_band == legend.codes[band]].sum(axis=0) for band in bands]
        )


@dataclass(frozen=True)
class _Cropped(Reader):
    source: Reader
    extent: Extent
    nodata: float | None

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        area = window.moved(self.extent.window.top, self.extent.window.left)
        pixels = self.source(area, bands)
        pixels[:, ~self.extent.covers(area)] = self.nodata
        return pixels


def cropped(raster: Scene, extent: Extent) -> Scene:
    """Return the extent's window of a map, with nodata outside its polygons."""
    if extent.is_all_of(raster):
        return raster
    reader = _Cropped(raster.reader, extent, raster.nodata)
    return replace(raster, grid=raster.grid.part(extent.window), reader=reader)
