"""Lazy arrays that remember what they were made from, and which files they read.

An array that comes back unchanged is served straight from its file, labels or model, which is
faster than its graph. Any change gives a Dask array a new name, so the memory cannot go stale.
"""

import os
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from hsiscale.grid import Window
from hsiscale.scenes.arrays.coordinates import placing_coordinates
from hsiscale.scenes.arrays.dimensions import find_dims

T = TypeVar("T")
_origins: dict[str, list[object]] = {}  # By name, with an entry for each living array of that name.
# In `encoding`, beside the `source` that xarray and rioxarray set.
_FILES_KEY = "source_files"
# Dask gives a layer this prefix if it holds the object that an array's chunks are cut from.
_SOURCE_LAYER = "original-"
# xarray wraps a file's reader in several objects. These lead from each to the next, for rioxarray,
# netCDF and Zarr, and end at the path.
_WAYS_TO_PATH = ("_filename", "root", "array", "manager", "_args", "datastore", "_array", "store")
_MOST_WRAPPERS = 16


def remembered(array: da.Array, origin: object) -> da.Array:
    """Note what the array was made from, for as long as it lives, and return it."""
    _origins.setdefault(array.name, []).append(origin)
    weakref.finalize(array, _forget, array.name)
    return array


def _forget(name: str) -> None:
    del _origins[name][0]
    if not _origins[name]:
        del _origins[name]


def origin_of(array: xr.DataArray, kind: type[T]) -> T | None:
    """Return what the array was made from, if that is of this kind and the array is unchanged."""
    *_, found = _origins.get(array.data.name, [None]) if array.chunks else [None]
    return found if isinstance(found, kind) else None


def from_windows(
    name: str,
    task: Callable[[Window], Callable[[], np.ndarray]],
    *,
    whole: Window,
    chunk: tuple[int, int],
    dtype: np.dtype,
    leading: tuple[int, ...] = (),
) -> da.Array:
    """Return an array whose chunk at each window is the result of calling `task(window)`.

    `leading` is the shape of any dimensions before y and x, which are not cut into chunks.
    """
    height, width = chunk
    leading_index = (0,) * len(leading)
    graph = {
        (name, *leading_index, window.top // height, window.left // width): (task(window),)
        for window in whole.tiles(height, width)
    }
    chunks = da.core.normalize_chunks((*leading, *chunk), (*leading, *whole.shape))
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def on_grid_of(
    template: xr.DataArray, data: da.Array, name: str, leading: Sequence[Hashable] = ()
) -> xr.DataArray:
    """Give data the template's spatial coordinates. `leading` names its other dimensions."""
    axes = find_dims(template)
    placing = placing_coordinates(template, axes.y, axes.x)
    coords = {key: coord for key, coord in placing.items() if key not in leading}
    array = xr.DataArray(data, coords=coords, dims=(*leading, axes.y, axes.x), name=name)
    declared = template.encoding.get("grid_mapping") or template.attrs.get("grid_mapping")
    mapping = declared if declared in coords else "spatial_ref"
    if mapping in coords:
        array.encoding["grid_mapping"] = mapping
    return remember_files(array, files_behind(template))


def remember_files(array: xr.DataArray, files: Iterable[str]) -> xr.DataArray:
    """Return the array with a note of these files, for `files_behind`.

    The coordinates carry the note too, since arithmetic keeps their encoding but not the array's.
    """
    noted = array.copy(deep=False)
    all_files = tuple(dict.fromkeys([*files_behind(array), *files]))
    if all_files:
        for variable in (noted.variable, *noted.coords.variables.values()):
            variable.encoding = variable.encoding | {_FILES_KEY: all_files}
    return noted


def files_behind(array: object) -> list[str]:
    """Return the paths and URLs that an array or a Dataset came from, as far as that is known."""
    if isinstance(array, xr.Dataset):
        variables = list(array.variables.values())
        files = list(_noted_files(array))
    elif isinstance(array, xr.DataArray):
        variables = [array.variable, *array.coords.variables.values()]
        files = []
    else:
        return []
    for variable in variables:
        files.extend(_noted_files(variable))
        if variable.chunks and isinstance(variable.data, da.Array):
            files.extend(_files_in_graph(variable.data))
    return list(dict.fromkeys(files))


def _noted_files(holder: xr.Dataset | xr.Variable) -> Iterator[str]:
    yield from holder.encoding.get(_FILES_KEY, ())
    source = holder.encoding.get("source")
    if isinstance(source, str | os.PathLike):
        yield os.fspath(source)


def _files_in_graph(array: da.Array) -> Iterator[str]:
    for name, layer in getattr(array.dask, "layers", {}).items():
        if name.startswith(_SOURCE_LAYER):
            for source in layer.values():
                yield from _files_read_by(source)


def _files_read_by(source: object) -> Iterable[str]:
    """Return the files behind the object that Dask slices: `open_cube`'s, or one of xarray's."""
    if files := getattr(source, _FILES_KEY, ()):
        return files
    for _ in range(_MOST_WRAPPERS):
        way = next((way for way in _WAYS_TO_PATH if hasattr(source, way)), None)
        if way is None:
            break
        source = getattr(source, way)
        if isinstance(source, tuple):  # The arguments with which the file is opened.
            source = next(iter(source), None)
        if isinstance(source, str | os.PathLike):
            return [os.fspath(source)]
    return []
