"""What is done with maps: clustering, writing, assessing, finishing and summing up by zones."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from hsiscale.api.class_maps import MapSource, as_raster, open_maps
from hsiscale.api.cubes import Cube, as_scene
from hsiscale.api.labels import CrsLike, LabelsLike, aligned_with_cube, as_sources, label_options
from hsiscale.api.lazy import files_behind
from hsiscale.api.predictions import ExtentLike, predict_layer
from hsiscale.api.progress import with_progress
from hsiscale.api.results import (
    Assessment,
    FractionAssessment,
    QuantityAssessment,
    public_assessment,
)
from hsiscale.errors import OutputError, SettingsError, forcing, warn
from hsiscale.options import AssessOptions, FinishOptions, MapOptions, Replacing
from hsiscale.prediction.layers import CLASSES
from hsiscale.scenes.masks.extent import place_extent, read_extent
from hsiscale.storage.claims import Outputs
from hsiscale.storage.outputs import RASTER_SUFFIXES
from hsiscale.storage.paths import PathLike, Paths
from hsiscale.vectors.frames import GeoFrame, features_of_frame, is_frame
from hsiscale.workflow import assessing, finishing
from hsiscale.workflow.copying import save_raster
from hsiscale.workflow.first_look import clusters_of
from hsiscale.workflow.mapping import save_map


@with_progress()
def cluster(
    cube: Cube, count: int = 12, *, seed: int = 0, extent: ExtentLike = None
) -> xr.DataArray:
    """Map a scene's natural clusters with no labels, as `hsiscale cluster` does.

    Parameters
    ----------
    cube : xarray.DataArray
        The scene.
    count : int
        How many clusters.
    seed : int
        The same seed gives the same clusters.
    extent : path, box, GeoDataFrame or geometry, optional
        Only this part of the scene, as for a classifier's `predict`.

    Returns
    -------
    xarray.DataArray
        A lazy map of classes, numbered from the largest. `finish` with `merge` names them.

    Examples
    --------
    >>> clusters = hsiscale.cluster(hsiscale.open_cube("scene.tif"), 4)
    >>> hsiscale.finish(clusters, "named.tif", merge={"land": [1, 2, 3]})["name"].tolist()
    ['land', 'cluster 4']
    """
    scene = as_scene(cube)
    part = place_extent(read_extent(extent, scene.grid), scene)
    model = clusters_of(scene, count, seed, [part]).model()
    return predict_layer(model, cube, CLASSES, MapOptions(extent=extent), force=False)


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
        names = array.coords.get("class_name", array.coords.get("quantity", ()))
        save_raster(
            scene,
            destination,
            outputs,
            variable=str(array.name or "values"),
            band_names=np.ravel(names).tolist(),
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
    layer, crs, min_cover, nodata : optional
        How to read the references, as for `open_labels`.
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
    labelling = label_options(field, layer, crs, min_cover, nodata, fraction_field=fraction_field)
    if isinstance(classes, xr.DataArray) and hasattr(labels, "ndim"):
        labels = aligned_with_cube(cast(LabelsLike, labels), classes)
    with forcing(force):
        rasters = open_maps(classes, extent, holds or ("fractions" if fraction_field else None))
        references = as_sources(labels, rasters[0].grid, labelling, rasters[0].holds == "quantity")
        return public_assessment(assessing.assess(rasters, references, labelling, options))


@with_progress()
def finish(
    classes: MapSource | Sequence[MapSource],
    path: PathLike,
    *,
    min_area: str | None = None,
    merge: Mapping[str, Iterable[str | int]] | None = None,
    extent: ExtentLike = None,
    holds: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
    force: bool = False,
) -> pd.DataFrame:
    """Join maps, merge their classes, sieve and crop, in that order, as `hsiscale finish` does.

    Parameters
    ----------
    classes : xarray.DataArray, path, pattern or list of those
        The maps, on any grids. Those of fractions or a quantity are not sieved.
    path : path
        A raster, `.tif` or `.zarr`; or polygons, `.gpkg`, `.shp` or `.geojson`.
    min_area : str, optional
        Such as "0.5ha", "200m2" or "9px". Smaller patches join their largest neighbour.
    merge : dict, optional
        Each new class's name, with the names or codes of the classes that it replaces.
    extent, holds, force
        As for `assess`.
    overwrite, resume : bool
        As for `write_map`.

    Returns
    -------
    pandas.DataFrame
        A row for each class, with its `code`, `name`, `color`, `pixels` and `hectares`.

    Examples
    --------
    >>> green = {"green": ["crop", "forest"]}
    >>> hsiscale.finish("map.tif", "final.gpkg", min_area="9px", merge=green)["name"].tolist()
    ['green', 'town', 'water']
    """
    options = FinishOptions(min_area=min_area, merge=merge or ())
    replacing = Replacing(overwrite=overwrite, resume=resume)
    with forcing(force):
        result = finishing.finish(open_maps(classes, holds=holds), path, options, extent, replacing)
    return pd.DataFrame(result["classes"])


@with_progress()
def zonal(
    maps: MapSource | Sequence[MapSource],
    zones: PathLike | GeoFrame,
    path: PathLike | None = None,
    *,
    layer: str | None = None,
    holds: str | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Give each zone its commonest class, its share and its hectares, as `hsiscale zonal` does.

    Parameters
    ----------
    maps : xarray.DataArray, path, pattern or list of those
        Maps of classes, of fractions or of a quantity. Where they overlap, the first counts.
    zones : path or GeoDataFrame
        Polygons, such as crowns, fields or districts.
    path : path, optional
        Where to write the result: `.gpkg`, `.shp`, `.geojson`, `.csv` or `.xlsx`.
    layer : str, optional
        The zones' layer, in a file with several.
    holds, overwrite
        As for `finish`.

    Returns
    -------
    pandas.DataFrame
        The zones' own columns, then `map_class`, `share`, `pixels`, and such as `forest_ha` for
        each class. Fractions add such as `forest_mean`. A GeoDataFrame gives a GeoDataFrame.

    Examples
    --------
    >>> table = hsiscale.zonal("map.tif", "plots.gpkg")
    >>> bool((table["map_class"] == table["class"]).all())
    True
    """
    from hsiscale.workflow.zonal import Zones, read_zones, renamed_fields, zonal

    if hasattr(zones, "to_frame"):  # A GeoSeries.
        zones = zones.to_frame("geometry")
    if not (is_frame(zones) or isinstance(zones, str | os.PathLike)):
        raise SettingsError("The zones must be a file or a GeoDataFrame.")
    if is_frame(zones):
        given = Zones(features_of_frame(zones))
        table: Any = zones
    else:
        given = read_zones(cast(PathLike, zones), layer)
        ids = given.features.fids
        ids = np.arange(len(given.features.geometries)) if ids is None else ids
        table = pd.DataFrame(given.features.columns, index=ids)
    fields, _ = zonal(open_maps(maps, holds=holds), given, path, Replacing(overwrite=overwrite))
    table = table.rename(columns=renamed_fields(list(given.features.columns), fields))
    return table.assign(**{name: np.ma.asarray(column).tolist() for name, column in fields.items()})
