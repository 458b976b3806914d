"""Writing maps, and assessing them."""

import math
import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
import xarray as xr

from hsiscale.api.cubes import as_scene
from hsiscale.api.labels import (
    CrsLike,
    LabelArray,
    LabelSource,
    aligned_with_cube,
    as_labels,
    label_options,
)
from hsiscale.api.lazy import origin_of
from hsiscale.api.predictions import PredictedLayer
from hsiscale.api.progress import with_progress
from hsiscale.api.provenance import files_behind
from hsiscale.api.results import Assessment
from hsiscale.assessment.comparison import assess_files, assess_labels
from hsiscale.assessment.scanning import classified_pixels, scan_planes
from hsiscale.engine.scheduling import run_stage
from hsiscale.errors import OutputError, warn
from hsiscale.grid import Window
from hsiscale.legend import Legend
from hsiscale.prediction.maps import write_maps
from hsiscale.scenes.class_rasters import unlabelled_value
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.pieces import load_piece, reading_job
from hsiscale.scenes.read_options import ReadOptions
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene
from hsiscale.storage.outputs import RASTER_SUFFIXES, check_output, workspace
from hsiscale.storage.paths import PathLike, Paths, absolute
from hsiscale.writers.blocks import BlockMaker, Parcel
from hsiscale.writers.opening import writing_rasters
from hsiscale.writers.probabilities import check_probability_type, with_probability_type
from hsiscale.writers.rasters import Layout, Raster

_PROBABILITY_SLACK = 0.001  # Rounding can leave a probability just outside 0 to 1.


@with_progress()
def write_map(
    array: xr.DataArray,
    path: PathLike,
    *,
    overwrite: bool = False,
    probability_type: str = "float32",
) -> None:
    """Write classes, probabilities or confidence as a Cloud-Optimized GeoTIFF, or as Zarr.

    The array is computed a few chunks at a time, and the file appears only when it is whole.

    Parameters
    ----------
    array : xarray.DataArray
        One band of integers, or any band with a `legend` attribute, holds classes. Anything else
        holds values, such as probabilities.
    path : str or path
        A file or URL that ends in `.tif`, `.tiff` or `.zarr`. It may not replace a file that the
        array is read from.
    overwrite : bool
        Whether to replace an earlier output.
    probability_type : {"float32", "uint16", "uint8"}
        How values are stored. The integer types take values from 0 to 1, and declare their scale.
        Classes are not affected.

    Examples
    --------
    >>> model = hsiscale.load_model("model.npz")
    >>> cube = hsiscale.open_cube("scene.tif")
    >>> hsiscale.write_map(model.predict(cube), "classes.tif")
    >>> hsiscale.write_map(model.predict_proba(cube), "chances.tif", probability_type="uint8")
    """
    check_probability_type(probability_type)
    target = check_output(path, overwrite, RASTER_SUFFIXES, files_behind(array))
    if isinstance(array, xr.DataArray) and array.dtype == bool:
        # Its attributes are those of what it tests.
        array = array.astype(np.uint8).drop_attrs(deep=False)
    scene = as_scene(array, "the map")
    if scene.grid.georeferenced and not scene.grid.crs:
        warn("The map has no CRS. Give it one with .rio.write_crs.")
    if scene.nodata is None and not scene.class_names and scene.dtype.kind in "iu":
        # With no nodata value 0 is a class, and naming it says so.
        scene = replace(scene, class_names={0: "0"}, class_colours={})
    origin = _unchanged_prediction(array, scene)
    if origin and origin.layer == "dissimilarity" and probability_type != "float32":
        raise OutputError("Dissimilarity is not a probability. Leave --probability-type out.")
    with workspace(target) as folder:
        if origin:
            prediction = origin.prediction
            if origin.layer != "classes":
                prediction = replace(prediction, probability_type=probability_type)
            write_maps(prediction, {origin.layer: target}, folder)
        else:
            raster = _describe_raster(array, scene, target)
            if raster.legend is None:
                raster = with_probability_type(raster, probability_type)
            _write_scene(scene, raster, folder)


def _unchanged_prediction(array: xr.DataArray, scene: Scene) -> PredictedLayer | None:
    """Return the prediction behind an array that still has its values, attributes and grid."""
    origin = origin_of(array, PredictedLayer)
    if origin is None or scene.grid != origin.prediction.scene.grid:
        return None
    # Compared as text, so that NaN equals NaN.
    same = all(repr(array.attrs.get(key)) == repr(value) for key, value in origin.attrs.items())
    return origin if same else None


def _describe_raster(array: xr.DataArray, scene: Scene, target: str) -> Raster:
    """Decide what the file will hold: classes with a legend, or bands of float32."""
    if scene.modes:
        raise OutputError(f"A map cannot have the dimensions {array.dims}. See write_cube.")
    tags = {
        str(key).upper(): str(value)
        for key, value in array.attrs.items()
        if str(key).startswith("hsiscale_")
    }
    if len(scene.bands) == 1 and (scene.class_names or scene.dtype.kind in "iu"):
        legend = _find_legend(scene)
        return Raster(
            target=target,
            grid=scene.grid,
            dtype=legend.dtype,
            nodata=legend.nodata,
            variable="classes",
            band_names=("classes",),
            legend=legend,
            tags=tags,
        )
    names = np.ravel(array.coords.get("class_name", ())).tolist()
    if len(names) != len(scene.bands):
        names = [str(band + 1) for band in scene.all_bands]
    return Raster(
        target=target,
        grid=scene.grid,
        dtype=np.dtype(np.float32),
        nodata=math.nan,
        variable=str(array.name or "values"),
        band_names=tuple(names),
        tags=tags,
    )


