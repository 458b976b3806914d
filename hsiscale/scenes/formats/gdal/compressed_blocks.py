"""Compressed blocks of a GeoTIFF that keeps each pixel's bands together, decoded without GDAL.

GDAL takes such a block apart into its bands, and puts them together again for us. With hundreds
of bands, that takes four times as long as decoding it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import imagecodecs
import numpy as np
from rasterio.io import DatasetReader

from hsiscale.bands import consecutive_runs
from hsiscale.grid import Window
from hsiscale.scenes.formats.gdal import tiff_layout
from hsiscale.scenes.reader import copy_bands

# The names in imagecodecs, which loads each on first use, by GDAL's.
_DECODERS = {"DEFLATE": "deflate_decode", "LZW": "lzw_decode", "ZSTD": "zstd_decode"}
_NO_PREDICTOR, _INTEGER_PREDICTOR, _FLOAT_PREDICTOR = 1, 2, 3
_FEW_BANDS = 8  # GDAL is as fast with so many.


class Coding(NamedTuple):
    compression: str
    predictor: int


def coding_of(path: str, dataset: DatasetReader) -> Coding | None:
    """Return how the file's blocks are coded, if `BlockDecoder` can read them."""
    structure = dataset.tags(ns="IMAGE_STRUCTURE")
    is_ours = structure.get("COMPRESSION") in _DECODERS and structure.get("INTERLEAVE") == "PIXEL"
    if not is_ours or dataset.count <= _FEW_BANDS:
        return None
    predictor = tiff_layout.native_predictor(path, dataset)
    if predictor not in (_NO_PREDICTOR, _INTEGER_PREDICTOR, _FLOAT_PREDICTOR):
        return None
    return Coding(structure["COMPRESSION"], predictor)


class BlockDecoder:
    """One thread's way into a file. It keeps the last block, which the next read often needs."""

    def __init__(self, path: str, dataset: DatasetReader, coding: Coding) -> None:
        self._path = path
        self.dataset = dataset
        self._coding = coding
        self._block = np.empty((*dataset.block_shapes[0], dataset.count), dataset.dtypes[0])
        self._place: tuple[int, int] | None = None

    def read(self, window: Window, bands: Sequence[int], out: np.ndarray) -> bool:
        """Fill (bands, y, x). Return False at an absent or odd block, which is GDAL's to judge."""
        height, width, count = self._block.shape
        runs = consecutive_runs(bands)
        for part in window.tiles(height, width):
            row, col = part.top // height, part.left // width
            target = part.within(window).cut(out)
            if self._place != (row, col):
                as_stored = target.transpose(1, 2, 0)
                is_whole = as_stored.shape == self._block.shape and runs == [range(count)]
                block = as_stored if is_whole and as_stored.flags.c_contiguous else self._block
                self._place = None
                if not self._decode(row, col, block):
                    return False
                if block is as_stored:
                    continue
                self._place = row, col
            pixels = part.moved(-row * height, -col * width).cut(self._block.transpose(2, 0, 1))
            copy_bands(pixels, runs, target)
        return True

    def _decode(self, row: int, col: int, block: np.ndarray) -> bool:
        offset, size = tiff_layout.block_span(self.dataset, band=1, row=row, col=col)
        if not size:
            return False
        decode = getattr(imagecodecs, _DECODERS[self._coding.compression])
        try:
            content = np.memmap(self._path, np.uint8, "r", offset, size)
            decoded = decode(content, out=block.reshape(-1).view(np.uint8))
        except (OSError, RuntimeError, ValueError):
            return False
        lines = block[: self.dataset.height - row * len(block)]  # Of the last strip.
        if len(decoded) not in (lines.nbytes, block.nbytes):
            return False
        if self._coding.predictor == _INTEGER_PREDICTOR:
            integers = lines.view(f"u{lines.itemsize}")
            imagecodecs.delta_decode(integers, axis=1, out=integers)
        elif self._coding.predictor == _FLOAT_PREDICTOR:
            lines[...] = imagecodecs.floatpred_decode(lines, axis=1)
        return True
