"""Bare arrays in HDF5 files, which MATLAB's files are too from version 7.3."""

import h5py
import numpy as np

from hsiscale.scenes.formats import matlab
from hsiscale.scenes.formats.hdf5.metadata import dataset_scene, has_wavelengths
from hsiscale.scenes.formats.hdf5.reader import is_hdf5, names_in, open_hdf5
from hsiscale.scenes.formats.unnamed_axes import BANDS_FIRST, BANDS_LAST, AxisPositions, find_axes
from hsiscale.scenes.formats.variables import (
    FLAG_ATTRIBUTES,
    Variable,
    choose_variables,
    natural_order,
    stack_variables,
)
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import suffix
from hsiscale.storage.versions import fingerprint_files

_NETCDF_MARK = "_NCProperties"


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    """Open the file, unless it is netCDF under another name, which has a grid to keep."""
    if not is_hdf5(path):
        return matlab.open_scene(path, options)
    from_matlab = suffix(path) == ".mat"
    with open_hdf5(path) as file:
        if _NETCDF_MARK in file.attrs:
            return None
        datasets = _datasets(file, path)
        variables = {name: _variable(dataset, from_matlab) for name, dataset in datasets.items()}
        names = choose_variables(path, variables, options)
        fingerprint = fingerprint_files(path)
        layers = []
        for name in names:
            axes = _axes(path, datasets[name], options, from_matlab)
            layers.append(dataset_scene(path, fingerprint, datasets[name], axes))
    return stack_variables(names, layers)


def _variable(dataset: h5py.Dataset, from_matlab: bool) -> Variable:
    shape = dataset.shape or ()
    is_flag = dataset.dtype == bool or any(key in dataset.attrs for key in FLAG_ATTRIBUTES)
    return Variable(shape[::-1] if from_matlab else shape, is_flag=is_flag)


def _axes(
    path: str, dataset: h5py.Dataset, options: ReadOptions, from_matlab: bool
) -> AxisPositions:
    """Tell the axes by the number of wavelengths, or else as for any bare array."""
    if from_matlab:
        return _from_the_end(find_axes(path, _Transposed(dataset), options), dataset.ndim)
    if dataset.ndim == 3 and not options.band_axis:
        first, _, last = (has_wavelengths(dataset, length) for length in dataset.shape)
        if first != last:
            return BANDS_FIRST if first else BANDS_LAST
    return find_axes(path, dataset, options)


def _datasets(file: h5py.File, path: str) -> dict[str, h5py.Dataset]:
    """Return the datasets at any depth, but for MATLAB's own, whose names start with #."""
    return {
        name: file[name]
        for name in sorted(names_in(file, path), key=natural_order)
        if isinstance(file[name], h5py.Dataset) and not name.startswith("#")
    }


class _Transposed:
    """A dataset as MATLAB shows it, since MATLAB stores its axes in reverse."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.dataset = dataset
        self.shape = dataset.shape[::-1]

    def __getitem__(self, slices: tuple[slice, ...]) -> np.ndarray:
        return self.dataset[slices[::-1]].T


def _from_the_end(axes: AxisPositions, ndim: int) -> AxisPositions:
    """Return where the axes of a `_Transposed` lie in its dataset."""
    last = ndim - 1
    band = None if axes.band is None else last - axes.band
    return AxisPositions(band=band, y=last - axes.y, x=last - axes.x)
