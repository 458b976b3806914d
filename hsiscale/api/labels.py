"""Labels as DataArrays."""

import json
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
import xarray as xr

from hsiscale.api.cubes import as_scene
from hsiscale.api.lazy import from_windows, on_grid_of, origin_of, remembered
from hsiscale.errors import LabelError, SettingsError, warn
from hsiscale.grid import Grid, Window
from hsiscale.labels.options import LabelOptions
from hsiscale.labels.pixels import Labels
from hsiscale.labels.reading import labels_of_raster, read_labels
from hsiscale.scenes.coordinates import with_corners_of
from hsiscale.scenes.dimensions import find_dims
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import PathLike, Paths
from hsiscale.training import splits

if TYPE_CHECKING:
    import pyproj
    import rasterio.crs

CrsLike: TypeAlias = "str | int | pyproj.CRS | rasterio.crs.CRS"
LabelArray = xr.DataArray | np.ndarray
LabelSource = LabelArray | PathLike

_CHUNK_SIDE = 1024


@dataclass(frozen=True)
class _OpenedLabels:
    """What a lazy array of labels was made from. `legend` is its attribute of that name."""

    labels: Labels
    grid: Grid
    legend: str


def open_labels(
    paths: Paths,
    like: xr.DataArray,
    field: str | None = None,
    *,
    layer: str | None = None,
    crs: "CrsLike | None" = None,
    min_cover: float | None = None,
) -> xr.DataArray:
    """Open polygons, points or label rasters as a lazy (y, x) array of codes on a cube's grid.

    Only the labelled pixels are held in memory. `field` is the attribute (or the variable) with
    the classes, and `crs` overrides the files' own. With `min_cover`, polygons label only the
    pixels that their class covers by that share. The `legend` attribute is JSON.
    """
    grid = as_scene(like).grid
    labels = read_labels(paths, [(0, grid)], label_options(field, layer, crs, min_cover))
    return _to_dataarray(labels, like, grid)


def label_options(
    field: str | None, layer: str | None, crs: "CrsLike | None", min_cover: float | None
) -> LabelOptions:
    # The options hand the CRS to pyproj, which takes more than text.
    return LabelOptions(
        fields=(field,) if field else (),
        layers=(layer,) if layer else (),
        crs=cast("str | None", crs),
        min_cover=min_cover,
    )


def _to_dataarray(labels: Labels, like: xr.DataArray, grid: Grid) -> xr.DataArray:
    """Return a lazy array in which each chunk is painted from the labels that lie in it."""
    legend = labels.legend
    by_chunk = {}
    for indices in labels.blocks(_CHUNK_SIDE):
        first = indices[0]
        by_chunk[_chunk_at(int(labels.rows[first]), int(labels.cols[first]))] = indices

    def task(window: Window) -> Callable[[], np.ndarray]:
        indices = by_chunk.get(_chunk_at(window.top, window.left), np.zeros(0, int))
        return partial(_paint, labels[indices], window)

    data = from_windows(
        "labels", task, whole=grid.window, chunk=(_CHUNK_SIDE, _CHUNK_SIDE), dtype=legend.dtype
    )
    legend_json = json.dumps(legend.to_json())
    array = on_grid_of(like, remembered(data, _OpenedLabels(labels, grid, legend_json)), "labels")
    array.attrs = {"_FillValue": legend.dtype.type(legend.nodata), "legend": legend_json}
    return array


def _chunk_at(row: int, col: int) -> tuple[int, int]:
    return row // _CHUNK_SIDE, col // _CHUNK_SIDE


def _paint(labels: Labels, window: Window) -> np.ndarray:
    plane = np.full(window.shape, labels.legend.nodata, labels.legend.dtype)
    plane[labels.rows - window.top, labels.cols - window.left] = labels.codes
    return plane


def aligned_with_cube(labels: LabelSource, cube: xr.DataArray) -> LabelSource:
    """Return the labels turned to lie as the cube does.

    A NumPy array has its axes in the cube's order, so beside an (x, y) cube it is transposed. A
    DataArray is flipped along a coordinate that runs the other way from the cube's.
    """
    axes = find_dims(cube)
    spatial = [dim for dim in cube.dims if dim in (axes.y, axes.x)]
    if isinstance(labels, np.ndarray):
        return labels.T if spatial[0] == axes.x else labels
    if not isinstance(labels, xr.DataArray):
        return labels
    for dim in spatial:
        own, wanted = labels.indexes.get(dim), cube.indexes.get(dim)
        if own is not None and wanted is not None and own[::-1].equals(wanted) and len(own) > 1:
            labels = labels.isel({dim: slice(None, None, -1)})
    return with_corners_of(cube, labels)


def as_labels(labels: LabelSource, grid: Grid | None = None) -> Labels:
    """Return the labelled pixels on a grid, or with no grid on the labels' own."""
    if isinstance(labels, str | os.PathLike) and grid:
        return read_labels(labels, [(0, grid)], LabelOptions())
    array = _require_dataarray(labels)
    raster = as_scene(array, "the label array")
    grid = grid or raster.grid
    raster = _with_georeferencing(raster, grid)
    opened = origin_of(array, _OpenedLabels)
    if opened and opened.legend == array.attrs.get("legend") and grid.matches(raster.grid):
        return opened.labels
    return labels_of_raster(_with_decoded_nodata(raster, array), grid)


def _with_georeferencing(raster: Scene, grid: Grid) -> Scene:
    """Give a label raster the grid's CRS if it has none, or the whole grid if either is bare."""
    if raster.grid.georeferenced and grid.georeferenced:
        if raster.grid.crs:
            return raster
        return replace(raster, grid=replace(raster.grid, crs=grid.crs))
    if raster.grid.window != grid.window:
        raise LabelError(
            f"The labels' shape is {raster.grid.window.shape}, and the cube's is "
            f"{grid.window.shape}. Give labels on the cube's grid, or use open_labels."
        )
    return replace(raster, grid=grid)


def _with_decoded_nodata(raster: Scene, array: xr.DataArray) -> Scene:
    """Declare NaN as nodata where xarray turned a fill value into it, so that 0 may be a class."""
    if raster.nodata is not None:
        return raster
    fill = array.encoding.get("_FillValue")
    if fill is not None and fill != 0 and not math.isnan(fill):
        raster = replace(raster, nodata=math.nan)
    is_float = array.dtype.kind == "f"
    if raster.nodata is None and is_float and array.isnull().any() and (array == 0).any():
        warn("The labels hold both NaN and 0. If 0 is a class, use .rio.write_nodata(np.nan).")
    return raster


def _require_dataarray(labels: LabelSource) -> xr.DataArray:
    if isinstance(labels, xr.DataArray):
        return labels
    if isinstance(labels, str | os.PathLike) or np.ndim(labels) != 2:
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
    held = splits.hold_out(found, test_share, gap, np.random.default_rng(seed))
    return _split_arrays(labels, found[splits.apart(found, held, gap)], found[held])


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
    return _split_arrays(labels, found[chosen], found[~chosen])


def _split_arrays(
    labels: LabelArray, training: Labels, test: Labels
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return both parts of a split as arrays like the labels that were split."""
    like = _require_dataarray(labels)
    grid = as_scene(like).grid
    return _to_dataarray(training, like, grid), _to_dataarray(test, like, grid)
