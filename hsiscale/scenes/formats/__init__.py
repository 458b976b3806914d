"""One module for each format of scene. Each has `open_scene(path, options)`."""

import os
from importlib import import_module

from hsiscale.errors import SceneError
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path, is_local, is_zarr, suffix, with_retries

# The modules to try for each suffix; one that does not know the file returns None.
_FORMATS = {
    ".tif": ("enmap", "gdal"),
    ".tiff": ("enmap", "gdal"),
    ".vrt": ("vrt", "gdal"),
    ".xml": ("enmap", "vrt", "gdal"),
    ".zarr": ("datasets",),
    ".nc": ("emit", "datasets"),
    ".nc4": ("emit", "datasets"),
    ".he5": ("prisma", "arrays"),
    ".h5": ("neon", "prisma", "arrays"),
    ".hdf5": ("neon", "arrays"),
    ".mat": ("arrays",),
    ".npy": ("arrays",),
}
_OTHERWISE = ("enmap", "envi", "vrt", "gdal")


def open_file(path: str, options: ReadOptions) -> Scene:
    if is_local(path) and not os.path.exists(path):
        raise SceneError(f"{display_path(path)} does not exist. Check the path.")
    for name in _FORMATS.get(".zarr" if is_zarr(path) else suffix(path), _OTHERWISE):
        opener = import_module(f"{__name__}.{name}").open_scene
        if scene := with_retries(path, lambda: opener(path, options)):  # noqa: B023
            return scene
    raise SceneError(f"{display_path(path)} is in no format that hsiscale reads.")
