"""Writing maps, and assessing them."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from hsiscale.api.cubes import as_scene
from hsiscale.api.labels import aligned_with_cube, as_labels
from hsiscale.api.lazy import origin_of
from hsiscale.api.predictions import Predicted
from hsiscale.api.results import Assessment
from hsiscale.assessment.comparison import assess_files, assess_labels
from hsiscale.assessment.scanning import classified, planes
from hsiscale.engine.scheduling import run_stage
from hsiscale.errors import OutputError, warn
from hsiscale.labels.reading import LabelOptions
from hsiscale.legend import Legend
from hsiscale.prediction.maps import write_maps
from hsiscale.scenes.class_rasters import unlabelled_value
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.pieces import load_pieces, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene
from hsiscale.storage.outputs import RASTER_SUFFIXES, check_output, workspace
from hsiscale.storage.paths import PathLike, absolute
from hsiscale.writers.opening import open_writers
from hsiscale.writers.rasters import Raster


def write_map(array: xr.DataArray, path: PathLike, *, overwrite: bool = False) -> None:
    """Write classes, probabilities or confidence as a Cloud-Optimized GeoTIFF, or as Zarr.

    The array is computed a few chunks at a time, and the file appears only when it is whole.
    Integers, and any array with a `legend` attribute, are classes; other values become float32.
    """
    target = check_output(path, overwrite, RASTER_SUFFIXES)
    if isinstance(array, xr.DataArray) and array.dtype == bool:
        # Its attributes are those of what it tests.
        array = array.astype(np.uint8).drop_attrs(deep=False)
    scene, origin = as_scene(array, "the map")[0], origin_of(array, Predicted)
    if scene.grid.georeferenced and not scene.grid.crs:
        warn("The map has no CRS. Give it one with .rio.write_crs.")
    if scene.nodata is None and not scene.class_names and scene.dtype.kind in "iu":
        scene = replace(
            scene, class_names={0: "0"}, class_colours={}
        )  # With no nodata value, 0 is a class.
    with workspace(target) as folder:
        untouched = origin and all(
            repr(array.attrs.get(k)) == repr(v) for k, v in origin.attrs.items()
        )
        if origin and untouched and scene.grid == origin.prediction.scene.grid:
            write_maps(origin.prediction, {origin.layer: target}, folder)
            return
        raster = _raster(array, scene, target)
        windows = scene.cells(*scene.chunk_shape())
        blank = unlabelled_value(scene)
        jobs = [
            reading_job(_stored, [scene.piece(w, scene.all_bands)], raster, blank) for w in windows
        ]
        with open_writers([raster], folder) as (writer,):
            for window, pixels in zip(windows, run_stage("Writing", jobs), strict=True):
                writer.write(window, pixels)


def _raster(array: xr.DataArray, scene: Scene, target: str) -> Raster:
    if scene.modes:
        raise OutputError(f"A map cannot have the dimensions {array.dims}. See write_cube.")
    tags = {
        str(k).upper(): str(v) for k, v in array.attrs.items() if str(k).startswith("hsiscale_")
    }
    if len(scene.bands) > 1 or not (scene.class_names or scene.dtype.kind in "iu"):
        names = np.ravel(array.coords.get("class_name", ())).tolist()
        numbers = [str(band + 1) for band in scene.all_bands]
        names = names if len(names) == len(numbers) else numbers
        variable = str(array.name or "values")
        return Raster(
            target, scene.grid, np.dtype("f4"), math.nan, variable, tuple(names), tags=tags
        )
    codes = set(scene.class_names) if len(scene.class_names) > 1 else set()
    if not codes:
        for window, plane in planes("Finding classes", scene):
            codes |= set(np.unique(classified(scene, window, plane)[2]).tolist())
    legend = Legend.of(codes or [1], scene.class_names, scene.class_colours)
    return Raster(
        target, scene.grid, legend.dtype, legend.nodata, "classes", ("classes",), legend, tags
    )


def _stored(pieces: list[Piece], raster: Raster, blank: float | None) -> np.ndarray:
    _, pixels, nodata = next(load_pieces(pieces))
    values = as_floats(pixels, nodata)
    if raster.legend is None:
        return values
    known = np.isin(values, raster.legend.codes)
    strays = values[~known & np.isfinite(values) & (values != blank) & (values != raster.nodata)]
    if len(strays):
        raise OutputError(
            f"The map holds the value {strays[0]:g}, which is not in its legend. "
            "Update or delete its `legend` attribute."
        )
    return np.where(known, values, raster.legend.nodata).astype(raster.dtype)


def assess(
    classes: xr.DataArray | PathLike,
    labels: Any,
    field: str | None = None,
    *,
    design: str | None = None,
    layer: str | None = None,
    crs: Any = None,
) -> Assessment:
    """Compare a class map, an array or a file, with references, an array or files.

    Text references are matched through the map's legend. With `design="stratified"` they are
    points drawn at random within each map class, and the result has areas and intervals.
    """
    if isinstance(classes, str | os.PathLike):
        raster = open_file(absolute(classes), ReadOptions(classes=True))
    else:
        raster = as_scene(classes, "the map")[0]
    if hasattr(labels, "ndim"):
        labels = aligned_with_cube(labels, classes) if isinstance(classes, xr.DataArray) else labels
        return Assessment._of(assess_labels(raster, as_labels(labels, raster.grid), design))
    return Assessment._of(assess_files(raster, labels, LabelOptions(field, layer, crs), design))
