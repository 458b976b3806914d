"""Zarr and netCDF, through xarray."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from hsiscale.bands import consecutive_runs
from hsiscale.errors import SceneError
from hsiscale.grid import Window
from hsiscale.scenes import buffers
from hsiscale.scenes.dataarray import describe
from hsiscale.scenes.dimensions import Axes, find_dims
from hsiscale.scenes.formats.bare import find_axes
from hsiscale.scenes.formats.hdf5 import is_hdf5
from hsiscale.scenes.formats.variables import choose_variable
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

if TYPE_CHECKING:
    import zarr

_NETCDF_SUFFIXES = (".nc", ".nc4")

# Values stay as they are stored, since the model takes their scale and nodata into account.
_open_undecoded = partial(
    xr.open_dataset, decode_coords="all", mask_and_scale=False, decode_times=False, cache=False
)


def open_scene(path: str, options: ReadOptions) -> Scene:
    with _open(path) as dataset:
        if dataset.attrs.get("hsiscale_format_version", 0) > CUBE_FORMAT_VERSION:
            raise SceneError(f"{display_path(path)} comes from a later hsiscale. Upgrade hsiscale.")
        shapes = {str(name): array.shape for name, array in dataset.data_vars.items()}
        name = choose_variable(path, shapes, options)
        _check_chunks(path, dataset[name], dataset.attrs.get("hsiscale_chunks"))
        array = _with_metadata(dataset, name)
        axes = _axes(path, array, options)
        dtype = array.dtype.newbyteorder("=")
        if str(array.attrs.get("_Unsigned")).lower() == "true" and dtype.kind == "i":
            dtype = _make_unsigned(array, signed=dtype)
        stored_chunks = array.encoding.get("chunks") or array.encoding.get("chunksizes")
        chunks = dict(zip(array.dims, stored_chunks or (1,) * array.ndim, strict=True))
        fingerprint = fingerprint_files(path)
        reader_class = ZarrReader if _is_plain_zarr(path, array, axes, dtype) else DatasetReader
        return describe(
            array,
            axes,
            name=display_path(path),
            reader=reader_class(path, fingerprint, name=name, axes=axes, dtype=dtype),
            dtype=dtype,
            block=(chunks[axes.y], chunks[axes.x]),
            whole_blocks=stored_chunks is not None,
            fingerprint=fingerprint,
        )


def _open(path: str) -> xr.Dataset:
    return _open_netcdf(path) if suffix(path) in _NETCDF_SUFFIXES else _open_zarr(path)


def _open_netcdf(path: str) -> xr.Dataset:
    engine = "h5netcdf" if is_hdf5(path) else "scipy"
    return _open_undecoded(open_binary(path) if is_url(path) else path, engine=engine)


def _open_zarr(path: str) -> xr.Dataset:
    import zarr

    if is_url(path):
        filesystem(path)  # Names the extra if it is missing.
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            return _open_undecoded(path, engine="zarr")
    except (KeyError, ValueError):  # A store that was written without xarray names no axes.
        node = zarr.open(path, mode="r")
        arrays = dict(node.arrays()) if isinstance(node, zarr.Group) else {"array": node}
        return xr.Dataset({name: _as_variable(name, array) for name, array in arrays.items()})


def _as_variable(name: str, array: "zarr.Array") -> xr.Variable:
    """Wrap a Zarr array, making up names for its dimensions if it has none."""
    import dask.array

    attrs = dict(array.attrs)
    dims = attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    return xr.Variable(
        dims=dims or [f"{name}_{axis}" for axis in range(array.ndim)],
        data=dask.array.from_zarr(array),
        attrs=attrs,
        encoding={"chunks": array.chunks},
    )


def _check_chunks(path: str, array: xr.DataArray, record: list[int] | None) -> None:
    """Refuse one of our own stores that has lost chunks, which Zarr would read as its fill value.

    `record` has the number of chunks that we wrote, then the array's shape, then a chunk's.
    """
    if not record:
        return
    written, *layout = record
    folder = os.path.join(path, str(array.name))
    # A copy made in xarray keeps the record, so it counts only while the array is as we wrote it.
    same_layout = layout == [*array.shape, *array.encoding.get("chunks", ())]
    if same_layout and os.path.isfile(os.path.join(folder, ".zarray")):
        found = sum(file_name[0].isdigit() for file_name in os.listdir(folder))
        if found < written:
            raise SceneError(
                f"{display_path(path)} is truncated: it has {found} of its {written} chunks. "
                "Copy or convert it again."
            )


def _with_metadata(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """Return a variable, with those that describe it, such as wavelengths, as its coordinates."""
    array = dataset[name]
    for other_name, other in dataset.data_vars.items():
        is_grid_mapping = other.ndim == 0 and other_name in ("spatial_ref", "crs")
        runs_along_array = other.ndim == 1 and set(other.dims) < set(array.dims)
        if is_grid_mapping or runs_along_array:
            array = array.assign_coords({other_name: other})
    return array


def _axes(path: str, array: xr.DataArray, options: ReadOptions) -> Axes:
    """Tell the dimensions by their names, or else as for a bare array."""
    try:
        return find_dims(array)
    except SceneError:
        positions = find_axes(path, array, options)
        band = None if positions.band is None else array.dims[positions.band]
        return Axes(band, y=array.dims[positions.y], x=array.dims[positions.x])


def _make_unsigned(array: xr.DataArray, signed: np.dtype) -> np.dtype:
    """Return the unsigned type that netCDF 3 had to store as signed, and recast nodata in place."""
    unsigned = np.dtype(f"u{signed.itemsize}")
    for key in ("_FillValue", "missing_value"):
        if key in array.attrs:
            array.attrs[key] = np.asarray(array.attrs[key]).astype(signed).view(unsigned)
    return unsigned


def _is_plain_zarr(path: str, array: xr.DataArray, axes: Axes, dtype: np.dtype) -> bool:
    """Return whether a store's values need no reordering or conversion by xarray."""
    return (
        suffix(path) not in _NETCDF_SUFFIXES
        and array.dims == (axes.band, axes.y, axes.x)
        and array.encoding.get("dtype") == dtype
        and dtype.kind in "iuf"
    )


