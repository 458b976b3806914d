"""Zarr and netCDF, through xarray."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from hsiscale.bands import consecutive_runs
from hsiscale.errors import SceneError
from hsiscale.grid import Window
from hsiscale.scenes import buffers
from hsiscale.scenes.arrays.dataarray import describe
from hsiscale.scenes.arrays.dimensions import Axes, find_dims
from hsiscale.scenes.formats.hdf5.groups import (
    ROOT,
    group_names,
    is_store,
    open_group,
    zarr_options,
)
from hsiscale.scenes.formats.hdf5.reader import Hdf5Reader, is_hdf5, reading_safely
from hsiscale.scenes.formats.unnamed_axes import AxisPositions, find_axes
from hsiscale.scenes.formats.variables import Variable, open_variables
from hsiscale.scenes.reader import Reader, ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage import handles
from hsiscale.storage.paths import display_path, is_local, with_retries
from hsiscale.storage.remote import escaped
from hsiscale.storage.versions import fingerprint_files
from hsiscale.version import CUBE_FORMAT_VERSION

Groups = Mapping[str, xr.Dataset]  # By their paths in the file.

_GRID_MAPPING_NAMES = ("spatial_ref", "crs", "transverse_mercator", "projection")
# Rows with such a name are a sensor's. A grid mapping in their file is that of a lookup table.
_SWATH_DIMS = {"line", "lines", "downtrack", "number_of_lines"}


def open_scene(path: str, options: ReadOptions) -> Scene:
    with reading_safely(path), ExitStack() as opened:
        groups = {name: opened.enter_context(open_group(path, name)) for name in group_names(path)}
        if groups[ROOT].attrs.get("hsiscale_format_version", 0) > CUBE_FORMAT_VERSION:
            raise SceneError(f"{display_path(path)} comes from a later hsiscale. Upgrade hsiscale.")
        variables = {
            f"{group}/{name}".lstrip("/"): Variable.of(array, array.shape, array.dims)
            for group, dataset in groups.items()
            for name, array in dataset.data_vars.items()
            if array.dtype.kind not in "OSU"
        }
        open_one = partial(_variable_scene, path, fingerprint_files(path), groups, options)
        return open_variables(path, variables, options, open_one)


def _variable_scene(
    path: str, fingerprint: str, groups: Groups, options: ReadOptions, full_name: str
) -> Scene:
    group, _, name = full_name.rpartition("/")
    _check_chunks(path, groups[group][name], groups[group].attrs.get("hsiscale_chunks"))
    array = _with_metadata(groups, group, name)
    axes = _axes(path, array, options)
    dtype = array.dtype.newbyteorder("=")
    if str(array.attrs.get("_Unsigned")).lower() == "true" and dtype.kind == "i":
        signed, dtype = dtype, np.dtype(f"u{dtype.itemsize}")  # netCDF 3 has no unsigned types.
        for key in array.attrs.keys() & {"_FillValue", "missing_value"}:
            array.attrs[key] = np.asarray(array.attrs[key]).astype(signed).view(dtype)
    stored_chunks = array.encoding.get("chunks") or array.encoding.get("chunksizes")
    chunks = dict(zip(array.dims, stored_chunks or (1,) * array.ndim, strict=True))
    whole_blocks = stored_chunks is not None
    is_plain = array.encoding.get("dtype") == dtype and dtype.kind in "iuf"  # Needs no conversion.
    reader: Reader = DatasetReader(path, fingerprint, group, name, axes, dtype)
    if is_store(path):
        if is_plain and array.dims == (axes.band, axes.y, axes.x):
            reader = ZarrReader(path, fingerprint, group, name, axes, dtype)
    elif is_plain and not is_local(path) and not axes.modes and is_hdf5(path):
        # h5py alone takes far fewer requests than xarray.
        band = array.dims.index(axes.band) if axes.band else None
        positions = AxisPositions(band, y=array.dims.index(axes.y), x=array.dims.index(axes.x))
        reader = Hdf5Reader(path, fingerprint, full_name, positions)
        if not stored_chunks:  # That reader then fetches whole lines.
            chunks[axes.x] = array.sizes[axes.x]
            whole_blocks = True
    scene = describe(array, axes, display_path(path), reader, dtype)
    block = chunks[axes.y], chunks[axes.x]
    return replace(scene, block=block, whole_blocks=whole_blocks, fingerprint=fingerprint)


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


def _with_metadata(groups: Groups, group: str, name: str) -> xr.DataArray:
    """Return a variable, with those that describe it, such as wavelengths, as its coordinates.

    A group takes what it lacks from those that hold it, the nearest first.
    """
    array = groups[group][name]
    declared = array.encoding.get("grid_mapping") or array.attrs.get("grid_mapping") or ""
    declared = declared.rpartition("/")[2]
    for holder in _lineage(group):
        for other_name, other in groups[holder].variables.items():
            runs_along_array = other.ndim == 1 and other.sizes.items() < array.sizes.items()
            if runs_along_array and other_name not in array.coords:
                array = array.assign_coords({other_name: other})
        if any(key in array.coords for key in (declared, "spatial_ref", "crs")):
            continue
        candidates = [declared, *_GRID_MAPPING_NAMES]
        if _SWATH_DIMS & set(array.dims):
            candidates = [declared, "spatial_ref", "crs"] if holder == group else [declared]
        for candidate in candidates:
            mapping = groups[holder].variables.get(candidate)
            if mapping is not None and mapping.size == 1:
                array = array.assign_coords(spatial_ref=((), 0, mapping.attrs))
                break
    return array


def _lineage(group: str) -> Iterator[str]:
    """Yield a group's path, and those of the groups that hold it."""
    while group != ROOT:
        yield group
        group, _, _ = group.rpartition("/")
    yield ROOT


def _axes(path: str, array: xr.DataArray, options: ReadOptions) -> Axes:
    """Tell the dimensions by their names, or else as for a bare array."""
    try:
        return find_dims(array)
    except SceneError:
        positions = find_axes(path, array, options)
        band = None if positions.band is None else array.dims[positions.band]
        return Axes(band, y=array.dims[positions.y], x=array.dims[positions.x])


@dataclass(frozen=True)
class DatasetReader(Reader):
    """Reads the variable `name` of `group` through xarray, and takes its bytes as `dtype`."""

    path: str
    fingerprint: str
    group: str
    name: str
    axes: Axes
    dtype: np.dtype

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        with nullcontext() if is_store(self.path) else reading_safely(self.path):
            return with_retries(self.path, lambda: self._read(window, bands), reset=handles.forget)

    def _read(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        key = self.path, self.fingerprint, "group", self.group
        dataset = handles.handle(key, lambda: open_group(self.path, self.group))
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

        def open_array() -> zarr.Array:
            name = f"{self.group}/{self.name}".lstrip("/")
            options = zarr_options(self.path)
            return zarr.open_array(escaped(self.path), path=name, mode="r", storage_options=options)

        array = handles.handle((self.path, self.fingerprint, self.group, self.name), open_array)
        array.get_basic_selection(selection, out=NDBuffer.from_numpy_array(target))
