"""Planet's Tanager, in HDF-EOS 5: ortho products on their map grid, and basic ones as swaths."""

import math
import re
from dataclasses import replace
from functools import partial

import h5py
from affine import Affine
from rasterio.crs import CRS

from hsiscale.errors import SceneError
from hsiscale.grid import Grid
from hsiscale.scenes.formats.hdf5.metadata import dataset_scene
from hsiscale.scenes.formats.hdf5.reader import open_hdf5, scalar
from hsiscale.scenes.formats.products.flags import checked_flags, flag_scene
from hsiscale.scenes.formats.unnamed_axes import BANDS_FIRST, PLANE
from hsiscale.scenes.formats.variables import Variable, open_variables
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path
from hsiscale.storage.versions import fingerprint_files

_MAP_GRID = "HDFEOS/GRIDS/HYP"
_SWATH = "HDFEOS/SWATHS/HYP"
_STRUCTURE = "HDFEOS INFORMATION/StructMetadata.0"
_CLOUD_FLAGS = ("beta_cloud_mask", "beta_cirrus_mask")
_FILL = -9999.0
_UTM_NORTH_EPSG = 32600  # The zone's number is added.
_UTM_SOUTH_EPSG = 32700


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    with open_hdf5(path) as file:
        group = next((name for name in (_MAP_GRID, _SWATH) if f"{name}/Data Fields" in file), None)
        if group is None:
            return None
        fields = dict(file[f"{group}/Data Fields"])
        variables = {name: Variable(field.shape) for name, field in fields.items()}
        # A field may be named with its groups too.
        wanted = tuple(name.rpartition("/")[2] for name in options.variables)
        fingerprint = fingerprint_files(path)

        def open_field(name: str) -> Scene:
            axes = PLANE if fields[name].ndim == 2 else BANDS_FIRST
            layer = dataset_scene(path, fingerprint, fields[name], axes)
            grid = _map_grid(path, file, layer.grid) if group == _MAP_GRID else layer.grid
            return replace(layer, grid=grid, nodata=_FILL if layer.nodata is None else layer.nodata)

        scene = open_variables(path, variables, replace(options, variables=wanted), open_field)
        flags = [flag_scene(open_field(name)) for name in _CLOUD_FLAGS if name in fields]
    return replace(scene, clouds=partial(checked_flags, scene, flags, _CLOUD_FLAGS[0]))


def _map_grid(path: str, file: h5py.File, pixels: Grid) -> Grid:
    """Return the grid between the outer corners that the file's structural metadata gives."""
    text = str(scalar(file[_STRUCTURE][()])) if _STRUCTURE in file else ""
    try:
        left, top = _numbers(text, "UpperLeftPointMtrs")
        right, bottom = _numbers(text, "LowerRightMtrs")
        crs = CRS.from_epsg(_epsg_code(file[_MAP_GRID], text)).to_wkt()
        if left >= right or top == bottom:
            raise ValueError("its corners enclose nothing")
        for key, length in (("XDim", pixels.width), ("YDim", pixels.height)):
            if key in text and _numbers(text, key) != [length]:
                raise ValueError(f"{key} is not that of the cube")
    except ValueError as error:
        raise SceneError(
            f"{display_path(path)} has no usable map grid in {_STRUCTURE}: {error}. "
            "Download it again."
        ) from error
    pixel_width = (right - left) / pixels.width
    pixel_height = (bottom - top) / pixels.height
    return replace(pixels, transform=Affine(pixel_width, 0, left, 0, pixel_height, top), crs=crs)


def _epsg_code(group: h5py.Group, text: str) -> int:
    if "epsg_code" in group.attrs:
        return int(scalar(group.attrs["epsg_code"]))
    (zone,) = _numbers(text, "ZoneCode")  # It is negative in the south.
    return (_UTM_NORTH_EPSG if zone > 0 else _UTM_SOUTH_EPSG) + abs(int(zone))


def _numbers(text: str, key: str) -> list[float]:
    """Return the numbers of a line such as `XDim=60` or `LowerRightMtrs=(600.0,400.0)`."""
    match = re.search(rf"\b{key}\s*=\s*\(?(?P<numbers>[^()\n]*)", text)
    if match is None:
        raise ValueError(f"{key} is missing")
    numbers = [float(number) for number in match["numbers"].split(",")]
    if not all(map(math.isfinite, numbers)):
        raise ValueError(f"{key} is no number")
    return numbers