@dataclass(frozen=True)
class DatasetReader(Reader):
    """Reads the variable `name` through xarray, and takes its bytes as `dtype`."""

    path: str
    fingerprint: str
    name: str
    axes: Axes
    dtype: np.dtype

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        return with_retries(self.path, lambda: self._read(window, bands), reset=handles.forget)

    def _read(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        dataset = handles.handle((self.path, self.fingerprint), lambda: _open(self.path))
        return self.axes.read(dataset.variables[self.name], window, bands).view(self.dtype)


class ZarrReader(DatasetReader):
    """Reads a store of (band, y, x), whose chunks Zarr can put straight into the frame."""

    def framed(self, window: Window, bands: Sequence[int], frame: Window) -> np.ndarray:
        runs = consecutive_runs(bands)
        if len(runs) > 1:
            return super().framed(window, bands, frame)
        (run,) = runs
        selection = (slice(run.start, run.stop), *window.slices)
        out = buffers.empty((len(bands), *frame.shape), self.dtype)
        target = window.within(frame).cut(out)
        with_retries(self.path, lambda: self._read_into(target, selection), reset=handles.forget)
        return out

    def _read_into(self, target: np.ndarray, selection: tuple[slice, ...]) -> None:
        import zarr
        from zarr.buffer.cpu import NDBuffer

        key = self.path, self.fingerprint, self.name
        array = handles.handle(key, lambda: zarr.open_array(self.path, path=self.name, mode="r"))
        array.get_basic_selection(selection, out=NDBuffer.from_numpy_array(target))
