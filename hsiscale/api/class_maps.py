"""A map that the caller gives as an array or as a file."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import xarray as xr

from hsiscale.api.cubes import as_dataarray, as_map_scene
from hsiscale.api.lazy import origin_of
from hsiscale.api.predictions import ExtentLike, PredictedLayer
from hsiscale.api.witnesses import without_stale_legend
from hsiscale.prediction.maps import Prediction
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import PathLike
from hsiscale.workflow import assessing

MapSource: TypeAlias = xr.DataArray | np.ndarray | PathLike


class GivenMap(NamedTuple):
    """A raster, and the prediction that it is, if it still has its values, attributes and grid."""

    raster: Scene
    origin: PredictedLayer | None = None

    @property
    def prediction(self) -> Prediction | None:
        return self.origin.prediction if self.origin else None


def open_map(
    source: MapSource, extent: ExtentLike = None, may_be_fractions: bool = False
) -> GivenMap:
    """Describe a map of classes, confidence or dissimilarity, or perhaps of fractions."""
    if isinstance(source, str | os.PathLike):
        return GivenMap(assessing.open_map(source, None, extent, may_be_fractions))
    raster, origin = as_map(source)
    return GivenMap(assessing.open_map(raster, None, extent, may_be_fractions), origin)


def open_maps(sources: MapSource | Sequence[MapSource], extent: ExtentLike = None) -> list[Scene]:
    """Describe one map of classes or fractions, or those of a list or a pattern."""
    opened: list[PathLike | Scene] = []
    for source in sources if isinstance(sources, list | tuple) else [cast(MapSource, sources)]:
        opened.append(source if isinstance(source, str | os.PathLike) else as_map(source).raster)
    return assessing.open_maps(opened, None, extent)


def as_map(source: xr.DataArray | np.ndarray) -> GivenMap:
    array = as_dataarray(source)
    if array.dtype == bool:  # Its attributes are those of what it tests.
        array = array.astype(np.uint8).drop_attrs(deep=False)
    raster = as_map_scene(array, "the map")
    origin = origin_of(array, PredictedLayer)
    if origin is None:
        raster = without_stale_legend(raster, array.attrs.get("legend"))
    elif raster.grid == origin.prediction.grid and all(
        # Compared as text, so that NaN equals NaN.
        repr(array.attrs.get(key)) == repr(value)
        for key, value in origin.attrs.items()
    ):
        return GivenMap(raster, origin)
    return GivenMap(raster)


def with_zero_as_a_class(raster: Scene) -> Scene:
    """In an array of classes with no nodata value 0 is a class, and naming it says so."""
    if raster.nodata is None and not raster.class_names:
        return replace(raster, class_names={0: "0"}, class_colours={})
    return raster
