"""Whatever GDAL reads."""

import math
import os
from contextlib import suppress
from dataclasses import replace

import numpy as np
import rasterio
from rasterio.enums import Interleaving, MaskFlags
from rasterio.io import DatasetReader

from hsiscale.errors import SceneError, listed, warn
from hsiscale.grid import Grid
from hsiscale.scenes.combining.stacking import stack
from hsiscale.scenes.formats.envi import files as envi_files
from hsiscale.scenes.formats.envi import sidecar as envi_sidecar
from hsiscale.scenes.formats.gdal import alpha as gdal_alpha
from hsiscale.scenes.formats.gdal import tiff_layout
from hsiscale.scenes.formats.gdal.classes import read_classes
from hsiscale.scenes.formats.gdal.compressed_blocks import coding_of
from hsiscale.scenes.formats.gdal.metadata import read_bands
from hsiscale.scenes.formats.gdal.reader import GdalReader, environment, gdal_name, nodata_values
from hsiscale.scenes.nodata import storable_nodata
from hsiscale.scenes.reader import Reader, ReadOptions
from hsiscale.scenes.scene import Scene, check_size, own_tags
from hsiscale.storage.paths import display_path, is_local
from hsiscale.storage.versions import fingerprint_files

_RAW_DRIVERS = ("GTiff", "ENVI", "EHdr")  # Without compression, they can read part of a line.
_VARIABLE_DRIVERS = ("netCDF", "HDF4", "HDF5")  # Their subdatasets may be the bands of one scene.
_PLACE_VARIABLES = ("lat", "latitude", "lon", "longitude")


def open_scene(path: str, options: ReadOptions) -> Scene:
    return open_annotated(path, None, options)


def open_annotated(path: str, header_path: str | None, options: ReadOptions) -> Scene:
    """Open a file with the ENVI header that annotates it.

    One beside a local TIFF is found anyway. On a server, looking would cost requests for each file.
    """
    with environment(), rasterio.open(gdal_name(path)) as dataset:
        if not dataset.count:
            return _open_subdatasets(path, dataset, options)
        check_size(display_path(path), dataset.count, dataset.height, dataset.width)
        tiff_layout.check_length(path, dataset)
        if header_path is None and tiff_layout.is_tiff(dataset) and os.path.isfile(path):
            header_path = envi_files.header_beside(path)
        shape = (dataset.count, dataset.height, dataset.width)
        sidecar = envi_sidecar.read_sidecar(header_path, path, shape) if header_path else None
        scene = _describe(path, dataset, sidecar, options.classes)
        has_pages = tiff_layout.is_tiff(dataset) and not path.startswith("GTIFF_DIR:")
        pages = dataset.subdatasets if has_pages and not options.classes else []
    return _with_pages(scene, pages) if len(pages) > 1 else scene


def _with_pages(first: Scene, names: list[str]) -> Scene:
    """Return a TIFF's pages as bands, without any thumbnail. Only the first need be placed."""
    pages = [first]
    for name in names[1:]:
        with environment(), rasterio.open(name) as dataset:
            if dataset.shape == first.grid.window.shape:
                pages.append(replace(_describe(name, dataset, None), grid=first.grid))
    if len(pages) == 1:
        return first
    if any(len(page.bands) > 1 for page in pages):
        warn(
            f"{first.name} has {len(pages)} pages of several bands, and only the first is read. "
            "Save each page as a file of its own."
        )
        return first
    joined = stack(pages)
    bands = tuple(page.bands[0] for page in pages)
    return replace(
        first,
        bands=bands,
        dtype=joined.dtype,
        nodata=joined.nodata,
        reader=joined.reader,
    )


