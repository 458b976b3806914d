"""Dask arrays that remember what they were made from.

An array that comes back unchanged is served straight from its file, labels or model, which is
faster than its graph. Any change gives a Dask array a new name, so the memory cannot go stale.
"""

import uuid
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from hsiscale.grid import Window
from hsiscale.scenes.coordinates import grid_coordinates, read_grid
from hsiscale.scenes.dataarray import Axes

T = TypeVar("T")
_origins: dict[str, Any] = {}


def remembered(array: da.Array, origin: Any) -> da.Array:
    _origins[array.name] = origin
    weakref.finalize(array, _origins.pop, array.name, None)
    return array


def origin_of(array: xr.DataArray, kind: type[T]) -> T | None:
    found = _origins.get(array.data.name) if array.chunks else None
    return found if isinstance(found, kind) else None


def new_name(prefix: str) -> str:
    return f"{prefix}-{uuid.uuid4().hex}"


def from_windows(
    prefix: str,
    whole: Window,
    chunk: tuple[int, int],
    leading: tuple[int, ...],
    dtype: np.dtype,
    task: Callable[[Window], Callable[[], np.ndarray]],
) -> da.Array:
    """An array whose chunk at each window is the result of calling `task(window)`."""
    name, first = new_name(prefix), (0,) * len(leading)
    graph: dict[Any, Any] = {
        (name, *first, window.top // chunk[0], window.left // chunk[1]): (task(window),)
        for window in whole.tiles(*chunk)
    }
    chunks = da.core.normalize_chunks((*leading, *chunk), (*leading, *whole.shape))
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def on_grid_of(
    template: xr.DataArray, axes: Axes, data: Any, name: str, leading: Sequence[Hashable] = ()
) -> xr.DataArray:
    """The data with the template's spatial coordinates."""
    spatial = {axes.y, axes.x}
    coords = {key: c.variable for key, c in template.coords.items() if set(c.dims) <= spatial}
    coords = {key: coord for key, coord in coords.items() if key not in leading}
    array = xr.DataArray(data, coords, (*leading, axes.y, axes.x), name)
    mapping = template.encoding.get("grid_mapping") or template.attrs.get("grid_mapping")
    if "pixel_row" in coords:  # rioxarray trusts a rotated grid's transform, even after slicing.
        fresh = grid_coordinates(read_grid(template, axes.y, axes.x))
        array = array.assign_coords(
            pixel_row=(axes.y, fresh["pixel_row"][1]),
            pixel_column=(axes.x, fresh["pixel_column"][1]),
            spatial_ref=fresh["spatial_ref"],
        )
    if mapping in coords:
        array.encoding["grid_mapping"] = mapping
    return array
