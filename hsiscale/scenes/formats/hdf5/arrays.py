"""Bare arrays in HDF5 files and in MATLAB's, which are HDF5 too from version 7.3."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import h5py
import numpy as np

from hsiscale.grid import Window
from hsiscale.scenes.formats.hdf5.metadata import dataset_scene, has_wavelengths
from hsiscale.scenes.formats.hdf5.reader import is_hdf5, names_in, open_hdf5
from hsiscale.scenes.formats.unnamed_axes import (
    BANDS_FIRST,
    BANDS_LAST,
    AxisPositions,
    bare_scene,
    find_axes,
)
from hsiscale.scenes.formats.variables import Variable, natural_order, open_variables
from hsiscale.scenes.reader import Reader, ReadOptions, take_bands
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import open_binary, suffix, with_retries
from hsiscale.storage.versions import fingerprint_files

_NETCDF_MARK = "_NCProperties"


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    """Open the file, unless it is netCDF under another name, which has a grid to keep."""
    if not is_hdf5(path):
        return _open_old_matlab(path, options)
    from_matlab = suffix(path) == ".mat"
    with open_hdf5(path) as file:
        if _NETCDF_MARK in file.attrs:
            return None
        variables = {}
        for name in sorted(names_in(file, path), key=natural_order):
            if isinstance(file[name], h5py.Dataset) and not name.startswith("#"):  # MATLAB's own.
                shape = file[name].shape or ()
                variables[name] = Variable.of(file[name], shape[::-1] if from_matlab else shape)
        fingerprint = fingerprint_files(path)

        def open_one(name: str) -> Scene:
            axes = _axes(path, file[name], options, from_matlab)
            return dataset_scene(path, fingerprint, file[name], axes)

        return open_variables(path, variables, options, open_one)


def _axes(
    path: str, dataset: h5py.Dataset, options: ReadOptions, from_matlab: bool
) -> AxisPositions:
    """Tell the axes by the number of wavelengths, or else as for any bare array."""
    if from_matlab:
        band, y, x = find_axes(path, _Transposed(dataset), options)
        last = dataset.ndim - 1
        return AxisPositions(None if band is None else last - band, y=last - y, x=last - x)
    if dataset.ndim == 3 and not options.band_axis:
        first, _, last = (has_wavelengths(dataset, length) for length in dataset.shape)
        if first != last:
            return BANDS_FIRST if first else BANDS_LAST
    return find_axes(path, dataset, options)


class _Transposed:
    """A dataset as MATLAB shows it, since MATLAB stores its axes in reverse."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.dataset = dataset
        self.shape = dataset.shape[::-1]

    def __getitem__(self, slices: tuple[slice, ...]) -> np.ndarray:
        return self.dataset[slices[::-1]].T


def _open_old_matlab(path: str, options: ReadOptions) -> Scene:
    """Open a file from before version 7.3, which is not HDF5."""
    import scipy.io

    def open_one(name: str) -> Scene:
        array = _load(path, fingerprint, name)
        axes = find_axes(path, array, options)
        reader = MatlabReader(path, fingerprint, name, axes)
        return bare_scene(path, axes.cube_shape(array.shape), array.dtype, reader, fingerprint)

    with open_binary(path) as file:
        variables = {name: Variable(shape) for name, shape, _ in scipy.io.whosmat(file)}
    fingerprint = fingerprint_files(path)
    return open_variables(path, variables, options, open_one)


@dataclass(frozen=True)
class MatlabReader(Reader):
    """Reads from the variable `name`, which each process loads whole."""

    path: str
    fingerprint: str
    name: str
    axes: AxisPositions

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        array = with_retries(self.path, lambda: _load(self.path, self.fingerprint, self.name))
        return take_bands(window.cut(self.axes.as_cube(array)), bands, copy=True)


@lru_cache(maxsize=2)
def _load(path: str, fingerprint: str, name: str) -> np.ndarray:
    """Load a variable, and keep it until the file's fingerprint changes.

    The format compresses a variable whole, so no part can be read alone. It holds at most 2 GB.
    """
    import scipy.io

    with open_binary(path) as file:
        return scipy.io.loadmat(file, variable_names=[name])[name]
