"""Finishing a map, and summing it up by zones."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from hsiscale.api.class_maps import MapSource, open_maps
from hsiscale.api.predictions import ExtentLike
from hsiscale.api.progress import with_progress
from hsiscale.errors import SettingsError, forcing
from hsiscale.options import FinishOptions, Replacing
from hsiscale.storage.paths import PathLike
from hsiscale.vectors.frames import GeoFrame, features_of_frame, is_frame
from hsiscale.workflow import finishing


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
    extent : path, box, GeoDataFrame or geometry, optional
        Only this part of the map, as for a classifier's `predict`.
    holds : {"classes", "fractions", "quantity"}, optional
        What another tool's map holds, where that is in doubt.
    overwrite : bool
        Whether to replace an earlier output.
    resume : bool
        Whether to go on from the tiles that an interrupted call finished.
    force : bool, default False
        Whether to go on although a check of fitness failed.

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
    holds : {"classes", "fractions", "quantity"}, optional
        What another tool's map holds, where that is in doubt.
    overwrite : bool
        Whether to replace an earlier output.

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
