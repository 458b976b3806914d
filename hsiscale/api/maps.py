"""Writing maps, and assessing them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import xarray as xr

from hsiscale.api.class_maps import MapSource, as_map, open_maps, with_zero_as_a_class
from hsiscale.api.labels import (
    CrsLike,
    LabelSource,
    aligned_with_cube,
    as_fraction_labels,
    as_labels,
    label_options,
)
from hsiscale.api.predictions import ExtentLike
from hsiscale.api.progress import with_progress
from hsiscale.api.provenance import files_behind
from hsiscale.api.results import Assessment, FractionAssessment
from hsiscale.assessment.result import Accuracy
from hsiscale.errors import OutputError, SettingsError, forcing, warn
from hsiscale.labels.pixels import Labels
from hsiscale.options import AssessOptions, LabelOptions, MapOptions, Replacing, several
from hsiscale.scenes.scene import Scene
from hsiscale.storage.claims import Outputs
from hsiscale.storage.outputs import RASTER_SUFFIXES
from hsiscale.storage.paths import PathLike, Paths
from hsiscale.vectors.frames import features_of_frame, is_frame
from hsiscale.workflow.assessing import (
    compare,
    compare_features,
    is_by_feature,
    is_compared_as_fractions,
)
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
    """Write classes, fractions or probabilities as a Cloud-Optimized GeoTIFF, or as Zarr.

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
    target = outputs.claim(path, RASTER_SUFFIXES)
    scene, origin = as_map(array)
    if scene.modes:
        raise OutputError(f"A map cannot have the dimensions {array.dims}. See write_cube.")
    if scene.grid.georeferenced and not scene.grid.crs:
        warn("The map has no CRS. Give it one with .rio.write_crs.")
    if origin is None:
        save_raster(
            with_zero_as_a_class(scene) if scene.dtype.kind in "iu" else scene,
            target,
            outputs,
            variable=str(array.name or "values"),
            band_names=np.ravel(array.coords.get("class_name", ())).tolist(),
            probability_type=probability_type,
        )
        return
    if origin.layer == "dissimilarity" and probability_type != "float32":
        raise OutputError("Dissimilarity is not a probability. Leave --probability-type out.")
    prediction = origin.prediction
    if origin.layer != "classes":
        options = replace(prediction.options, probability_type=probability_type)
        prediction = replace(prediction, options=options)
    save_map(prediction, {origin.layer: target}, outputs)


@with_progress()
def assess(
    classes: MapSource | Sequence[MapSource],
    labels: LabelSource | Paths,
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
    force: bool = False,
) -> Assessment | FractionAssessment:
    """Compare a map of classes or fractions, an array or a file, with references.

    Parameters
    ----------
    classes : xarray.DataArray, path, pattern or list of those
        The map, from any tool. Several maps of classes, such as plots, count as one.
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
    extent : path, box, GeoDataFrame or geometry, optional
        Only this part of the map, as for a classifier's `predict`.
    fraction_field : str or list of str, optional
        For fractions: the attributes that each hold a class's measured share.
    by_feature : bool
        Whether to count each reference polygon once, by its commonest class.
    force : bool, default False
        Whether to go on although a check of fitness failed.

    Returns
    -------
    Assessment or FractionAssessment
        The confusion matrix, and the accuracy overall and of each class; or the fractions' errors.

    Examples
    --------
    >>> result = hsiscale.assess("map.tif", "reference.gpkg", field="class")
    >>> 0 <= result.overall_accuracy <= 1
    True
    """
    options = AssessOptions(design=design, by_feature=by_feature)
    labelling = label_options(field, layer, crs, min_cover, nodata)
    labelling = replace(labelling, fraction_field=several(fraction_field))
    with forcing(force):
        return _assess(classes, open_maps(classes, extent), labels, labelling, options)


def _assess(
    classes: object,
    rasters: Sequence[Scene],
    labels: LabelSource | Paths,
    labelling: LabelOptions,
    options: AssessOptions,
) -> Assessment | FractionAssessment:
    raster = rasters[0]
    if is_by_feature(rasters, options):
        if hasattr(labels, "ndim") and not is_frame(labels):
            raise SettingsError("These references must be polygons or points, and not an array.")
        features = features_of_frame(labels) if is_frame(labels) else cast(Paths, labels)
        return Assessment._of(compare_features(rasters, features, labelling, options))
    references: Labels | Paths = cast(Paths, labels)
    if hasattr(labels, "ndim"):  # Any kind of array has that, and no path does.
        given = cast(LabelSource, labels)
        if isinstance(classes, xr.DataArray):
            given = aligned_with_cube(given, classes)
        if is_compared_as_fractions(raster, labelling):
            references = as_fraction_labels(given, raster.grid, labelling)
        else:
            references = as_labels(given, raster.grid, labelling, each_point=True)
    found = compare(raster, references, labelling, options)
    return Assessment._of(found) if isinstance(found, Accuracy) else FractionAssessment._of(found)
