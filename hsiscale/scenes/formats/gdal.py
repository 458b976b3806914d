"""Whatever GDAL reads."""

import math
from contextlib import suppress

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.io import DatasetReader

from hsiscale.errors import SceneError, listed, warn
from hsiscale.grid import Grid
from hsiscale.scenes.formats import tiff_layout
from hsiscale.scenes.formats.gdal_metadata import read_bands, read_classes
from hsiscale.scenes.formats.gdal_reader import GdalReader, environment, gdal_name, nodata_values
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene, check_size
from hsiscale.storage.paths import display_path, fingerprint_files, is_local

_RAW_DRIVERS = ("GTiff", "ENVI", "EHdr")  # Without compression, they can read part of a line.


def open_scene(path: str, options: ReadOptions) -> Scene:
    with environment(), rasterio.open(gdal_name(path)) as dataset:
        if not dataset.count:
            return open_scene(_subdataset(path, dataset.subdatasets, options.variable), options)
        return _describe(path, dataset)


def read_tags(path: str) -> dict[str, str]:
    """Return the metadata of the file as a whole."""
    with environment(), rasterio.open(gdal_name(path)) as dataset:
        return dataset.tags()


def grid_of(dataset: DatasetReader) -> Grid:
    """Return the dataset's grid. Control points count only where there is no transform."""
    points, points_crs = dataset.gcps if dataset.transform.is_identity else ([], None)
    crs = points_crs or dataset.crs
    return Grid(
        height=dataset.height,
        width=dataset.width,
        transform=dataset.transform,
        crs=crs.to_wkt() if crs else None,
        gcps=tuple((point.row, point.col, point.x, point.y, point.z or 0.0) for point in points),
    )


def _subdataset(path: str, names: list[str], variable: str | None) -> str:
    """Choose among GDAL's names for the rasters in a file, such as `HDF5:file://variable`."""
    by_variable = {name.split(":")[-1].strip("/"): name for name in names}
    if variable is not None and variable in by_variable:
        return by_variable[variable]
    if len(names) == 1:
        return names[0]
    raise SceneError(
        f"{display_path(path)} holds {len(names)} rasters ({listed(by_variable)}). "
        "Choose one with --variable."
    )


def _describe(path: str, dataset: DatasetReader) -> Scene:
    check_size(display_path(path), dataset.count, dataset.height, dataset.width)
    tiff_layout.check_length(path, dataset)
    indexes = _data_bands(path, dataset)
    _warn_of_rpcs(path, dataset)
    fingerprint = _fingerprint(path, dataset)
    gdal_reader = _gdal_reader(path, fingerprint, dataset, indexes)
    reader: Reader = gdal_reader
    if not gdal_reader.has_mask and not gdal_reader.has_overviews:
        reader = tiff_layout.raw_reader(path, fingerprint, dataset) or gdal_reader
    block, whole_blocks = _blocks(dataset)
    names, colours = read_classes(path, dataset) if dataset.count == 1 else ({}, {})
    return Scene(
        name=display_path(path),
        grid=grid_of(dataset),
        bands=read_bands(dataset, indexes),
        dtype=np.dtype(np.float32 if gdal_reader.to_floats else dataset.dtypes[0]),
        nodata=math.nan if gdal_reader.to_floats else nodata_values(dataset)[0],
        reader=reader,
        block=block,
        whole_blocks=whole_blocks or not is_local(path),
        fingerprint=fingerprint,
        files=tuple(dataset.files),
        class_names=names,
        class_colours=colours,
    )


def _data_bands(path: str, dataset: DatasetReader) -> tuple[int, ...]:
    """Return GDAL's numbers for the bands, without an alpha band that it uses as their mask."""
    last_is_alpha = dataset.colorinterp[-1] == ColorInterp.alpha
    if last_is_alpha and MaskFlags.alpha in dataset.mask_flag_enums[0]:
        warn(
            f"The last band of {display_path(path)} is tagged as transparency, "
            "and is used as a mask."
        )
        return tuple(dataset.indexes[:-1])
    return tuple(dataset.indexes)


def _warn_of_rpcs(path: str, dataset: DatasetReader) -> None:
    if dataset.transform.is_identity:
        control_points, _ = dataset.gcps
        if not control_points and dataset.rpcs:
            warn(
                f"{display_path(path)} has only RPCs, which maps do not keep. "
                "Orthorectify it first."
            )


def _fingerprint(path: str, dataset: DatasetReader) -> str:
    fingerprint = fingerprint_files(*dict.fromkeys([path, *dataset.files]))
    if not is_local(path) and tiff_layout.is_tiff(dataset):  # A server may tell little of a file.
        fingerprint += str(tiff_layout.last_block_end(dataset))
    return fingerprint


def _gdal_reader(
    path: str, fingerprint: str, dataset: DatasetReader, indexes: tuple[int, ...]
) -> GdalReader:
    dtypes = dataset.dtypes
    nodata = nodata_values(dataset)
    # As text, NaN equals NaN.
    mixed_bands = len({(dtypes[index - 1], repr(nodata[index - 1])) for index in indexes}) > 1
    has_mask = MaskFlags.per_dataset in dataset.mask_flag_enums[0]
    return GdalReader(
        path=path,
        fingerprint=fingerprint,
        indexes=indexes,
        by_pixel=tiff_layout.is_tiff(dataset) and dataset.interleaving == Interleaving.pixel,
        mixed_bands=mixed_bands,
        has_mask=has_mask,
        has_overviews=bool(dataset.overviews(1)) and not (mixed_bands or has_mask),
        # Direct reads are fast, but only of tiles do they report a short read.
        direct=tiff_layout.is_uncompressed_local_tiff(path, dataset)
        and tiff_layout.is_tiled(dataset),
    )


def _blocks(dataset: DatasetReader) -> tuple[tuple[int, int], bool]:
    """Return the scene's `block` and `whole_blocks`."""
    if dataset.driver == "VRT" and len(dataset.files) > 1:
        # A VRT's own blocks say nothing, so its first source speaks for it.
        _, first_source, *_ = dataset.files
        with suppress(rasterio.errors.RasterioError), rasterio.open(first_source) as source:
            if source.count and source.driver != "VRT":
                return _blocks(source)
    is_raw = dataset.driver in _RAW_DRIVERS and dataset.compression is None
    # GDAL reads a line of a strip in part, but a tile whole.
    return dataset.block_shapes[0], not is_raw or tiff_layout.is_tiled(dataset)
