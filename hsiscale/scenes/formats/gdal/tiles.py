"""Uncompressed tiles of a GeoTIFF, read where they lie in the file."""

import mmap
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import IO

import numpy as np

from hsiscale.bands import consecutive_runs
from hsiscale.errors import ChangedFileError
from hsiscale.grid import Window
from hsiscale.kernels.raw_pixels import NATIVE_TYPES, RawPixels
from hsiscale.scenes import buffers
from hsiscale.scenes.buffers import BIP
from hsiscale.scenes.reader import Reader, copy_bands
from hsiscale.storage.paths import display_path, with_retries


@dataclass(frozen=True)
class TileReader(Reader):
    """Reads a local file whose tiles follow one another at equal steps, row by row.

    Attributes:
        offset: The bytes before the first tile.
        step: The bytes from one tile to the next, a whole number of values.
        tile: A tile's height, width and bands. It has each pixel's bands together.
        across: How many tiles make a row.
    """

    path: str
    fingerprint: str
    offset: int
    step: int
    dtype: np.dtype
    tile: tuple[int, int, int]
    across: int

    tiled = True

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        return with_retries(self.path, lambda: self._copy(window, bands))

    def _copy(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        height, width, depth = self.tile
        out = buffers.empty((len(bands), *window.shape), self.dtype, BIP)
        runs = consecutive_runs(bands)
        for part in window.tiles(height, width):
            rows, columns = self._positions(part)
            values = self._mapped(rows[0] + columns[0], rows[-1] + columns[-1] + depth)
            strides = np.array([1, width * depth, depth]) * self.dtype.itemsize
            pixels = np.ndarray((depth, *part.shape), self.dtype, values, strides=strides.tolist())
            copy_bands(pixels, runs, part.within(window).cut(out))
        return out

    def in_place(self, window: Window, bands: Sequence[int]) -> RawPixels | None:
        *_, depth = self.tile
        if self.dtype not in NATIVE_TYPES or depth == 1 or len(consecutive_runs(bands)) > 1:
            return None
        rows, columns = self._positions(window)
        start = rows[0] + columns[0] + bands[0]
        try:
            content = self._mapped(start, stop=rows[-1] + columns[-1] + bands[-1] + 1)
        except OSError:  # A limit on address space may refuse it.
            return None
        return RawPixels(
            content=content,
            dtype=NATIVE_TYPES.index(self.dtype),
            itemsize=self.dtype.itemsize,
            rows=rows - rows[0],
            columns=columns - columns[0],
            pixel_step=depth,
            bands=len(bands),
            band_step=1,
        )

    def _positions(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Return a number for each row and column. A pixel's first value is at their sum."""
        height, width, depth = self.tile
        step = self.step // self.dtype.itemsize
        tile_rows, rows = np.divmod(np.arange(window.top, window.bottom), height)
        tile_columns, columns = np.divmod(np.arange(window.left, window.right), width)
        return (
            tile_rows * self.across * step + rows * width * depth,
            tile_columns * step + columns * depth,
        )

    def _open(self) -> AbstractContextManager[IO[bytes]]:
        return open(self.path, "rb")

    def _mapped(self, start: int, stop: int) -> np.ndarray:
        """Return the bytes of these values. The mapping lasts as long as they do."""
        first, end = (self.offset + int(number) * self.dtype.itemsize for number in (start, stop))
        page = first - first % mmap.ALLOCATIONGRANULARITY
        with self._open() as file:
            try:
                memory = mmap.mmap(file.fileno(), end - page, access=mmap.ACCESS_READ, offset=page)
            except ValueError:
                name = display_path(self.path)
                raise ChangedFileError(
                    f"{name} was cut short while it was read. Copy it again."
                ) from None
        return np.frombuffer(memory, np.uint8, offset=first - page)
