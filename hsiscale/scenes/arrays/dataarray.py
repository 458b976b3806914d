"""DataArrays as scenes."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
import xxhash

from hsiscale.grid import Window
from hsiscale.legend import MAX_CLASSES, Legend, parse_legend
from hsiscale.scenes.arrays.band_metadata import read_bands
from hsiscale.scenes.arrays.coordinates import read_grid
from hsiscale.scenes.arrays.dimensions import Axes, find_dims
from hsiscale.scenes.class_rasters import unlabelled_value
from hsiscale.scenes.nodata import storable_nodata
from hsiscale.scenes.reader import Piece, Reader, WindowRead
from hsiscale.scenes.scene import Scene, check_size, own_tags
from hsiscale.storage.versions import fingerprint_files

_NODATA_ATTRIBUTES = ("_FillValue", "missing_value", "nodata", "nodatavals")


def from_dataarray(array: xr.DataArray, name: str) -> Scene:
    """Return a scene that reads from the array. `name` is what messages call it."""
    axes = find_dims(array)
    block = (1, 1)
    if array.chunks:
        chunks = array.variable.chunksizes
        block = (max(chunks[axes.y]), max(chunks[axes.x]))
    nodata = storable_nodata(declared_nodata(array), array.dtype)
    reader = ArrayReader(array.variable, axes, nodata)
    scene = describe(array, axes, name, reader, array.dtype.newbyteorder("="))
    fingerprint = f"{_digest_of_values(array.data)} {array.dims}"
    return replace(scene, block=block, whole_blocks=block != (1, 1), fingerprint=fingerprint)


def _digest_of_values(values: Any) -> str:
    """Return text that differs for arrays of other values. Only one in memory is read for it."""
    if hasattr(values, "dask"):
        return str(values.name)
    values = whole = np.asanyarray(values)
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    layout = values.dtype, values.shape, values.strides
    if isinstance(whole, np.memmap) and whole.filename and whole.mode == "r":
        start = whole.offset + values.ctypes.data - whole.ctypes.data
        return f"{fingerprint_files(str(whole.filename))} {start} {layout}"
    digest = xxhash.xxh3_128(repr(layout).encode())
    in_memory_order = values.transpose(np.argsort(np.abs(values.strides))[::-1])
    for slab in in_memory_order:  # So that a view is not copied whole.
        digest.update(np.ascontiguousarray(slab).view(np.uint8).data)
    return digest.hexdigest()


def describe(array: xr.DataArray, axes: Axes, name: str, reader: Reader, dtype: np.dtype) -> Scene:
    """Return a scene with the array's grid, bands, nodata and legend."""
    band_count = array.sizes[axes.band] if axes.band else 1
    check_size(name, band_count, array.sizes[axes.y], array.sizes[axes.x])
    names, colours = parse_legend(array.attrs.get("legend") or array.attrs.get("HSISCALE_LEGEND"))
    return Scene(
        name=name,
        grid=read_grid(array, axes.y, axes.x),
        bands=read_bands(array, axes.band, band_count),
        dtype=dtype,
        nodata=declared_nodata(array),
        reader=reader,
        modes=tuple((str(dim), array.sizes[dim]) for dim in axes.modes),
        days=_days(array, axes),
        tags=own_tags(array.attrs),
        class_names=names,
        class_colours=colours,
    )


def _days(array: xr.DataArray, axes: Axes) -> tuple[int, ...]:
    """Return each step's day of the year, if the array has a date or a dimension of them."""
    dates = array.coords.get(axes.modes[0] if len(axes.modes) == 1 else "time")
    if dates is None or dates.dtype.kind != "M" or len(axes.modes) > 1 or dates.isnull().any():
        return ()
    return tuple(np.ravel(dates.dt.dayofyear).tolist())


def legend_attribute(scene: Scene) -> dict[str, str]:
    """Return the attribute from which `describe` would find a class raster's legend again."""
    codes = [code for code in scene.class_names if code != unlabelled_value(scene)]
    if not 0 < len(codes) <= MAX_CLASSES:
        return {}
    legend = Legend.of(codes, scene.class_names, scene.class_colours)
    return {"legend": json.dumps(legend.to_json())}


def declared_nodata(array: xr.DataArray) -> float | None:
    """Return the value that the array's attributes give for no data, if any."""
    for key in _NODATA_ATTRIBUTES:
        values = np.ravel(array.attrs.get(key, ()))
        if values.size and values.dtype.kind in "iuf":
            return values[0].item()
    return None


class ArrayReader(Reader):
    """Reads pixels that the caller holds, in memory or behind a Dask graph.

    If the variable is only a part of the scene, it starts at row `top` and column `left`.
    """

    def __init__(
        self, variable: xr.Variable, axes: Axes, nodata: float | None, top: int = 0, left: int = 0
    ) -> None:
        self.variable = variable
        self.axes = axes
        self.nodata = nodata
        self.top = top
        self.left = left
        self.lazy = bool(variable.chunks)

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        return self.axes.read(self.variable, window.moved(-self.top, -self.left), bands)

    def piece(self, window: Window, bands: Sequence[int]) -> Piece:
        """Cut out the window, so that a job carries no more of the array than it needs."""
        axes = self.axes
        part = axes.cut(self.variable, window, bands=slice(None))
        if not part.chunks:
            reader = ArrayReader(part, axes, self.nodata, top=window.top, left=window.left)
            return Piece(WindowRead(reader, window, bands), self.nodata)
        if axes.band and list(bands) != list(range(part.sizes[axes.band])):
            part = part.isel({axes.band: list(bands)})
        lazy_pixels = part.transpose(..., *axes.reading_order).data
        if lazy_pixels.ndim != 3:
            lazy_pixels = lazy_pixels.reshape(-1, *window.shape)
        return Piece(lazy_pixels, self.nodata)
