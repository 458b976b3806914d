"""Labels as DataArrays."""

import json
import math
import os
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
import xarray as xr

from hsiscale.api.cubes import Cube, as_dataarray, as_map_scene, as_scene
from hsiscale.api.lazy import (
    files_behind,
    from_windows,
    on_grid_of,
    origin_of,
    remember_files,
    remembered,
)
from hsiscale.errors import LabelError, SettingsError, forcing, stop_unless_forced
from hsiscale.grid import Grid, Window
from hsiscale.labels import recoding
from hsiscale.labels.reading import LabelSource, read_labels
from hsiscale.labels.table import Labels
from hsiscale.options import LabelOptions, several
from hsiscale.scenes.arrays.coordinates import with_corners_of
from hsiscale.scenes.arrays.dimensions import find_dims
from hsiscale.scenes.maps import seems_to_hold
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import PathLike, Paths, expand
from hsiscale.training.data import splits
from hsiscale.vectors.frames import GeoFrame, features_of_frame, is_frame

if TYPE_CHECKING:
    import pyproj
    import rasterio.crs

CrsLike: TypeAlias = "str | int | pyproj.CRS | rasterio.crs.CRS"
LabelArray = xr.DataArray | np.ndarray
LabelsLike = LabelArray | PathLike | GeoFrame
Names = str | Sequence[str] | None

_CHUNK_SIDE = 1024
_CHECK_PIXELS = "legend_witnesses"  # The attribute by which `recoding` tells a stale legend.


@dataclass(frozen=True)
class _OpenedLabels:
    """What a lazy array of labels was made from. `legend` is its attribute of that name."""

    labels: Labels
    grid: Grid
    legend: str


def open_labels(
    paths: Paths | GeoFrame,
    like: Cube,
    field: Names = None,
    *,
    layer: Names = None,
    crs: "CrsLike | None" = None,
    min_cover: float | None = None,
    nodata: float | None = None,
    group: str | None = None,
    force: bool = False,
) -> xr.DataArray:
    """Open polygons, points or label rasters as a lazy (y, x) array of codes on a cube's grid.

    Only the labelled pixels are held in memory. Past 10 million of them, a sample that keeps the
    rare classes is taken, with a warning.

    Parameters
    ----------
    paths : path, pattern, list of those, or GeoDataFrame
        The labels.
    like : DataArray, Dataset or NumPy array
        The cube whose grid the labels are put on.
    field : str or list of str, optional
        The attribute or variable with the classes. Each file takes the first that it has.
    layer : str or list of str, optional
        Layers, KML folders or sheets, by name or by a pattern such as ``"*"``. Where none has a
        class field, each layer's name is its class.
    crs : str, int or CRS, optional
        Overrides the labels' own. ``"pixels"`` means the cube's columns and rows.
    min_cover : float, optional
        Polygons label only the pixels that their class covers by this share, from 0 to 1.
    nodata : float, optional
        A value that means unlabelled. Negative values always do.
    group : str, optional
        An attribute such as the plot or the day. `fit` holds out together the labels that share it.
    force : bool, default False
        Whether to go on although a check of fitness failed.

    Returns
    -------
    xarray.DataArray
        Class codes, with ``_FillValue`` where there is no label. The ``legend`` attribute is JSON
        with each class's code, name and colour.

    Examples
    --------
    >>> cube = hsiscale.open_cube("scene.tif")
    >>> labels = hsiscale.open_labels("plots.gpkg", like=cube, field="class")
    >>> labels.shape
    (60, 72)
    >>> import json
    >>> [entry["name"] for entry in json.loads(labels.legend)]
    ['crop', 'forest', 'town', 'water']
    """
    cube = as_dataarray(like)
    grid = as_scene(cube).grid
    options = label_options(field, layer, crs, min_cover, nodata, group)
    if hasattr(paths, "ndim") and not is_frame(paths):
        raise LabelError("open_labels takes files or a GeoDataFrame. Give an array to fit itself.")
    with forcing(force):
        labels = as_labels(paths, grid, options)
    return _to_dataarray(labels, cube, grid)


def label_options(
    field: Names,
    layer: Names = None,
    crs: "CrsLike | None" = None,
    min_cover: float | None = None,
    nodata: float | None = None,
    group: str | None = None,
    fraction_field: Names = None,
) -> LabelOptions:
    return LabelOptions(
        field=tuple(map(str, several(field))),
        layer=tuple(map(str, several(layer))),
        labels_nodata=nodata,
        labels_crs=crs,
        min_cover=min_cover,
        group=group,
        fraction_field=several(fraction_field),
    )


