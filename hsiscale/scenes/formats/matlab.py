"""MATLAB files before version 7.3. Later ones are HDF5, and `arrays` tells the two apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hsiscale.grid import Window
from hsiscale.scenes.formats.unnamed_axes import AxisPositions, bare_scene, find_axes
from hsiscale.scenes.formats.variables import Variable, choose_variables, stack_variables
from hsiscale.scenes.reader import Reader, ReadOptions, take_bands
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import open_binary, with_retries
from hsiscale.storage.versions import fingerprint_files


def open_scene(path: str, options: ReadOptions) -> Scene:
    import scipy.io

    with open_binary(path) as file:
        variables = {name: Variable(shape) for name, shape, _ in scipy.io.whosmat(file)}
    names = choose_variables(path, variables, options)
    return stack_variables(names, [_variable_scene(path, name, options) for name in names])


def _variable_scene(path: str, name: str, options: ReadOptions) -> Scene:
    fingerprint = fingerprint_files(path)
    array = _load(path, fingerprint, name)
    axes = find_axes(path, array, options)
    return bare_scene(
        path,
        axes.cube_shape(array.shape),
        dtype=array.dtype,
        reader=MatlabReader(path, fingerprint, name, axes),
        fingerprint=fingerprint,
    )


@dataclass(frozen=True)
class MatlabReader(Reader):
    """Reads from the variable `name`, which each process loads whole."""

    path: str
    fingerprint: str
    name: str
    axes: AxisPositions

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        array = with_retries(self.path, lambda: _load(self.path, self.fingerprint, self.name))
        band, y, x = self.axes
        cube = array[np.newaxis] if band is None else array.transpose(band, y, x)
        return take_bands(window.cut(cube), bands, copy=True)


@lru_cache(maxsize=2)
def _load(path: str, fingerprint: str, name: str) -> np.ndarray:
    """Load a variable, and keep it until the file's fingerprint changes.

    The format compresses a variable whole, so no part can be read alone. It holds at most 2 GB.
    """
    import scipy.io

    with open_binary(path) as file:
        return scipy.io.loadmat(file, variable_names=[name])[name]
