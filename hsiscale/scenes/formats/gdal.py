"""Whatever GDAL reads."""

import math
import os
from contextlib import suppress
from typing import Any

import numpy as np
import rasterio
import rasterio.env
from rasterio.enums import ColorInterp, Interleaving, MaskFlags

from hsiscale.errors import SceneError, listed, warn
from hsiscale.grid import Grid
from hsiscale.scenes.formats.gdal_metadata import read_bands, read_classes
from hsiscale.scenes.formats.gdal_reader import GdalReader, environment, gdal_name, nodata_values
from hsiscale.scenes.formats.raw import RawReader
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.scene import Scene, check_size
from hsiscale.storage.paths import display_path, fingerprint_files, is_local

_MOST_STRIPS = 50_000


def grid_of(dataset: Any) -> Grid:
    points, crs = dataset.gcps if dataset.transform.is_identity else ([], None)
    crs = crs or dataset.crs
    gcps = tuple((point.row, point.col, point.x, point.y, point.z or 0.0) for point in points)
    return Grid(
        dataset.height, dataset.width, dataset.transform, crs.to_wkt() if crs else None, gcps
    )


def open_scene(path: str, options: ReadOptions) -> Scene:
    with environment(), rasterio.open(gdal_name(path)) as dataset:
        if not dataset.count:
            return open_scene(_subdataset(path, dataset.subdatasets, options.variable), options)
        return _describe(path, dataset)


def read_tags(path: str) -> dict[str, str]:
    with environment(), rasterio.open(gdal_name(path)) as dataset:
        return dataset.tags()


def _subdataset(path: str, names: list[str], variable: str | None) -> str:
    by_variable = {name.rsplit(":", 1)[-1].strip("/"): name for name in names}
    if variable in by_variable or len(names) == 1:
        return by_variable.get(variable or "", names[0])
    raise SceneError(
        f"{display_path(path)} holds {len(names)} rasters ({listed(by_variable)}). "
        "Choose one with --variable."
    )


def _describe(path: str, dataset: Any) -> Scene:
    check_size(display_path(path), dataset.count, *dataset.shape)
    _check_whole(path, dataset)
    flags = dataset.mask_flag_enums[0]
    alpha = dataset.colorinterp[-1] == ColorInterp.alpha and MaskFlags.alpha in flags
    if alpha:
        warn(
            f"The last band of {display_path(path)} is tagged as transparency, "
            "and is used as a mask."
        )
    if dataset.transform.is_identity and not dataset.gcps[0] and dataset.rpcs:
        warn(f"{display_path(path)} has only RPCs, which maps do not keep. Orthorectify it first.")
    indexes = tuple(range(1, dataset.count + 1 - alpha))
    nodata = nodata_values(dataset)
    separately = len({(dataset.dtypes[i - 1], repr(nodata[i - 1])) for i in indexes}) > 1
    masked = MaskFlags.per_dataset in flags
    interleaved = dataset.interleaving == Interleaving.pixel and dataset.driver == "GTiff"
    block, whole_blocks = _blocks(dataset)
    overviews = bool(dataset.overviews(1)) and not (separately or masked)
    mark = fingerprint_files(*dict.fromkeys([path, *dataset.files]))
    if not is_local(path) and dataset.driver == "GTiff":
        mark += str(_last_block_end(dataset))
    # Direct reads are fast, but only of tiles do they report a short read.
    direct = dataset.driver == "GTiff" and os.path.isfile(path) and block[1] < dataset.width
    direct &= dataset.compression is None
    raw = None if masked or overviews else _raw_reader(path, mark, dataset)
    names, colours = read_classes(path, dataset) if dataset.count == 1 else ({}, {})
    return Scene(
        name=display_path(path),
        grid=grid_of(dataset),
        bands=read_bands(dataset, indexes),
        dtype=np.dtype(np.float32 if separately or masked else dataset.dtypes[0]),
        nodata=math.nan if separately or masked else nodata[0],
        reader=raw
        or GdalReader(path, mark, indexes, interleaved, separately, masked, overviews, direct),
        block=block,
        whole_blocks=whole_blocks or not is_local(path),
        fingerprint=mark,
        files=tuple(dataset.files),
        class_names=names,
        class_colours=colours,
    )


def _blocks(dataset: Any) -> tuple[tuple[int, int], bool]:
    """A VRT's own blocks say nothing, so its first source speaks for it."""
    if dataset.driver == "VRT" and len(dataset.files) > 1:
        with suppress(rasterio.errors.RasterioError), rasterio.open(dataset.files[1]) as source:
            if source.count and source.driver != "VRT":
                return _blocks(source)
    plain = dataset.driver in ("GTiff", "ENVI", "EHdr") and dataset.compression is None
    # GDAL reads a line of a strip in part, but a tile whole.
    return dataset.block_shapes[0], not plain or dataset.block_shapes[0][1] < dataset.width


def _raw_reader(path: str, mark: str, dataset: Any) -> RawReader | None:
    """An uncompressed GeoTIFF whose strips follow one another is a plain array."""
    (rows, cols), (height, width), count = dataset.block_shapes[0], dataset.shape, dataset.count
    plain = dataset.driver == "GTiff" and dataset.compression is None and cols == width
    if not plain or not os.path.isfile(path) or "NBITS" in dataset.tags(1, ns="IMAGE_STRUCTURE"):
        return None
    interleaved, dtype = dataset.interleaving == Interleaving.pixel, np.dtype(dataset.dtypes[0])
    planes, line = (1, width * count) if interleaved else (count, width)
    if planes * height > _MOST_STRIPS * rows or dtype.itemsize > 8:
        return None
    start = int(dataset.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", 1) or 0)
    for plane, strip in np.ndindex(planes, -(-height // rows)):
        found = dataset.get_tag_item(f"BLOCK_OFFSET_0_{strip}", "TIFF", plane + 1)
        if (
            not found
            or int(found) != start + (plane * height + strip * rows) * line * dtype.itemsize
        ):
            return None
    with open(path, "rb") as file:
        dtype = dtype.newbyteorder("<" if file.read(2) == b"II" else ">")
    order = (1, 2, 0) if interleaved else (0, 1, 2)
    return RawReader(path, mark, start, dtype, (count, height, width), order)


def _last_block_end(dataset: Any) -> int:
    rows, cols = dataset.block_shapes[0]
    block = f"{(dataset.width - 1) // cols}_{(dataset.height - 1) // rows}"
    items = (f"BLOCK_OFFSET_{block}", f"BLOCK_SIZE_{block}")
    return sum(int(dataset.get_tag_item(item, "TIFF", dataset.count) or 0) for item in items)


def _check_whole(path: str, dataset: Any) -> None:
    local = os.path.isfile(path)
    if dataset.driver == "GTiff" and local and _last_block_end(dataset) > os.path.getsize(path):
        raise SceneError(f"{display_path(path)} is truncated. Copy or download it again.")