def _to_dataarray(labels: Labels, like: xr.DataArray, grid: Grid) -> xr.DataArray:
    """Return a lazy array in which each chunk is painted from the labels that lie in it."""
    legend = labels.legend
    by_chunk = {
        (labels.rows[indices[0]] // _CHUNK_SIDE, labels.cols[indices[0]] // _CHUNK_SIDE): indices
        for indices in labels.blocks(_CHUNK_SIDE)
    }

    def task(window: Window) -> Callable[[], np.ndarray]:
        chunk = window.top // _CHUNK_SIDE, window.left // _CHUNK_SIDE
        return partial(_paint, labels[by_chunk.get(chunk, np.zeros(0, int))], window)

    name, chunk = f"labels-{uuid.uuid4().hex}", (_CHUNK_SIDE, _CHUNK_SIDE)
    data = from_windows(name, task, whole=grid.window, chunk=chunk, dtype=legend.dtype)
    legend_json = json.dumps(legend.to_json())
    array = on_grid_of(like, remembered(data, _OpenedLabels(labels, grid, legend_json)), "labels")
    array.attrs = {
        "_FillValue": legend.dtype.type(legend.nodata),
        "legend": legend_json,
        _CHECK_PIXELS: recoding.check_pixel_note(labels, grid, legend_json),
    }
    return remember_files(array, (*labels.files, *files_behind(like)))


def _paint(labels: Labels, window: Window) -> np.ndarray:
    plane = np.full(window.shape, labels.legend.nodata, labels.legend.dtype)
    plane[labels.rows - window.top, labels.cols - window.left] = labels.codes
    return plane


def aligned_with_cube(labels: LabelsLike, cube: xr.DataArray) -> LabelsLike:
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
        given = labels.indexes.get(dim)
        if given is not None and len(given) > 1 and given[::-1].equals(cube.indexes.get(dim)):
            labels = labels.isel({dim: slice(None, None, -1)})
    return with_corners_of(cube, labels)


def as_sources(
    labels: LabelsLike | Paths, grid: Grid, options: LabelOptions, are_values: bool = False
) -> list[LabelSource]:
    """Return what `read_labels` takes, for labels that are to go onto this grid."""
    if is_frame(labels):
        return [features_of_frame(labels)]
    if are_paths(labels):
        return [*expand(cast(Paths, labels))]
    array = _require_dataarray(cast(LabelsLike, labels))
    unplaced = as_map_scene(array, "the label array")
    raster = _with_georeferencing(unplaced, grid)
    legend_text = str(array.attrs.get("legend"))
    opened = origin_of(array, _OpenedLabels)
    is_unchanged = opened and opened.legend == legend_text and options.labels_nodata is None
    if opened and are_values:
        raise LabelError("open_labels gives classes. For measured values, give its file itself.")
    if opened and is_unchanged and grid.matches(raster.grid):
        return [opened.labels]
    if are_values or seems_to_hold(raster) != "classes":
        return [raster]
    # Attributes outlive arithmetic, so they may no longer fit the values.
    note = array.attrs.get(_CHECK_PIXELS)
    if check_pixels := recoding.read_check_pixels(unplaced, note, legend_text):
        raster = recoding.without_stale_attributes(raster, check_pixels)
    else:
        recoding.refuse_unlisted_codes(raster)
    return [_with_decoded_nodata(raster, array)]


def as_labels(
    labels: LabelsLike | Paths, grid: Grid | None = None, options: LabelOptions | None = None
) -> Labels:
    """Return the pixels that have a class, on a grid or else on the labels' own."""
    options = options or LabelOptions()
    grid = grid or as_scene(_require_dataarray(cast(LabelsLike, labels)), "the label array").grid
    sources = as_sources(labels, grid, options)
    return read_labels([(source, [(0, grid)]) for source in sources], options)


def are_paths(labels: object) -> bool:
    items = labels if isinstance(labels, list | tuple) else [labels]
    return all(isinstance(item, str | os.PathLike) for item in items)


def _with_georeferencing(raster: Scene, grid: Grid) -> Scene:
    """Give a label raster the grid's CRS if it has none, or the whole grid if either is bare."""
    if raster.grid.georeferenced and grid.georeferenced:
        return replace(raster, grid=replace(raster.grid, crs=raster.grid.crs or grid.crs))
    if raster.grid.window == grid.window:
        return replace(raster, grid=grid)
    parts, rest = divmod(raster.grid.height, grid.height)
    if rest or raster.grid.width != parts * grid.width:  # Finer labels may cut each pixel evenly.
        raise LabelError(
            f"The labels' shape is {raster.grid.window.shape}, and the cube's is "
            f"{grid.window.shape}. Give labels on the cube's grid, or use open_labels."
        )
    return raster


def _with_decoded_nodata(raster: Scene, array: xr.DataArray) -> Scene:
    """Declare NaN as nodata where xarray turned a fill value into it, so that 0 may be a class."""
    if raster.nodata is not None:
        return raster
    fill = array.encoding.get("_FillValue")
    if fill is not None and fill != 0 and not math.isnan(fill):
        return replace(raster, nodata=math.nan)
    if array.dtype.kind == "f" and array.isnull().any() and (array == 0).any():
        stop_unless_forced(
            "labels",
            "The labels hold both NaN and 0, and do not say whether 0 is a class",
            "Use .rio.write_nodata(np.nan) if it is, and .rio.write_nodata(0) if it is not",
        )
    return raster


def _require_dataarray(labels: LabelsLike) -> xr.DataArray:
    if isinstance(labels, xr.DataArray):
        return labels
    if is_frame(labels) or are_paths(labels):
        raise LabelError("Files and GeoDataFrames have no grid of their own. Add like=cube.")
    if (count := np.ndim(cast(np.ndarray, labels))) not in (2, 3):
        raise LabelError("Labels must be a (y, x) array of class codes. See open_labels.")
    return xr.DataArray(labels, dims=("class", "y", "x")[-count:])


def split_groups(
    labels: LabelsLike,
    *,
    test_share: float = 1 / 3,
    gap: int = 13,
    seed: int = 0,
    like: Cube | None = None,
    field: Names = None,
) -> tuple[xr.DataArray, xr.DataArray]:
    """Split labels into training and test labels, in whole polygons or blocks.

    Parameters
    ----------
    labels : DataArray, NumPy array, GeoDataFrame or path
        The labels. The last two need ``like``.
    test_share : float
        The share of the labels to hold out, between 0 and 1.
    gap : int
        Training labels less than this many pixels from a test label are in neither part.
    seed : int
        The same seed gives the same split.
    like : DataArray, Dataset or NumPy array, optional
        The cube on whose grid a GeoDataFrame or a file is put.
    field : str or list of str, optional
        Their attribute with the classes.

    Returns
    -------
    training, test : xarray.DataArray
        Arrays like those of ``open_labels``.

    Examples
    --------
    >>> cube = hsiscale.open_cube("scene.tif")
    >>> training, test = hsiscale.split_groups("plots.gpkg", gap=2, like=cube)
    >>> bool(((training > 0) & (test > 0)).any())
    False
    """
    if not 0 < test_share < 1 or gap < 0:
        raise SettingsError("test_share must lie between 0 and 1, and gap cannot be negative.")
    array = _array_to_split(labels, like, field)
    found = as_labels(array)
    held = splits.hold_out(found, test_share, gap, np.random.default_rng(seed))
    held = splits.with_every_class_to_train(found, held, gap)
    if not held.any():
        raise LabelError(
            f"No label can be held out {gap} pixels from those that every class needs for "
            "training. Lower gap, or add labels."
        )
    return _split_arrays(array, found[splits.apart(found, held, gap)], found[held])


def split_random(
    labels: LabelsLike,
    per_class: int,
    *,
    seed: int = 0,
    like: Cube | None = None,
    field: Names = None,
) -> tuple[xr.DataArray, xr.DataArray]:
    """Split labels as the paper does: some random pixels of each class train, and the rest test.

    Test pixels lie beside training pixels, which flatters every method that uses neighbours;
    ``split_groups`` does not.

    Parameters
    ----------
    labels, seed, like, field
        As for ``split_groups``.
    per_class : int
        How many pixels of each class train. A class with no more than that gives half.

    Returns
    -------
    training, test : xarray.DataArray
        Arrays like those of ``open_labels``.

    Examples
    --------
    >>> cube = hsiscale.open_cube("scene.tif")
    >>> training, test = hsiscale.split_random("plots.gpkg", per_class=5, like=cube)
    >>> int((training > 0).sum())
    20
    """
    if per_class < 1:
        raise SettingsError(f"per_class must be at least 1, not {per_class}.")
    array = _array_to_split(labels, like, field)
    found = as_labels(array)
    chosen = splits.at_random(found, per_class, np.random.default_rng(seed))
    return _split_arrays(array, found[chosen], found[~chosen])


def _array_to_split(labels: LabelsLike, like: Cube | None, field: Names) -> xr.DataArray:
    if like is not None and (is_frame(labels) or are_paths(labels)):
        return open_labels(cast("Paths | GeoFrame", labels), like, field)
    return _require_dataarray(labels)


def _split_arrays(
    like: xr.DataArray, training: Labels, test: Labels
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return both parts of a split as arrays like the labels that were split."""
    grid = as_scene(like).grid
    return _to_dataarray(training, like, grid), _to_dataarray(test, like, grid)
