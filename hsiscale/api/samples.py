"""Points at which to check a map, or to add labels."""

from numbers import Integral

import numpy as np
import pandas as pd

from hsiscale.api.class_maps import MapSource, open_map
from hsiscale.api.progress import with_progress
from hsiscale.assessment import fieldwork
from hsiscale.errors import SettingsError
from hsiscale.grid import Grid, apply_transform
from hsiscale.storage.outputs import check_output
from hsiscale.storage.paths import PathLike
from hsiscale.writers.point_files import write_points

_POINT_SUFFIXES = (".gpkg",)


@with_progress()
def draw_sample(
    classes: MapSource,
    path: PathLike | None = None,
    *,
    per_class: int = fieldwork.DEFAULT_PER_CLASS,
    seed: int = 0,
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
        How many points in each class.
    seed : int
        The same seed gives the same points.
    overwrite : bool
        Whether to replace earlier points at `path`.

    Returns
    -------
    pandas.DataFrame
        A row for each point, with `x` and `y` in the map's CRS, `map_code`, `map_class` and an
        empty `reference`.

    Examples
    --------
    >>> points = hsiscale.draw_sample("map.tif", "check.gpkg", per_class=10)
    >>> len(points), list(points.columns)
    (40, ['x', 'y', 'map_code', 'map_class', 'reference'])
    """
    _require_whole_number("per_class", per_class, least=1)
    _require_whole_number("seed", seed, least=0)
    given = open_map(classes)
    target = check_output(path, overwrite, _POINT_SUFFIXES, given.files) if path else None
    points = fieldwork.random_sample(given.raster, per_class, seed)
    return _deliver(points, given.raster.grid, target)


@with_progress()
def suggest_places(
    classes: MapSource,
    path: PathLike | None = None,
    *,
    confidence: MapSource | None = None,
    dissimilarity: MapSource | None = None,
    count: int = fieldwork.DEFAULT_SUGGESTIONS,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Suggest places where more labels would help, as `hsiscale sample --count` does.

    Give one of `confidence` and `dissimilarity`. The places lie well apart, and are no random
    sample, so train on them and do not assess with them.

    Parameters
    ----------
    classes : xarray.DataArray or path
        The map.
    path : path, optional
        A GeoPackage to write the points to.
    confidence : xarray.DataArray or path, optional
        Each pixel's highest probability, to find where the model is in doubt.
    dissimilarity : xarray.DataArray or path, optional
        The model's `dissimilarity`, to find what is unlike every label.
    count : int
        How many places, at most.
    overwrite : bool
        Whether to replace earlier points at `path`.

    Returns
    -------
    pandas.DataFrame
        As from `draw_sample`, with each place's `confidence` or `dissimilarity`, worst first.

    Examples
    --------
    >>> cube = hsiscale.open_cube("scene.tif")
    >>> confidence = hsiscale.load_model("model.npz").predict_proba(cube).max("class")
    >>> places = hsiscale.suggest_places("map.tif", confidence=confidence, count=5)
    >>> len(places), places["confidence"].is_monotonic_increasing
    (5, True)
    """
    _require_whole_number("count", count, least=1)
    if confidence is not None and dissimilarity is None:
        guide = open_map(confidence)
        find_places = fieldwork.doubtful_places
    elif dissimilarity is not None and confidence is None:
        guide = open_map(dissimilarity)
        find_places = fieldwork.unlike_places
    else:
        raise SettingsError(
            "Give one of confidence and dissimilarity. For random points, use draw_sample."
        )
    given = open_map(classes)
    inputs = [*given.files, *guide.files]
    target = check_output(path, overwrite, _POINT_SUFFIXES, inputs) if path else None
    return _deliver(find_places(given.raster, guide.raster, count), given.raster.grid, target)


def _require_whole_number(name: str, value: int, least: int) -> None:
    if not isinstance(value, Integral) or value < least:
        raise SettingsError(f"{name} must be a whole number from {least}, not {value!r}.")


def _deliver(points: fieldwork.PointTable, grid: Grid, target: str | None) -> pd.DataFrame:
    """Write the points if there is a target, and return them as a table."""
    if target:
        write_points(target, grid, points.rows, points.cols, points.fields)
    x, y = apply_transform(grid.transform, points.cols + 0.5, points.rows + 0.5)
    columns = {
        name: values.tolist() if np.ma.is_masked(values) else values  # A masked entry is None.
        for name, values in points.fields.items()
    }
    return pd.DataFrame({"x": x, "y": y, **columns})
