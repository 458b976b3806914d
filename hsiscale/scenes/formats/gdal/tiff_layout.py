"""Where the blocks of a GeoTIFF lie in its file, as GDAL reports it."""

import logging
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from rasterio.enums import Interleaving
from rasterio.io import DatasetReader

from hsiscale.errors import SceneError
from hsiscale.scenes.buffers import BIP, BSQ
from hsiscale.scenes.formats.gdal.tiles import TileReader
from hsiscale.scenes.formats.raw import RawReader
from hsiscale.scenes.reader import Reader
from hsiscale.storage.paths import display_path

_MOST_BLOCKS = 1 << 22  # The place of each is kept.
_SILENCE = logging.NullHandler()


def is_tiff(dataset: DatasetReader) -> bool:
    return dataset.driver == "GTiff"


def is_tiled(dataset: DatasetReader) -> bool:
    """Return whether the blocks are narrower than the raster, and so are not strips."""
    _, block_width = dataset.block_shapes[0]
    return block_width < dataset.width


def is_uncompressed_local_tiff(path: str, dataset: DatasetReader) -> bool:
    return is_tiff(dataset) and dataset.compression is None and os.path.isfile(path)


def check_length(path: str, dataset: DatasetReader) -> None:
    """Refuse a local GeoTIFF that ends before its last block does."""
    is_local_tiff = is_tiff(dataset) and os.path.isfile(path)
    if is_local_tiff and last_block_end(dataset) > os.path.getsize(path):
        raise SceneError(f"{display_path(path)} is truncated. Copy or download it again.")


def last_block_end(dataset: DatasetReader) -> int:
    """Return the position in the file at which the last band's last block ends."""
    block_height, block_width = dataset.block_shapes[0]
    row = (dataset.height - 1) // block_height
    col = (dataset.width - 1) // block_width
    return sum(block_span(dataset, band=dataset.count, row=row, col=col))


def block_span(dataset: DatasetReader, band: int, row: int, col: int) -> tuple[int, int]:
    """Return a block's offset and size in bytes, or zeros if it was never written."""
    offset, size = (_block_item(dataset, item, band, row, col) for item in ("OFFSET", "SIZE"))
    return offset or 0, size or 0


def _is_converted(dataset: DatasetReader) -> bool:
    """Whether GDAL gives other values than the file stores, such as RGB for YCbCr or CMYK."""
    return "SOURCE_COLOR_SPACE" in dataset.tags(ns="IMAGE_STRUCTURE")


def native_predictor(path: str, dataset: DatasetReader) -> int | None:
    """Return the Predictor tag of a local TIFF whose values this processor can take as they are."""
    page = _plain_page(path, dataset)
    return page.predictor if page and page.dtype.isnative else None


class _Page(NamedTuple):
    """What GDAL reports slowly, or not always. `dtype` has the file's byte order."""

    dtype: np.dtype
    predictor: int
    offsets: Sequence[int]


def _plain_page(path: str, dataset: DatasetReader) -> _Page | None:
    """Return None unless it is a local TIFF that stores GDAL's values, each in whole bytes."""
    import tifffile

    if not (is_tiff(dataset) and os.path.isfile(path)) or dataset.dtypes[0].startswith("complex"):
        return None
    # GDAL has read the tags already, and tifffile would log those that it likes less.
    logging.getLogger("tifffile").addHandler(_SILENCE)
    dtype = np.dtype(dataset.dtypes[0])
    with suppress(OSError, ValueError, IndexError, tifffile.TiffFileError):
        with tifffile.TiffFile(path) as tiff:
            page, dtype = tiff.pages.first, dtype.newbyteorder(tiff.byteorder)
        if page.bitspersample == 8 * dtype.itemsize and page.fillorder == 1:
            return (
                None if _is_converted(dataset) else _Page(dtype, page.predictor, page.dataoffsets)
            )
    return None


def raw_reader(path: str, fingerprint: str, dataset: DatasetReader) -> Reader | None:
    """Return a reader that bypasses GDAL, if the file is uncompressed and has all its blocks."""
    height, width = dataset.block_shapes[0]
    depth = dataset.count if dataset.interleaving == Interleaving.pixel else 1
    shape = dataset.count // depth, -(-dataset.height // height), -(-dataset.width // width)
    has_one_nodata = len(set(map(repr, dataset.nodatavals))) == 1  # As a scene must.
    if dataset.compression or math.prod(shape) > _MOST_BLOCKS or not has_one_nodata:
        return None
    page = _plain_page(path, dataset)
    if page is None or len(page.offsets) != math.prod(shape) or not all(page.offsets):
        return None
    offsets = np.array(page.offsets, np.int64).reshape(shape)
    if width == dataset.width:
        lines_before = np.add.outer(
            np.arange(shape[0]) * dataset.height, np.arange(shape[1]) * height
        )
        starts = offsets[..., 0] - lines_before * width * depth * page.dtype.itemsize
        if starts.min() == starts.max():  # The strips make one array.
            cube = dataset.count, *dataset.shape
            return RawReader(
                path, fingerprint, int(starts.min()), page.dtype, cube, BIP if depth > 1 else BSQ
            )
    if not page.dtype.isnative:
        return None
    return TileReader(
        path, fingerprint, offsets, np.dtype(dataset.dtypes[0]), (height, width, depth)
    )


def _block_item(dataset: DatasetReader, item: str, band: int, row: int, col: int) -> int | None:
    """Return a block's OFFSET or SIZE in bytes, or None if it was never written."""
    value = dataset.get_tag_item(f"BLOCK_{item}_{col}_{row}", "TIFF", band)
    return int(value) if value else None
