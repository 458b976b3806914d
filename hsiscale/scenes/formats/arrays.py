"""Bare arrays with no grid: `.npy`, MATLAB files old and new, and plain HDF5."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import h5py
import numpy as np

from hsiscale.bands import Band
from hsiscale.errors import SceneError, listed
from hsiscale.grid import Grid, Window
from hsiscale.scenes.formats.hdf5 import Hdf5Reader, is_hdf5, open_hdf5
from hsiscale.scenes.formats.raw import RawReader
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.reader import Reader, take_bands
from hsiscale.scenes.scene import Scene, check_size
from hsiscale.storage.paths import (
    display_path,
    fingerprint_files,
    open_binary,
    suffix,
    with_retries,
)


def open_scene(path: str, options: ReadOptions) -> Scene:
    if suffix(path) == ".npy":
        return _npy(path, options)
    return _hdf5(path, options) if is_hdf5(path) else _matlab(path, options)


def choose_variable(path: str, shapes: Mapping[str, Sequence[int]], options: ReadOptions) -> str:
    """The variable that was named, or else the only one that could be the raster."""
    rasters = {name: shape for name, shape in shapes.items() if sum(n > 1 for n in shape) >= 2}
    option = "--field" if options.classes else "--variable"
    fits = [name for name, shape in rasters.items() if (len(shape) == 2) == options.classes]
    if not options.classes and len(fits) > 1:  # A colour picture often comes with the cube.
        fits = [name for name in fits if 3 not in (shapes[name][0], shapes[name][-1])] or fits
    fits = fits or list(rasters)
    if options.variable in rasters:
        return str(options.variable)
    if len(fits) == 1 and (options.variable is None or len(rasters) == 1):
        return fits[0]
    if not rasters:
        raise SceneError(f"{display_path(path)} holds no array that could be a raster.")
    problem = f"no raster {options.variable!r}" if options.variable else "several rasters"
    choices = listed(f"{name} ({' × '.join(map(str, shape))})" for name, shape in rasters.items())
    raise SceneError(f"{display_path(path)} has {problem}: {choices}. Choose one with {option}.")


def find_axes(path: str, array: Any, options: ReadOptions) -> tuple[int | None, int, int]:
    """The axes for band, y and x of an array whose axes have no names."""
    shape = array.shape
    if len(shape) == 2:
        return None, 0, 1
    if len(shape) != 3:
        raise SceneError(f"{display_path(path)} has {len(shape)} unnamed axes. Save two or three.")
    first, last = (0, 1, 2), (2, 0, 1)
    if options.band_axis:
        return first if options.band_axis == "first" else last
    if options.classes or 1 in (shape[0], shape[2]):
        return first if shape[0] < shape[2] else last
    if (shape[0] == shape[1]) != (shape[1] == shape[2]):  # A square image.
        return last if shape[0] == shape[1] else first
    # The mean varies far more from band to band than from row to row.
    sample = as_floats(np.asarray(array[tuple(slice(0, n, -(-n // 48)) for n in shape)]), None)
    sample = np.nan_to_num(sample.astype(float))
    shares = [sample.mean(other).var() / (sample.var() or 1) for other in ((1, 2), (0, 1))]
    if max(shares) > max(0.1, 3 * min(shares)):
        return first if shares[0] > shares[1] else last
    if suffix(path) == ".mat":
        return last
    raise SceneError(
        f"{display_path(path)} has the shape {shape}, and its bands could come first or last. "
        "Say which with --band-axis first or --band-axis last."
    )


def _scene(path: str, shape: Sequence[int], axes: Sequence[int | None], **fields: Any) -> Scene:
    count, height, width = (1 if axis is None else shape[axis] for axis in axes)
    check_size(display_path(path), count, height, width)
    return Scene(display_path(path), Grid(height, width), (Band(),) * count, nodata=None, **fields)


def _npy(path: str, options: ReadOptions) -> Scene:
    with open_binary(path) as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        parse = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = parse(file)
        offset = file.tell()
    if dtype.kind not in "biuf":
        raise SceneError(f"{display_path(path)} holds {dtype} values. Save it as real numbers.")
    mark = fingerprint_files(path)
    RawReader(path, mark, offset, dtype, (1, 1, math.prod(shape)), (0, 1, 2)).check()
    axes = find_axes(path, np.load(path, mmap_mode="r"), options)
    stored = [axes.index(axis) for axis in range(len(shape))][:: -1 if fortran else 1]
    count, height, width = (1 if axis is None else shape[axis] for axis in axes)
    order = tuple(stored if len(stored) == 3 else [0, *stored])
    reader = RawReader(path, mark, offset, dtype, (count, height, width), order)
    return _scene(path, shape, axes, dtype=dtype.newbyteorder("="), reader=reader, fingerprint=mark)


class _Reversed:
    """MATLAB stores its axes in HDF5 in reverse."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.dataset, self.shape = dataset, dataset.shape[::-1]

    def __getitem__(self, slices: tuple[slice, ...]) -> np.ndarray:
        return self.dataset[slices[::-1]].T


def _hdf5(path: str, options: ReadOptions) -> Scene:
    with open_hdf5(path) as file:
        names: list[str] = []
        file.visit(names.append)
        datasets = {n: file[n] for n in names if isinstance(file[n], h5py.Dataset) and n[0] != "#"}
        matlab = suffix(path) == ".mat"
        arrays = {name: _Reversed(data) if matlab else data for name, data in datasets.items()}
        name = choose_variable(path, {n: array.shape or () for n, array in arrays.items()}, options)
        band, y, x = find_axes(path, arrays[name], options)
        dataset = datasets[name]
        if matlab:
            band, y, x = None if band is None else 2 - band, *(dataset.ndim - 1 - a for a in (y, x))
        reader = Hdf5Reader(path, fingerprint_files(path), name, (band, y, x))
        return _scene(path, dataset.shape, reader.axes, **reader.layout(dataset))


@lru_cache(2)
def _matlab_array(path: str, fingerprint: str, name: str) -> np.ndarray:
    """The old format is compressed whole, and holds at most 2 GB a variable."""
    import scipy.io

    with open_binary(path) as file:
        return scipy.io.loadmat(file, variable_names=[name])[name]


@dataclass(frozen=True)
class MatlabReader(Reader):
    path: str
    fingerprint: str
    name: str
    axes: tuple[int | None, int, int]

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        array = with_retries(
            self.path, lambda: _matlab_array(self.path, self.fingerprint, self.name)
        )
        band, y, x = self.axes
        cube = array[None] if band is None else array.transpose(band, y, x)
        return take_bands(window.cut(cube), bands, copy=True)


def _matlab(path: str, options: ReadOptions) -> Scene:
    import scipy.io

    with open_binary(path) as file:
        shapes = {name: shape for name, shape, _ in scipy.io.whosmat(file)}
    name, mark = choose_variable(path, shapes, options), fingerprint_files(path)
    array = _matlab_array(path, mark, name)
    reader = MatlabReader(path, mark, name, find_axes(path, array, options))
    dtype = array.dtype.newbyteorder("=")
    return _scene(path, array.shape, reader.axes, dtype=dtype, reader=reader, fingerprint=mark)