def _find_legend(scene: Scene) -> Legend:
    """Return the legend that a map declares, or else one of the codes that it holds."""
    if len(scene.class_names) > 1:  # A single name may be only the one that `write_map` gives 0.
        codes = set(scene.class_names)
    else:
        codes = set()
        for window, plane in scan_planes("Finding classes", scene):
            _, _, found = classified_pixels(scene, window, plane)
            codes.update(np.unique(found).tolist())
    # Even a map of nodata alone needs a class in its legend.
    return Legend.of(codes or [1], scene.class_names, scene.class_colours)


def _write_scene(scene: Scene, raster: Raster, folder: Path) -> None:
    unlabelled = unlabelled_value(scene)
    with writing_rasters([raster], folder) as spool:
        (layout,) = spool.layouts
        jobs = [
            reading_job(_encode, [scene.piece(window, scene.all_bands)], window, layout, unlabelled)
            for window in scene.cells(*scene.chunk_shape())
        ]
        with closing(run_stage("Writing", jobs)) as parcels:
            for parcel in parcels:
                spool.append(parcel)


def _encode(
    pieces: list[Piece], window: Window, layout: Layout, unlabelled: float | None
) -> Parcel:
    """Read a window, check that the file can hold its values, and return it as blocks."""
    (piece,) = pieces
    values = as_floats(load_piece(piece), piece.nodata)
    if layout.codes:
        values = _as_classes(values, layout, unlabelled)
    elif layout.scale:
        _require_probabilities(values)
    maker = BlockMaker([layout])
    maker.add(window, [values])
    return maker.parcel()


def _require_probabilities(values: np.ndarray) -> None:
    strays = values[(values < -_PROBABILITY_SLACK) | (values > 1 + _PROBABILITY_SLACK)]
    if len(strays):
        raise OutputError(
            f"The map holds the value {strays[0]:g}, and an integer --probability-type holds only "
            "values from 0 to 1. Use float32."
        )


def _as_classes(values: np.ndarray, layout: Layout, unlabelled: float | None) -> np.ndarray:
    """Return values in the file's type and nodata, and refuse codes that its legend lacks."""
    known = np.isin(values, layout.codes)
    blank = ~np.isfinite(values) | (values == unlabelled) | (values == layout.nodata)
    strays = values[~known & ~blank]
    if len(strays):
        raise OutputError(
            f"The map holds the value {strays[0]:g}, which is not in its legend. "
            "Update or delete its `legend` attribute."
        )
    return np.where(known, values, layout.nodata).astype(layout.dtype)


@with_progress()
def assess(
    classes: xr.DataArray | PathLike,
    labels: LabelArray | Paths,
    field: str | Sequence[str] | None = None,
    *,
    design: str | None = None,
    layer: str | Sequence[str] | None = None,
    crs: "CrsLike | None" = None,
    min_cover: float | None = None,
    nodata: float | None = None,
) -> Assessment:
    """Compare a class map, an array or a file, with references, an array or files.

    Parameters
    ----------
    classes : xarray.DataArray, str or path
        The map, from any tool.
    labels : array, str, path or list of paths
        The references, in any form that `fit` takes. Text is matched through the map's legend.
    field : str, optional
        The attribute that holds the class.
    design : str, optional
        "stratified" says that the references are points drawn at random within each class of the
        map. The result then has areas and confidence intervals.
    layer : str, optional
        The layer to read, in a file with several.
    crs : str, int or CRS, optional
        The references' CRS, if they declare none or a wrong one.
    min_cover : float, optional
        A polygon counts only the pixels that its class covers by this share.
    nodata : float, optional
        The value that means unlabelled in a raster of references.

    Returns
    -------
    Assessment
        The confusion matrix, and the accuracy overall and of each class.

    Examples
    --------
    >>> result = hsiscale.assess("map.tif", "plots.gpkg", field="class")
    >>> 0 <= result.overall_accuracy <= 1
    True
    """
    if isinstance(classes, str | os.PathLike):
        raster = open_file(absolute(classes), ReadOptions(classes=True))
    else:
        raster = as_scene(classes, "the map")
    options = label_options(field, layer, crs, min_cover, nodata)
    if not hasattr(labels, "ndim"):  # Any kind of array has that, and no path does.
        return Assessment._of(assess_files(raster, labels, options, design))
    references = cast(LabelSource, labels)
    if isinstance(classes, xr.DataArray):
        references = aligned_with_cube(references, classes)
    pixels = as_labels(references, raster.grid, options, each_point=True)
    return Assessment._of(assess_labels(raster, pixels, design))
