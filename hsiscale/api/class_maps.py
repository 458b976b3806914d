"""A map that the caller gives as an array or as a file."""

import os
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from hsiscale.api.cubes import as_dataarray, as_scene, files_behind
from hsiscale.api.lazy import origin_of
from hsiscale.api.predictions import PredictedLayer
from hsiscale.assessment.scanning import require_one_band
from hsiscale.prediction.maps import Prediction
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.read_options import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import PathLike, absolute

MapSource: TypeAlias = xr.DataArray | np.ndarray | PathLike


class GivenMap(NamedTuple):
    """A raster of one band, the files that it reads, and the prediction that it is, if any."""

    raster: Scene
    files: list[str]
    prediction: Prediction | None = None


def open_map(source: MapSource) -> GivenMap:
    """Describe a map of classes, confidence or dissimilarity, without reading its pixels."""
    if isinstance(source, str | os.PathLike):
        raster = open_file(absolute(source), ReadOptions(classes=True))
        require_one_band(raster)
        return GivenMap(raster, list(raster.files))
    array = as_dataarray(source)
    if array.dtype == bool:
        # Its attributes are those of what it tests.
        array = array.astype(np.uint8).drop_attrs(deep=False)
    raster = as_scene(array, "the map")
    require_one_band(raster)
    origin = origin_of(array, PredictedLayer)
    return GivenMap(raster, files_behind(source), origin.prediction if origin else None)
