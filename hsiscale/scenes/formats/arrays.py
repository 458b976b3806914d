"""Bare arrays in HDF5 files, which MATLAB's files are too from version 7.3."""

import h5py
import numpy as np

from hsiscale.scenes.formats import matlab
from hsiscale.scenes.formats.bare import AxisPositions, bare_scene, find_axes
from hsiscale.scenes.formats.hdf5 import Hdf5Reader, is_hdf5, open_hdf5, storage_of
from hsiscale.scenes.formats.variables import choose_variable
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import fingerprint_files, suffix


def open_scene(path: str, options: ReadOptions) -> Scene:
    if not is_hdf5(path):
        return matlab.open_scene(path, options)
    from_matlab = suffix(path) == ".mat"
    with open_hdf5(path) as file:
        datasets = _datasets(file)
        arrays = {
            name: _Transposed(dataset) if from_matlab else dataset
            for name, dataset in datasets.items()
        }
        shapes = {name: array.shape or () for name, array in arrays.items()}
        name = choose_variable(path, shapes, options)
        dataset = datasets[name]
        axes = find_axes(path, arrays[name], options)
        if from_matlab:
            axes = _from_the_end(axes, dataset.ndim)
        fingerprint = fingerprint_files(path)
        return bare_scene(
            path,
            axes.cube_shape(dataset.shape),
            reader=Hdf5Reader(path, fingerprint, name, axes),
            fingerprint=fingerprint,
            **storage_of(dataset, axes),
        )


def _datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """Return the datasets at any depth, but for MATLAB's own, whose names start with #."""
    names: list[str] = []
    file.visit(names.append)
    return {
        name: file[name]
        for name in names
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
