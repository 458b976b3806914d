"""Uncompressed blocks of a GeoTIFF, read where they lie in the file."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import IO

import numpy as np

from hsiscale.bands import consecutive_runs
from hsiscale.errors import ChangedFileError
from hsiscale.grid import Window
from hsiscale.kernels.raw_pixels import NATIVE_TYPES, RawPixels
from hsiscale.scenes import buffers
from hsiscale.scenes.buffers import BIP, BSQ
from hsiscale.scenes.reader import Reader
from hsiscale.storage.mappings import mapped_bytes, touch_kept
from hsiscale.storage.paths import display_path, with_retries


@dataclass(frozen=True, eq=False)
class TileReader(Reader):
    """Reads a local file whose blocks each hold one band, or each pixel's bands together.

    Attributes:
        offsets: (planes, down, across), each block's place in bytes. All the bands are one plane,
            or each is its own.
        tile: A block's height, width and bands.
        origin: The first row and column of the blocks that `offsets` has.
    """

    path: str
    fingerprint: str
    offsets: np.ndarray
    dtype: np.dtype
    tile: tuple[int, int, int]
    origin: tuple[int, int] = (0, 0)

    tiled = True

    @property
    def planar(self) -> bool:  # type: ignore[override]
        return len(self.offsets) > 1

    def narrowed(self, window: Window) -> "TileReader":
        height, width, _ = self.tile
        top, left = window.top // height * height, window.left // width * width
        rows = slice(
            (top - self.origin[0]) // height, -((self.origin[0] - window.bottom) // height)
        )
        cols = slice((left - self.origin[1]) // width, -((self.origin[1] - window.right) // width))
        return replace(self, offsets=self.offsets[:, rows, cols], origin=(top, left))

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        return with_retries(self.path, lambda: self._copy(window, bands))

    def _starts(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        """Return (bands, down, across), where each band begins in each block of the window."""
        offsets, wanted = self.narrowed(window).offsets, np.asarray(bands)
        if len(offsets) > 1:
            return np.asarray(offsets[wanted])
        return np.asarray(offsets + wanted[:, None, None] * self.dtype.itemsize)

    def _copy(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        height, width, depth = self.tile
        size = self.dtype.itemsize
        out = buffers.empty((len(bands), *window.shape), self.dtype, BIP if depth > 1 else BSQ)
        blocks = self._starts(window, bands).reshape(len(bands), -1).T
        with self._open() as file:
            for part, starts in zip(window.tiles(height, width), blocks, strict=True):
                first = (part.top % height * width + part.left % width) * depth * size
                length = (((part.shape[0] - 1) * width + part.shape[1] - 1) * depth + 1) * size
                for run, step in _even_runs(starts):
                    low, high = int(starts[run.start]), int(starts[run.stop - 1])
                    content = self._mapped(file, low + first, high + first + length)
                    target = part.within(window).cut(out)[run]
                    strides = step, width * depth * size, depth * size
                    target[...] = np.ndarray(target.shape, self.dtype, content, strides=strides)
        return out

    def in_place(self, window: Window, bands: Sequence[int]) -> RawPixels | None:
        """The kernel finds a value at the sum of its band's, its row's and its column's places."""
        if self.dtype not in NATIVE_TYPES or len(consecutive_runs(bands)) > 1:
            return None
        height, width, depth = self.tile
        starts = self._starts(window, bands)
        start, size = int(starts[0, 0, 0]), self.dtype.itemsize
        step = int(starts[1, 0, 0]) - start if len(bands) > 1 else size
        down, across = starts[0, :, 0] - start, starts[0, 0] - start
        even = start + step * np.arange(len(bands))[:, None, None] + down[:, None] + across
        is_in_order = step > 0 and (np.diff(down) > 0).all() and (np.diff(across) > 0).all()
        if not is_in_order or (starts != even).any() or ((starts - start) % size).any():
            return None
        block_rows, rows = np.divmod(np.arange(window.top, window.bottom), height)
        block_cols, cols = np.divmod(np.arange(window.left, window.right), width)
        rows = down[block_rows - block_rows[0]] // size + rows * width * depth
        cols = across[block_cols - block_cols[0]] // size + cols * depth
        first, last = (start + int(rows[at] + cols[at]) * size for at in (0, -1))
        try:
            with self._open() as file:
                content = self._mapped(file, first, last + step * (len(bands) - 1) + size)
        except OSError:  # A limit on address space may refuse it.
            return None
        kind = NATIVE_TYPES.index(self.dtype)
        rows, cols = rows - rows[0], cols - cols[0]
        return RawPixels(content, kind, size, rows, cols, depth, len(bands), step // size)

    def read_ahead(self) -> None:
        with self._open() as file:
            touch_kept((self.path, self.fingerprint), file)

    def _open(self) -> AbstractContextManager[IO[bytes]]:
        return open(self.path, "rb")

    def _mapped(self, file: IO[bytes], start: int, end: int) -> np.ndarray:
        try:
            return mapped_bytes((self.path, self.fingerprint), file, start, end)
        except ValueError:
            name = display_path(self.path)
            raise ChangedFileError(
                f"{name} was cut short while it was read. Copy it again."
            ) from None


def _even_runs(starts: np.ndarray) -> list[tuple[slice, int]]:
    """Cut a list of places into runs that rise by even steps, and give each run's step."""
    steps = np.diff(starts)
    if len(steps) and steps.min() == steps.max() > 0:
        return [(slice(0, len(starts)), int(steps[0]))]
    usual = max(int(np.median(steps)), 1) if len(steps) else 1
    edges = [0, *(np.flatnonzero(steps != usual) + 1).tolist(), len(starts)]
    return [(slice(first, stop), usual) for first, stop in pairwise(edges)]
