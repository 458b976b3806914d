"""The formats and products that can be opened as a scene, with one module for each.

To add one, write a module in this package and give it a line in one of the two tables below.
The module needs a single function:

    def open_scene(path: str, options: ReadOptions) -> Scene | None

- `path` is an absolute path, a URL or a member of an archive, and may be a folder.
  `storage.paths` opens each kind, and finds the files beside it.
- Return None if the file is not of this format, and the next line of the tables gets its turn.
  Decide that cheaply, because every file with a listed suffix comes by.
- Raise `SceneError`, with the cause and the remedy, if it is of this format but cannot be used.
  Any other exception counts as a failed read: it is tried again, and then reported.
- Otherwise return a `Scene`, and leave no file open. Take its `name` from `display_path`, and its
  `fingerprint` from `fingerprint_files` of every file that decides its values.
- Pixels are read later, by the scene's `Reader`, perhaps on another machine. `RawReader`,
  `Hdf5Reader` or the scene from `open_image` will do for most formats.
- If the product flags its clouds, give the scene `clouds`, with the help of `flags`.

A sensor that has a file for each band needs no module, only its line in `hsiscale.bands.sensors`.
In `products`, `neon` is a short example on HDF5, and `dlr` one on GeoTIFF. A module is imported
only when a file needs it, so it may import a heavy library at its top.
"""

import os
from dataclasses import replace
from functools import partial
from importlib import import_module

from hsiscale.errors import SceneError
from hsiscale.scenes.formats.containers import explaining_failure, scene_files
from hsiscale.scenes.formats.products.band_files import open_band, product_of, recognised
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.archives import outer_file
from hsiscale.storage.paths import display_path, is_local, is_zarr, member_at, suffix, with_retries
from hsiscale.storage.remote import caching_metadata
from hsiscale.storage.versions import versions_of

# Stands for any suffix that no line of _GENERAL_FORMATS names, or none, as with most folders.
_OTHER = "*"

# Each line has a module, and the suffixes in lower case for which it is tried, from the top down.
# The products of particular sensors come first, because each is also a file of a general format.
_PRODUCTS = {
    "products.dlr": (".tif", ".tiff", ".xml", _OTHER),
    "products.landsat": (".xml", _OTHER),
    "products.sentinel2": (".xml", _OTHER),
    "products.snap": (".dim",),
    "products.emit": (".nc", ".nc4"),
    "products.pace": (".nc", ".nc4"),
    "products.neon": (".h5", ".hdf5"),
    "products.tanager": (".h5", ".hdf5", ".he5"),
    "products.prisma": (".he5", ".h5"),
}
_GENERAL_FORMATS = {
    "archived_images": (".tif", ".tiff", ".npy", _OTHER),
    "envi_image": (_OTHER,),
    "vrt": (".vrt", ".xml", _OTHER),
    "hdf5.arrays": (".h5", ".hdf5", ".he5", ".mat"),
    "hdf5.datasets": (".zarr", ".nc", ".nc4", ".h5", ".hdf5", ".he5"),
    "npy": (".npy",),
    "gdal.dataset": (".tif", ".tiff", ".vrt", ".xml", _OTHER),
}


def open_file(path: str, options: ReadOptions) -> Scene:
    """Return the scene in a file, or in a product's folder or archive."""
    if is_local(path) and not os.path.exists(path) and not member_at(path):
        raise SceneError(f"{display_path(path)} does not exist. Check the path.")
    with caching_metadata():
        with explaining_failure(path):
            file, *more = with_retries(path, partial(scene_files, path))
        with explaining_failure(file):
            if more:
                scene = product_of([open_band(band) for band in (file, *more)], path)
            else:
                scene = _open_by_format(file, options)
            if not (more or options.classes or scene.clouds):
                scene = recognised(scene, file)
    files = (outer_file(file), *scene.files)
    return replace(scene, files=(path, *files), versions=versions_of(files))


def _open_by_format(path: str, options: ReadOptions) -> Scene:
    """Return the scene from the first format that recognises the file."""
    for name in _modules_for(".zarr" if is_zarr(path) else suffix(path)):
        module = import_module(f"{__name__}.{name}")
        if scene := with_retries(path, partial(module.open_scene, path, options)):
            return scene
    raise SceneError(f"{display_path(path)} is in no format that hsiscale reads.")


def _modules_for(file_suffix: str) -> list[str]:
    """Return the names of the modules to try for a suffix, in order."""
    is_other = not any(file_suffix in suffixes for suffixes in _GENERAL_FORMATS.values())
    return [
        name
        for name, suffixes in (_PRODUCTS | _GENERAL_FORMATS).items()
        if file_suffix in suffixes or (is_other and _OTHER in suffixes)
    ]
