"""A map that the caller gives as an array or as a file."""

import os
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import xarray as xr

from hsiscale.api.check_pixels import without_stale_legend
from hsiscale.api.cubes import as_dataarray, as_map_scene, as_scene
from hsiscale.api.lazy import origin_of
from hsiscale.api.predictions import ExtentLike, PredictedLayer
from hsiscale.options import MapContent, SceneOptions
from hsiscale.prediction.maps import Prediction
from hsiscale.scenes.maps import is_scene
from hsiscale.scenes.opening import open_one
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import PathLike
from hsiscale.workflow import assessing
from hsiscale.workflow.first_look import are_of_a_scene

MapSource: TypeAlias = xr.DataArray | np.ndarray | PathLike


class GivenMap(NamedTuple):
    """A raster, and the prediction that it is, if it still has its values, attributes and grid."""

    raster: Scene
    origin: PredictedLayer | None = None

    @property
    def prediction(self) -> Prediction | None:
        return self.origin.prediction if self.origin else None


def open_map(source: MapSource, extent: ExtentLike = None, holds: str | None = None) -> GivenMap:
    holds = MapContent(holds=holds).holds
    if isinstance(source, str | os.PathLike):
        return GivenMap(assessing.open_map(source, None, extent, holds))
    raster, origin = as_raster(source)
    return GivenMap(assessing.open_map(raster, None, extent, holds), origin)


def open_maps(
    sources: MapSource | Sequence[MapSource], extent: ExtentLike = None, holds: str | None = None
) -> list[Scene]:
    """Describe one map, or those of a list or a pattern."""
    opened: list[PathLike | Scene] = []
    for source in sources if isinstance(sources, list | tuple) else [cast(MapSource, sources)]:
        opened.append(source if isinstance(source, str | os.PathLike) else as_raster(source).raster)
    return assessing.open_maps(opened, None, extent, MapContent(holds=holds).holds)


def scene_if_one(source: MapSource) -> Scene | None:
    """Return the scene that a file or a cube is, or None if it is a map."""
    if isinstance(source, str | os.PathLike):
        return open_one(source, SceneOptions()) if are_of_a_scene(source) else None
    array = as_dataarray(source)
    if array.ndim < 3 or origin_of(array, PredictedLayer) is not None:
        return None
    scene = as_scene(array)
    return scene if is_scene(scene) else None


def as_raster(source: xr.DataArray | np.ndarray) -> GivenMap:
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
