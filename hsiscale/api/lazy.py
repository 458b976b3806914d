"""Dask arrays that remember what they were made from.

An array that comes back unchanged is served straight from its file, labels or model, which is
faster than its graph. Any change gives a Dask array a new name, so the memory cannot go stale.
"""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from hsiscale.api.provenance import files_behind, remember_files
from hsiscale.grid import Window
from hsiscale.scenes.arrays.coordinates import placing_coordinates
from hsiscale.scenes.arrays.dimensions import find_dims

T = TypeVar("T")
_origins: dict[str, list[object]] = {}  # By name, with an entry for each living array of that name.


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
