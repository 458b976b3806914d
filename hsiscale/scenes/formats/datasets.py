"""Zarr and netCDF, through xarray."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hsiscale.bands import consecutive_runs
from hsiscale.errors import SceneError
from hsiscale.grid import Window
from hsiscale.scenes import buffers
from hsiscale.scenes.dataarray import Axes, describe, find_dims
from hsiscale.scenes.formats.arrays import choose_variable, find_axes
from hsiscale.scenes.formats.hdf5 import is_hdf5
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene
from hsiscale.storage import handles
from hsiscale.storage.paths import (
    display_path,
    filesystem,
    fingerprint_files,
    is_url,
    open_binary,
    suffix,
    with_retries,
)
from hsiscale.version import CUBE_FORMAT_VERSION

_NETCDF = (".nc", ".nc4")


def _open(path: str) -> xr.Dataset:
    options: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "cache": False}
    if suffix(path) in _NETCDF:
        engine = "h5netcdf" if is_hdf5(path) else "scipy"
        source = open_binary(path) if is_url(path) else path
        return xr.open_dataset(source, engine=engine, decode_coords="all", **options)
    import zarr

    if is_url(path):
        filesystem(path)  # Names the extra if it is missing.
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            return xr.open_dataset(path, engine="zarr", decode_coords="all", **options)
    except (KeyError, ValueError):  # A store that was written without xarray names no axes.
        node = zarr.open(path, mode="r")
        arrays = dict(node.arrays()) if isinstance(node, zarr.Group) else {"array": node}
        return xr.Dataset({name: _unnamed(name, array) for name, array in arrays.items()})


def _unnamed(name: str, array: Any) -> xr.Variable:
    import dask.array

    dims = array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    dims = dims or [f"{name}_{axis}" for axis in range(array.ndim)]
    return xr.Variable(dims, dask.array.from_zarr(array), array.attrs, {"chunks": array.chunks})


@dataclass(frozen=True)
class DatasetReader(Reader):
    path: str
    fingerprint: str
    name: str
    axes: Axes
    dtype: np.dtype

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        return with_retries(self.path, lambda: self._read(window, bands), handles.forget)

    def _read(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        dataset = handles.handle((self.path, self.fingerprint), lambda: _open(self.path))
        return self.axes.read(dataset.variables[self.name], window, bands).view(self.dtype)


class ZarrReader(DatasetReader):
    """For a store of (band, y, x), whose chunks Zarr can put straight into the frame."""

    def framed(self, window: Window, bands: Sequence[int], frame: Window) -> np.ndarray:
        if len(stretches := consecutive_runs(bands)) > 1:
            return super().framed(window, bands, frame)
        out = buffers.empty((len(bands), *frame.shape), self.dtype)
        part = slice(stretches[0].start, stretches[0].stop), *window.slices
        inner = window.within(frame).cut(out)
        with_retries(self.path, lambda: self._fill(inner, part), handles.forget)
        return out

    def _fill(self, out: np.ndarray, part: tuple[slice, ...]) -> None:
        import zarr
        from zarr.buffer.cpu import NDBuffer

        key = self.path, self.fingerprint, self.name
        array = handles.handle(key, lambda: zarr.open_array(self.path, path=self.name, mode="r"))
        array.get_basic_selection(part, out=NDBuffer.from_numpy_array(out))


def open_scene(path: str, options: ReadOptions) -> Scene:
    with _open(path) as dataset:
        if dataset.attrs.get("hsiscale_format_version", 0) > CUBE_FORMAT_VERSION:
            raise SceneError(f"{display_path(path)} comes from a later hsiscale. Upgrade hsiscale.")
        shapes = {str(name): array.shape for name, array in dataset.data_vars.items()}
        name = choose_variable(path, shapes, options)
        array = dataset[name]
        _check_chunks(path, array, dataset.attrs.get("hsiscale_chunks"))
        for mapping in ("spatial_ref", "crs"):
            if mapping in dataset.data_vars and dataset[mapping].ndim == 0:
                array = array.assign_coords({mapping: dataset[mapping]})
        for key in set(dataset.data_vars) - {name}:  # Such as wavelengths that are not coordinates.
            if dataset[key].ndim == 1 and set(dataset[key].dims) < set(array.dims):
                array = array.assign_coords({key: dataset[key]})
        try:
            axes = find_dims(array)
        except SceneError:
            dims = [None if a is None else array.dims[a] for a in find_axes(path, array, options)]
            axes = Axes(dims[0], dims[1], dims[2])
        stored = array.encoding.get("chunks") or array.encoding.get("chunksizes")
        chunks = dict(zip(array.dims, stored or (1,) * array.ndim, strict=True))
        mark = fingerprint_files(path)
        dtype = array.dtype.newbyteorder("=")
        if str(array.attrs.get("_Unsigned")).lower() == "true" and dtype.kind == "i":
            signed, dtype = dtype, np.dtype(f"u{dtype.itemsize}")  # netCDF 3 has no such types.
            for key in {"_FillValue", "missing_value"} & set(array.attrs):
                array.attrs[key] = np.asarray(array.attrs[key]).astype(signed).view(dtype)
        plain = array.dims == (axes.band, axes.y, axes.x) and array.encoding.get("dtype") == dtype
        plain &= suffix(path) not in _NETCDF and dtype.kind in "iuf"
        return describe(
            array,
            axes,
            name=display_path(path),
            reader=(ZarrReader if plain else DatasetReader)(path, mark, name, axes, dtype),
            dtype=dtype,
            block=(chunks[axes.y], chunks[axes.x]),
            whole_blocks=stored is not None,
            fingerprint=mark,
        )


def _check_chunks(path: str, array: xr.DataArray, record: list[int] | None) -> None:
    """Zarr reads a missing chunk as its fill value, so our own stores count theirs.

    A copy made in xarray keeps the record, so it counts only while the array is as we wrote it.
    """
    folder = os.path.join(path, str(array.name))
    written, *layout = record or [0]
    if layout == [*array.shape, *array.encoding.get("chunks", ())] and os.path.isfile(
        folder + "/.zarray"
    ):
        found = sum(entry[0].isdigit() for entry in os.listdir(folder))
        if found < written:
            raise SceneError(
                f"{display_path(path)} is truncated: it has {found} of its {written} chunks. "
                "Copy or convert it again."
            )
