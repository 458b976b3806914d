"""One module for each format of scene. Each has `open_scene(path, options)`."""

import os
from importlib import import_module

from hsiscale.errors import SceneError
from hsiscale.io.paths import is_local, patiently, shown, suffix
from hsiscale.io.scene import ReadOptions, Scene

# The modules to try for each suffix; one that does not know the file returns None.
_FORMATS = {
    ".tif": ("enmap", "gdal"),
    ".tiff": ("enmap", "gdal"),
    ".vrt": ("gdal",),
    ".xml": ("enmap", "gdal"),
    ".zarr": ("datasets",),
    ".nc": ("emit", "datasets"),
    ".nc4": ("emit", "datasets"),
    ".he5": ("prisma", "arrays"),
    ".h5": ("neon", "prisma", "arrays"),
    ".hdf5": ("neon", "arrays"),
    ".mat": ("arrays",),
    ".npy": ("arrays",),
}
_OTHERWISE = ("enmap", "envi", "gdal")
_ZARR_MARKS = (".zgroup", ".zarray", "zarr.json")


def is_zarr(path: str) -> bool:
    return any(os.path.exists(os.path.join(path, mark)) for mark in _ZARR_MARKS)


def open_file(path: str, options: ReadOptions) -> Scene:
    if is_local(path) and not os.path.exists(path):
        raise SceneError(f"{shown(path)} does not exist. Check the path.")
    for name in _FORMATS.get(".zarr" if is_zarr(path) else suffix(path), _OTHERWISE):
        opener = import_module(f"{__name__}.{name}").open_scene
        if scene := patiently(path, lambda: opener(path, options)):  # noqa: B023
            return scene
    raise SceneError(f"{shown(path)} is in no format that hsiscale reads.")
