"""NumPy's `.npy` files."""

import math
from dataclasses import replace

import numpy as np

from hsiscale.errors import SceneError
from hsiscale.scenes.buffers import BAND_AXIS, BSQ, X_AXIS, Y_AXIS
from hsiscale.scenes.formats.raw import RawReader
from hsiscale.scenes.formats.unnamed_axes import AxisPositions, bare_scene, find_axes
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path, open_binary
from hsiscale.storage.versions import fingerprint_files


def open_scene(path: str, options: ReadOptions) -> Scene:
    with open_binary(path) as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, fortran_order, dtype = np.lib.format.read_array_header_2_0(file)
        offset = file.tell()
    if dtype.kind not in "biuf":
        raise SceneError(f"{display_path(path)} holds {dtype} values. Save it as real numbers.")
    fingerprint = fingerprint_files(path)
    # Finding the axes may read values, so the file's length is checked first, as one long line.
    one_line = RawReader(
        path, fingerprint, offset=offset, dtype=dtype, shape=(1, 1, math.prod(shape)), order=BSQ
    )
    one_line.check_length()
    axes = find_axes(path, np.load(path, mmap_mode="r"), options)
    reader = replace(one_line, shape=axes.cube_shape(shape), order=_order(axes, fortran_order))
    return bare_scene(path, reader.shape, dtype, reader, fingerprint)


def _order(axes: AxisPositions, fortran_order: bool) -> tuple[int, ...]:
    """Return the cube's axes from the outermost in the file."""
    positions = {Y_AXIS: axes.y, X_AXIS: axes.x}
    if axes.band is not None:
        positions[BAND_AXIS] = axes.band
    order = sorted(positions, key=lambda axis: positions[axis], reverse=fortran_order)
    return (BAND_AXIS, *order) if axes.band is None else tuple(order)
