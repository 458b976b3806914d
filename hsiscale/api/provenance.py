"""The files that an array came from, so that no output replaces one of them."""

import os
from collections.abc import Iterable, Iterator

import dask.array as da
import xarray as xr

# In `encoding`, beside the `source` that xarray and rioxarray set.
_FILES_KEY = "source_files"
# Dask gives a layer this prefix if it holds the object that an array's chunks are cut from.
_SOURCE_LAYER = "original-"
# xarray wraps a file's reader in several objects. These lead from each to the next, for rioxarray,
# netCDF and Zarr, and end at the path.
_WAYS_TO_PATH = ("filename", "_filename", "root", "array", "datastore", "_array", "store")
_MOST_WRAPPERS = 16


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
        if isinstance(source, str | os.PathLike):
            return [os.fspath(source)]
    return []
