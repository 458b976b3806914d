"""GDAL's virtual rasters, whose sources are checked too."""

import os

from hsiscale.scenes.formats import envi_image as envi
from hsiscale.scenes.formats.gdal import dataset as gdal
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import Scene

_SIGNATURE_BYTES = 1024


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    if not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        if b"<VRTDataset" not in file.read(_SIGNATURE_BYTES):
            return None
    scene = gdal.open_scene(path, options)
    for source in scene.files[1:]:  # The first is the VRT itself.
        if os.path.isfile(source) and not source.lower().endswith((".tif", ".tiff", ".vrt")):
            # GDAL reads a truncated ENVI file as zeros, and our own reader refuses it.
            envi.open_scene(source, ReadOptions())
    return scene
