"""Labels as DataArrays."""

import json
import math
import os
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from hsiscale.api.cubes import as_scene
from hsiscale.api.lazy import from_windows, on_grid_of, origin_of, remembered
from hsiscale.errors import LabelError, SettingsError, warn
from hsiscale.grid import Grid, Window
from hsiscale.labels.pixels import Labels
from hsiscale.labels.reading import LabelOptions, labels_of_raster, read_labels
from hsiscale.scenes.dataarray import find_dims
from hsiscale.storage.paths import Paths
from hsiscale.training import splits

_CHUNK = 1024


@dataclass(frozen=True)
class _Opened:
    labels: Labels
    grid: Grid
    legend: str


def open_labels(
    paths: Paths,
    like: xr.DataArray,
    field: str | None = None,
    *,
    layer: str | None = None,
    crs: Any = None,
) -> xr.DataArray:
    """Open polygons, points or label rasters as a lazy (y, x) array of codes on a cube's grid.

    Only the labelled pixels are held in memory. `field` is the attribute (or the variable) with
    the classes, and `crs` overrides the files' own. The `legend` attribute is JSON.
    """
    grid = as_scene(like)[0].grid
    return _wrapped(read_labels(paths, [(0, grid)], LabelOptions(field, layer, crs)), like, grid)


def _wrapped(labels: Labels, like: xr.DataArray, grid: Grid) -> xr.DataArray:
    legend = labels.legend
    parts = {int(labels[indices[:1]].keys(_CHUNK)[0]): indices for indices in labels.blocks(_CHUNK)}

    def task(window: Window) -> Any:
        indices = parts.get(window.top // _CHUNK << 31 | window.left // _CHUNK, slice(0))
        return partial(_painted, labels[indices], window)

    data = from_windows("labels", grid.window, (_CHUNK, _CHUNK), (), legend.dtype, task)
    text = json.dumps(legend.to_json())
    array = on_grid_of(
        like, find_dims(like), remembered(data, _Opened(labels, grid, text)), "labels"
    )
    array.attrs = {"_FillValue": legend.dtype.type(legend.nodata), "legend": text}
    return array


def _painted(labels: Labels, window: Window) -> np.ndarray:
    plane = np.full(window.shape, labels.legend.nodata, labels.legend.dtype)
    plane[labels.rows - window.top, labels.cols - window.left] = labels.codes
    return plane


def aligned_with_cube(labels: Any, cube: xr.DataArray) -> Any:
    """Bare labels have their axes in the cube's order, and others follow their coordinates."""
    axes = find_dims(cube)
    spatial = [dim for dim in cube.dims if dim in (axes.y, axes.x)]
    if isinstance(labels, np.ndarray) and spatial[0] == axes.x:
        return labels.T
    for dim in spatial if isinstance(labels, xr.DataArray) else ():
        own, wanted = labels.indexes.get(dim), cube.indexes.get(dim)
        if own is not None and wanted is not None and own[::-1].equals(wanted) and len(own) > 1:
            labels = labels.isel({dim: slice(None, None, -1)})
    return labels


def as_labels(labels: Any, grid: Grid | None = None) -> Labels:
    """From a DataArray, a NumPy array or a path. With no grid, the labels keep their own."""
    if isinstance(labels, str | os.PathLike) and grid:
        return read_labels(labels, [(0, grid)], LabelOptions())
    labels = _named(labels)
    raster, opened = as_scene(labels, "the label array")[0], origin_of(labels, _Opened)
    grid = grid or raster.grid
    if not (raster.grid.georeferenced and grid.georeferenced):
        if raster.grid.window != grid.window:
            raise LabelError(
                f"The labels' shape is {raster.grid.window.shape}, and the cube's is "
                f"{grid.window.shape}. Give labels on the cube's grid, or use open_labels."
            )
        raster = replace(raster, grid=grid)
    elif not raster.grid.crs:
        raster = replace(raster, grid=replace(raster.grid, crs=grid.crs))
    if opened and opened.legend == labels.attrs.get("legend") and grid.matches(raster.grid):
        return opened.labels
    masked = labels.encoding.get("_FillValue")  # xarray turned it into NaN, so 0 may be a class.
    if raster.nodata is None and masked is not None and masked != 0 and not math.isnan(masked):
        raster = replace(raster, nodata=math.nan)
    if (
        raster.nodata is None
        and labels.dtype.kind == "f"
        and labels.isnull().any()
        and (labels == 0).any()
    ):
        warn("The labels hold both NaN and 0. If 0 is a class, use .rio.write_nodata(np.nan).")
    return labels_of_raster(raster, grid)


def _named(labels: Any) -> xr.DataArray:
    if isinstance(labels, xr.DataArray):
        return labels
    if np.ndim(labels) != 2:
        raise LabelError("Labels must be a (y, x) array of class codes. See open_labels.")
    return xr.DataArray(labels, dims=("y", "x"))


def split_groups(
    labels: xr.DataArray, *, test_share: float = 1 / 3, gap: int = 13, seed: int = 0
) -> tuple[xr.DataArray, xr.DataArray]:
    """Split labels into training and test labels, in whole polygons or blocks.

    Training labels less than `gap` pixels from a test label are in neither part.
    """
    if not 0 < test_share < 1 or gap < 0:
        raise SettingsError("test_share must lie between 0 and 1, and gap cannot be negative.")
    found = as_labels(labels)
    held = splits.hold_out(found, test_share, gap, np.random.default_rng(seed))[0]
    return _parts(labels, found[splits.apart(found, held, gap)], found[held])


def split_random(
    labels: xr.DataArray, per_class: int, *, seed: int = 0
) -> tuple[xr.DataArray, xr.DataArray]:
    """The paper's split: `per_class` random pixels of each class train, and the rest test.

    A class with no more than that gives half. Test pixels lie beside training pixels, which
    flatters every method that uses neighbours; `split_groups` does not.
    """
    if per_class < 1:
        raise SettingsError(f"per_class must be at least 1, not {per_class}.")
    found = as_labels(labels)
    chosen = splits.at_random(found, per_class, np.random.default_rng(seed))
    return _parts(labels, found[chosen], found[~chosen])


def _parts(labels: Any, first: Labels, second: Labels) -> tuple[xr.DataArray, xr.DataArray]:
    like = _named(labels)
    grid = as_scene(like)[0].grid
    return _wrapped(first, like, grid), _wrapped(second, like, grid)
