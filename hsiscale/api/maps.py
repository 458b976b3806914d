"""Writing maps, and assessing them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import xarray as xr

from hsiscale.api.class_maps import MapSource, as_raster, open_maps
from hsiscale.api.labels import (
    CrsLike,
    LabelsLike,
    aligned_with_cube,
    as_sources,
    label_options,
)
from hsiscale.api.lazy import files_behind
from hsiscale.api.predictions import ExtentLike
from hsiscale.api.progress import with_progress
from hsiscale.api.results import (
    Assessment,
    FractionAssessment,
    QuantityAssessment,
    public_assessment,
)
from hsiscale.errors import OutputError, forcing, warn
from hsiscale.options import AssessOptions, MapOptions, Replacing, several
from hsiscale.storage.claims import Outputs
from hsiscale.storage.outputs import RASTER_SUFFIXES
from hsiscale.storage.paths import PathLike, Paths
from hsiscale.workflow import assessing
from hsiscale.workflow.copying import save_raster
from hsiscale.workflow.mapping import save_map


@with_progress()
def write_map(
    array: xr.DataArray,
    path: PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    probability_type: str = "float32",
) -> None:
    """Write classes, fractions or other values as a Cloud-Optimized GeoTIFF, or as Zarr.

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
    resume : bool
        Whether to go on from the tiles that an interrupted call finished. A map that the same call
        has finished is no error.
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
    MapOptions(probability_type=probability_type)  # Checks it.
    outputs = Outputs(files_behind(array), Replacing(overwrite=overwrite, resume=resume))
    destination = outputs.claim(path, RASTER_SUFFIXES)
    scene, origin = as_raster(array)
    if scene.modes:
        raise OutputError(f"A map cannot have the dimensions {array.dims}. See write_cube.")
    if scene.grid.georeferenced and not scene.grid.crs:
        warn("The map has no CRS. Give it one with .rio.write_crs.")
    if origin is None:
        save_raster(
            scene,
            destination,
            outputs,
            variable=str(array.name or "values"),
            band_names=np.ravel(
                array.coords.get("class_name", array.coords.get("quantity", ()))
            ).tolist(),
            probability_type=probability_type,
        )
        return
    prediction, layer = origin.prediction, origin.layer
    if not (layer.from_probabilities or layer.has_codes) and probability_type != "float32":
        raise OutputError(
            f"{layer.name.title()} is not a probability. Leave --probability-type out."
        )
    if layer.from_probabilities:
        options = replace(prediction.options, probability_type=probability_type)
        prediction = replace(prediction, options=options)
    save_map(prediction, {layer: destination}, outputs)


@with_progress()
def assess(
    classes: MapSource | Sequence[MapSource],
    labels: LabelsLike | Paths,
    field: str | Sequence[str] | None = None,
    *,
    design: str | None = None,
    layer: str | Sequence[str] | None = None,
    crs: "CrsLike | None" = None,
    min_cover: float | None = None,
    nodata: float | None = None,
    extent: ExtentLike = None,
    fraction_field: str | Sequence[str] | None = None,
    by_feature: bool = False,
    holds: str | None = None,
    force: bool = False,
) -> Assessment | FractionAssessment | QuantityAssessment:
    """Compare a map of any kind, an array or a file, with references.

    Parameters
    ----------
    classes : xarray.DataArray, path, pattern or list of those
        The map, from any tool. Several maps of classes, such as plots, count as one.
    labels : array, str, path or list of paths
        The references, in any form that `fit` takes. Text is matched through the map's legend.
    field : str, optional
        The attribute that holds the class, or one for each quantity.
    design : str, optional
        "stratified" says that another tool drew the references at random within each class of the
        map. As with those of `draw_sample`, the result then has areas and confidence intervals.
    layer : str, optional
        The layer to read, in a file with several.
    crs : str, int or CRS, optional
        The references' CRS, if they declare none or a wrong one.
    min_cover : float, optional
        A polygon counts only the pixels that its class covers by this share.
    nodata : float, optional
        The value that means unlabelled in a raster of references.
    extent : path, box, GeoDataFrame or geometry, optional
        Only this part of the map, as for a classifier's `predict`.
    fraction_field : str or list of str, optional
        For fractions: the attributes that each hold a class's measured share.
    by_feature : bool
        Whether to count each reference polygon once, by its commonest class.
    holds : {"classes", "fractions", "quantity"}, optional
        What another tool's map holds, where that is in doubt.
    force : bool, default False
        Whether to go on although a check of fitness failed.

    Returns
    -------
    Assessment, FractionAssessment or QuantityAssessment
        The confusion matrix, and the accuracy overall and of each class; or the errors of values.

    Examples
    --------
    >>> result = hsiscale.assess("map.tif", "reference.gpkg", field="class")
    >>> 0 <= result.overall_accuracy <= 1
    True
    """
    options = AssessOptions(design=design, by_feature=by_feature)
    labelling = label_options(field, layer, crs, min_cover, nodata)
    labelling = replace(labelling, fraction_field=several(fraction_field))
    if isinstance(classes, xr.DataArray) and hasattr(labels, "ndim"):
        labels = aligned_with_cube(cast(LabelsLike, labels), classes)
    with forcing(force):
        rasters = open_maps(classes, extent, holds or ("fractions" if fraction_field else None))
        references = as_sources(labels, rasters[0].grid, labelling, rasters[0].holds == "quantity")
        return public_assessment(assessing.assess(rasters, references, labelling, options))
