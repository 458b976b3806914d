"""Where the blocks of a GeoTIFF lie in its file, as GDAL reports it."""

import logging
import math
import os
from contextlib import suppress
from typing import Literal

import numpy as np
from rasterio.enums import Interleaving
from rasterio.io import DatasetReader

from hsiscale.errors import SceneError
from hsiscale.scenes.buffers import BIP, BSQ
from hsiscale.scenes.formats.gdal.tiles import TileReader
from hsiscale.scenes.formats.raw import RawReader
from hsiscale.scenes.reader import Reader
from hsiscale.storage.paths import display_path

_MOST_BLOCKS = 50_000  # Checking the place of each takes time.
_WIDEST_REAL_BYTES = 8
_LITTLE_ENDIAN_MARK = b"II"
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
    """Return the Predictor tag of a local TIFF whose values this processor can take as they are.

    GDAL does not always report that tag, nor the order of the bits.
    """
    import tifffile

    if not (is_tiff(dataset) and os.path.isfile(path)) or dataset.dtypes[0].startswith("complex"):
        return None
    if _is_converted(dataset):
        return None
    # GDAL has read the tags already, and tifffile would log those that it likes less.
    logging.getLogger("tifffile").addHandler(_SILENCE)
    dtype = np.dtype(dataset.dtypes[0])
    with suppress(OSError, ValueError, IndexError, tifffile.TiffFileError):
        with tifffile.TiffFile(path) as tiff:
            page, is_native = tiff.pages.first, dtype.newbyteorder(tiff.byteorder).isnative
        is_plain = page.bitspersample == 8 * dtype.itemsize and page.fillorder == 1
        return int(page.predictor) if is_native and is_plain else None
    return None


def raw_reader(path: str, fingerprint: str, dataset: DatasetReader) -> Reader | None:
    """Return a reader that bypasses GDAL, if the file is uncompressed and its blocks in order."""
    if not is_uncompressed_local_tiff(path, dataset) or _is_converted(dataset):
        return None
    if "NBITS" in dataset.tags(1, ns="IMAGE_STRUCTURE"):  # Values are packed into odd bit widths.
        return None
    if len(set(map(repr, dataset.nodatavals))) > 1:  # A scene has one value for all its bands.
        return None
    _, block_width = dataset.block_shapes[0]
    make_reader = _strip_reader if block_width == dataset.width else _tile_reader
    return make_reader(path, fingerprint, dataset)


def _tile_reader(path: str, fingerprint: str, dataset: DatasetReader) -> TileReader | None:
    height, width = dataset.block_shapes[0]
    down, across = math.ceil(dataset.height / height), math.ceil(dataset.width / width)
    by_pixel = dataset.count == 1 or dataset.interleaving == Interleaving.pixel
    if not by_pixel or down * across > _MOST_BLOCKS or native_predictor(path, dataset) is None:
        return None
    dtype = np.dtype(dataset.dtypes[0])
    places = np.ndindex(down, across)
    offsets = [_block_item(dataset, "OFFSET", band=1, row=y, col=x) or 0 for y, x in places]
    tile_bytes = height * width * dataset.count * dtype.itemsize
    step, *other_steps = set(np.diff(offsets).tolist()) or {tile_bytes}
    if other_steps or not offsets[0] or step < tile_bytes or step % dtype.itemsize:
        return None
    tile = height, width, dataset.count
    return TileReader(path, fingerprint, offsets[0], step, dtype, tile, across)


def _strip_reader(path: str, fingerprint: str, dataset: DatasetReader) -> RawReader | None:
    strip_height, _ = dataset.block_shapes[0]
    height, width = dataset.shape
    dtype = np.dtype(dataset.dtypes[0])
    by_pixel = dataset.interleaving == Interleaving.pixel
    planes = 1 if by_pixel else dataset.count
    if planes * height > _MOST_BLOCKS * strip_height or dtype.itemsize > _WIDEST_REAL_BYTES:
        return None
    line_bytes = width * dtype.itemsize * (dataset.count if by_pixel else 1)
    start = _block_item(dataset, "OFFSET", band=1, row=0, col=0) or 0
    for plane, strip in np.ndindex(planes, math.ceil(height / strip_height)):
        lines_before = plane * height + strip * strip_height
        offset = _block_item(dataset, "OFFSET", band=plane + 1, row=strip, col=0)
        if offset != start + lines_before * line_bytes:
            return None
    return RawReader(
        path=path,
        fingerprint=fingerprint,
        offset=start,
        dtype=dtype.newbyteorder(_byte_order(path)),
        shape=(dataset.count, height, width),
        order=BIP if by_pixel else BSQ,
    )


def _block_item(dataset: DatasetReader, item: str, band: int, row: int, col: int) -> int | None:
    """Return a block's OFFSET or SIZE in bytes, or None if it was never written."""
    value = dataset.get_tag_item(f"BLOCK_{item}_{col}_{row}", "TIFF", band)
    return int(value) if value else None


def _byte_order(path: str) -> Literal["<", ">"]:
    with open(path, "rb") as file:
        return "<" if file.read(len(_LITTLE_ENDIAN_MARK)) == _LITTLE_ENDIAN_MARK else ">"