def _open_subdatasets(path: str, dataset: DatasetReader, options: ReadOptions) -> Scene:
    """Open the named rasters of a file with several, or else its planes, as bands."""
    # GDAL's names for them are such as `HDF5:file://variable`.
    names = {name.split(":")[-1].strip('/"'): name for name in dataset.subdatasets}
    if len(dataset.subdatasets) == 1:  # A variable may be meant for another of the job's files.
        return open_scene(dataset.subdatasets[0], options)
    variables = list(options.variables)
    if not variables and not options.classes and dataset.driver in _VARIABLE_DRIVERS:
        variables = [name for name in names if name.split("/")[-1].lower() not in _PLACE_VARIABLES]
    holds = f"{display_path(path)} holds {len(names)} rasters ({listed(names)})"
    if not variables or not set(variables) <= set(names):
        raise SceneError(f"{holds}. Choose one with --variable.")

    scenes = [_open_variable(names[variable], variable, options) for variable in variables]
    on_one_grid = all(scene.grid.matches(scenes[0].grid) for scene in scenes)
    all_planes = all(len(scene.bands) == 1 for scene in scenes)
    if not on_one_grid or not (options.variables or all_planes or len(scenes) == 1):
        raise SceneError(f"{holds}. Choose one, or several on one grid, with --variable.")
    if len(scenes) == 1:
        return scenes[0]
    bands = tuple(band for scene in scenes for band in scene.bands)
    return replace(stack(scenes), name=display_path(path), bands=bands)


def _open_variable(subdataset: str, variable: str, options: ReadOptions) -> Scene:
    """Open a subdataset. If it is one band, that is named after it."""
    scene = replace(open_scene(subdataset, options), stem=variable)
    if len(scene.bands) > 1:
        return scene
    return replace(scene, bands=(replace(scene.bands[0], name=variable.split("/")[-1]),))


def _describe(
    path: str,
    dataset: DatasetReader,
    sidecar: envi_sidecar.Sidecar | None,
    of_classes: bool = False,
) -> Scene:
    _warn_of_rpcs(path, dataset)
    fingerprint = _fingerprint(path, dataset) + (fingerprint_files(sidecar.path) if sidecar else "")
    alpha = gdal_alpha.mask_bands(path, dataset, is_expected=of_classes)
    gdal_reader = _gdal_reader(path, fingerprint, dataset, alpha)
    first_band = gdal_reader.indexes[0] - 1
    dtype = np.dtype(dataset.dtypes[first_band])
    nodata = nodata_values(dataset)[first_band]
    header_nodata = storable_nodata(sidecar.nodata, dtype) if sidecar else None
    if nodata is None and not gdal_reader.to_floats:
        nodata = header_nodata
    elif header_nodata not in (None, nodata):
        gdal_reader = replace(gdal_reader, further_nodata=header_nodata, has_overviews=False)

    reader: Reader = gdal_reader
    if not gdal_reader.to_floats and not gdal_reader.has_overviews:
        reader = tiff_layout.raw_reader(path, fingerprint, dataset) or gdal_reader
    block, whole_blocks = _blocks(dataset)
    names, colours = read_classes(path, dataset) if dataset.count == 1 else ({}, {})
    scene = Scene(
        name=display_path(path),
        grid=Grid.of_dataset(dataset),
        bands=read_bands(dataset, gdal_reader.indexes),
        dtype=np.dtype(np.float32) if gdal_reader.to_floats else dtype,
        nodata=math.nan if gdal_reader.to_floats else nodata,
        reader=reader,
        block=block,
        whole_blocks=(whole_blocks and not reader.tiled) or not is_local(path),
        fingerprint=fingerprint,
        files=tuple(dataset.files),
        tags=own_tags(dataset.tags()),
        class_names=names,
        class_colours=colours,
    )
    return sidecar.annotate(scene, gdal_reader.indexes) if sidecar else scene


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
    path: str, fingerprint: str, dataset: DatasetReader, alpha: tuple[int, ...]
) -> GdalReader:
    indexes = tuple(index for index in dataset.indexes if index not in alpha)
    dtypes = dataset.dtypes
    nodata = nodata_values(dataset)
    # As text, NaN equals NaN.
    mixed_bands = len({(dtypes[index - 1], repr(nodata[index - 1])) for index in indexes}) > 1
    mask_flags = dataset.mask_flag_enums[indexes[0] - 1]
    has_mask = MaskFlags.per_dataset in mask_flags and MaskFlags.alpha not in mask_flags
    return GdalReader(
        path=path,
        fingerprint=fingerprint,
        indexes=indexes,
        by_pixel=tiff_layout.is_tiff(dataset) and dataset.interleaving == Interleaving.pixel,
        mixed_bands=mixed_bands,
        has_mask=has_mask,
        has_overviews=bool(dataset.overviews(1)) and not (mixed_bands or has_mask or alpha),
        alpha=alpha,
        coding=coding_of(path, dataset),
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
