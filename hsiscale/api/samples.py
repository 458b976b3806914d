"""Points at which to check a map, or to add labels."""

import numpy as np
import pandas as pd

from hsiscale.api.class_maps import MapSource, open_map, scene_if_one
from hsiscale.api.predictions import ExtentLike
from hsiscale.api.progress import with_progress
from hsiscale.assessment import sampling, suggestions
from hsiscale.errors import SettingsError
from hsiscale.grid import Grid, apply_transform
from hsiscale.options import Replacing, SampleOptions
from hsiscale.storage.paths import PathLike
from hsiscale.workflow.assessing import sample
from hsiscale.workflow.first_look import first_places


@with_progress()
def draw_sample(
    classes: MapSource,
    path: PathLike | None = None,
    *,
    per_class: int = sampling.DEFAULT_PER_CLASS,
    seed: int = 0,
    extent: ExtentLike = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Draw random points in each class of a map, as `hsiscale sample` does.

    Fill in each point's `reference` with its true class. `assess` with `design="stratified"` then
    gives the map's accuracy and the classes' areas, with intervals.

    Parameters
    ----------
    classes : xarray.DataArray or path
        The map.
    path : path, optional
        A GeoPackage to write the points to.
    per_class : int
        How many points in each class; or in all, for a map of fractions or quantities.
    seed : int
        The same seed gives the same points.
    extent : path, box, GeoDataFrame or geometry, optional
        Only this part of the map, as for a classifier's `predict`.
    overwrite : bool
        Whether to replace earlier points at `path`.

    Returns
    -------
    pandas.DataFrame
        A row for each point, with `x` and `y` in the map's CRS, `map_code`, `map_class`, an
        empty `reference`, and `stratum_ha`, the area from which the point was drawn.

    Examples
    --------
    >>> points = hsiscale.draw_sample("map.tif", "check.gpkg", per_class=10)
    >>> len(points), list(points.columns)
    (40, ['x', 'y', 'map_code', 'map_class', 'stratum_ha', 'reference'])
    """
    options = SampleOptions(per_class=per_class, seed=seed)
    raster = open_map(classes, extent).raster
    drawn = sample(raster, options, path or None, Replacing(overwrite=overwrite))
    return _as_table(drawn.points, raster.grid)


@with_progress()
def suggest_places(
    classes: MapSource,
    path: PathLike | None = None,
    *,
    confidence: MapSource | None = None,
    dissimilarity: MapSource | None = None,
    count: int = suggestions.DEFAULT_COUNT,
    extent: ExtentLike = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Suggest places where more labels would help, as `hsiscale sample --count` does.

    With a map, give one of `confidence` and `dissimilarity`. The places are no random
    sample, so train on them and do not assess with them.

    Parameters
    ----------
    classes : xarray.DataArray or path
        The map; or a scene, for the first places to label.
    path, extent, overwrite
        As for `draw_sample`.
    confidence : xarray.DataArray or path, optional
        Each pixel's highest probability, to find where the model is in doubt.
    dissimilarity : xarray.DataArray or path, optional
        The model's `dissimilarity`, to find what is unlike every label.
    count : int
        How many places, at most.

    Returns
    -------
    pandas.DataFrame
        As from `draw_sample`, with each place's `confidence` or `dissimilarity`, worst first.
        The first places have `like_share`, the share of the scene that is like each.

    Examples
    --------
    >>> cube = hsiscale.open_cube("scene.tif")
    >>> confidence = hsiscale.load_model("model.npz").predict_proba(cube).max("class")
    >>> places = hsiscale.suggest_places("map.tif", confidence=confidence, count=5)
    >>> len(places), places["confidence"].is_monotonic_increasing
    (5, True)
    """
    replacing = Replacing(overwrite=overwrite)
    if confidence is None and dissimilarity is None and (scene := scene_if_one(classes)):
        return _as_table(first_places(scene, count, 0, extent, path, replacing).points, scene.grid)
    if (confidence is None) == (dissimilarity is None):
        raise SettingsError(
            "Give one of confidence and dissimilarity. For random points, use draw_sample."
        )
    raster = open_map(classes, extent).raster
    given = {"confidence": confidence, "dissimilarity": dissimilarity}
    guide = {k: open_map(v, holds="quantity").raster for k, v in given.items() if v is not None}
    drawn = sample(raster, SampleOptions(count=count), path or None, replacing, **guide)
    return _as_table(drawn.points, raster.grid)


def _as_table(points: sampling.PointTable, grid: Grid) -> pd.DataFrame:
    x, y = apply_transform(grid.transform, points.cols + 0.5, points.rows + 0.5)
    columns = {
        name: values.tolist() if np.ma.is_masked(values) else values  # A masked entry is None.
        for name, values in points.fields.items()
    }
    return pd.DataFrame({"x": x, "y": y, **columns})
