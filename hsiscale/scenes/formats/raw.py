"""Uncompressed arrays in a file, read without any library.

A window of whole lines is a view of the file, mapped into memory. Any other window is copied out
a slab at a time: some steps along the file's outermost axis, which are bands or else lines.
"""

import gzip
import math
import tempfile
import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import IO

import numpy as np

from hsiscale.bands import consecutive_runs
from hsiscale.errors import SceneError
from hsiscale.grid import Window
from hsiscale.scenes import buffers
from hsiscale.scenes.buffers import BAND_AXIS, BSQ, X_AXIS, Y_AXIS
from hsiscale.scenes.chunks import MAPPED_BYTES
from hsiscale.scenes.reader import Reader, take_bands
from hsiscale.storage.mappings import kept_mapping, mapped_bytes, touch_kept
from hsiscale.storage.paths import (
    display_path,
    filesystem,
    is_url,
    open_binary,
    size_of,
    with_retries,
)

_SLAB_BYTES = 32 << 20  # Mapped pages count as the process's memory until they are unmapped.
_LONG_BAND_BYTES = 256 << 10  # So much of one band is worth a read of its own.
_LONG_LINES_BYTES = 4 << 20  # So much of interleaved lines is worth mapping.
_HUGE_PAGE_BYTES = 2 << 20
_ADDRESS_BYTES = 4 << 30  # The most address space that one slab may span.
_DEFLATE_RATIO = 1032  # No gzip stream grows by more.
_UNPACK_BYTES = 1 << 20
_unpacking = threading.Lock()


@dataclass(frozen=True)
class RawReader(Reader):
    """Reads an array that lies in one piece in a file.

    Attributes:
        offset: The bytes before the first value.
        dtype: The type of the values, in the file's byte order.
        shape: The bands, height and width.
        order: Those axes from the outermost in the file, as in `scenes.interleave`.
        gzipped: Whether the whole file is compressed with gzip.
    """

    path: str
    fingerprint: str
    offset: int
    dtype: np.dtype
    shape: tuple[int, int, int]
    order: tuple[int, ...]
    gzipped: bool = False

    @property
    def end(self) -> int:
        """The position in the file after the last value."""
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    @property
    def mapped(self) -> bool:  # type: ignore[override]
        return self.dtype.isnative and not is_url(self.path)

    @property
    def _outer_axis(self) -> int:
        return self.order[0]

    @property
    def _strides(self) -> list[int]:
        """The bytes from one band, one line and one column to the next."""
        strides = [0] * len(self.shape)
        stride = self.dtype.itemsize
        for axis in reversed(self.order):
            strides[axis] = stride
            stride *= self.shape[axis]
        return strides

    def check_length(self) -> None:
        """Refuse a file that is too short to hold the array."""
        size = size_of(self.path) or 0
        most_content = size * _DEFLATE_RATIO if self.gzipped else size
        if self.end > most_content:
            raise _truncated(self.path, found=size, needed=self.end)

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        return with_retries(self.path, lambda: self._read(window, bands))

    def _read(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        shape = (len(bands), *window.shape)
        with self._opened() as file:
            if (
                file
                and self.mapped
                and kept_mapping((self.path, self.fingerprint), file) is not None
            ):
                whole = self._view(file, (0, 0, 0), self.shape)
                return take_bands(window.cut(whole), bands)
            if self._suits_mapping(window, bands):
                with suppress(OSError):  # A limit on address space may refuse it.
                    return self._view(file, corner=(bands[0], window.top, 0), shape=shape)
            out = buffers.empty(shape, self.dtype.newbyteorder("="), self.order)
            slab_size = self._slab_size(window)
            filled = 0
            for run in consecutive_runs(bands):
                target = out[filled : filled + len(run)]
                self._fill_by_slabs(target, file, (run.start, window.top, window.left), slab_size)
                filled += len(run)
        return out

    def read_ahead(self) -> None:
        if self.mapped and not self.gzipped:
            with open(self.path, "rb") as file:
                touch_kept((self.path, self.fingerprint), file)

    def _opened(self) -> AbstractContextManager[IO[bytes] | None]:
        """Return the file to read, or None for a URL, which is read by ranges."""
        if self.gzipped:
            with _unpacking:
                return nullcontext(_unpacked(self.path, self.fingerprint, self.end))
        return nullcontext() if is_url(self.path) else open(self.path, "rb")

    def _suits_mapping(self, window: Window, bands: Sequence[int]) -> bool:
        """Return whether to give a view of the file, and not a copy.

        The system maps some more round each stretch that is read, so those must be long.
        """
        height, width = window.shape
        if not self.mapped or width < self.shape[X_AXIS] or len(consecutive_runs(bands)) > 1:
            return False
        stretch = height * self._strides[Y_AXIS]
        if self.order == BSQ:
            return stretch > _LONG_BAND_BYTES and stretch * len(bands) <= MAPPED_BYTES
        return self._outer_axis == Y_AXIS and _LONG_LINES_BYTES < stretch <= MAPPED_BYTES

    def _slab_size(self, window: Window) -> int:
        """Return how many steps along the outermost axis to take at once."""
        step_bytes = self._strides[self._outer_axis]
        if self._outer_axis != BAND_AXIS or not self.mapped:
            return max(_SLAB_BYTES // step_bytes, 1)
        if window.size * self.dtype.itemsize > _LONG_BAND_BYTES:
            return 1
        # Of a mapped band, only the part round the window takes memory.
        start, end = self._byte_range(corner=(0, 0, 0), shape=(1, *window.shape))
        touched_bytes = min(end - start + _HUGE_PAGE_BYTES, step_bytes)
        return max(min(_SLAB_BYTES // touched_bytes, _ADDRESS_BYTES // step_bytes), 1)

    def _fill_by_slabs(
        self, target: np.ndarray, file: IO[bytes] | None, corner: Sequence[int], slab_size: int
    ) -> None:
        """Fill the target with the part of the array that starts at (band, y, x) `corner`."""
        axis = self._outer_axis
        selection = [slice(None)] * target.ndim
        slab_corner = list(corner)
        for start in range(0, target.shape[axis], slab_size):
            selection[axis] = slice(start, start + slab_size)
            slab_corner[axis] = corner[axis] + start
            self._fill(target[tuple(selection)], file, slab_corner)

    def _fill(self, slab: np.ndarray, file: IO[bytes] | None, corner: Sequence[int]) -> None:
        """Fill one slab. A single stretch is read into place, which is cheaper than mapping it."""
        in_file_order = slab.transpose(self.order)
        start, end = self._byte_range(corner, slab.shape)
        one_stretch = end - start == slab.nbytes and in_file_order.flags.c_contiguous
        # Threads share an unpacked file, so none of them may seek in it.
        if file is None or self.gzipped or not self.mapped or not one_stretch:
            slab[...] = self._view(file, corner, slab.shape)
            return
        file.seek(start)
        if file.readinto(in_file_order) != slab.nbytes:  # type: ignore[attr-defined]
            raise _truncated(self.path, found=size_of(self.path) or 0, needed=self.end)

    def _byte_range(self, corner: Sequence[int], shape: Sequence[int]) -> tuple[int, int]:
        """Return where in the file a part of the array starts and ends."""
        first = last = self.offset
        for index, length, stride in zip(corner, shape, self._strides, strict=True):
            first += index * stride
            last += (index + length - 1) * stride
        return first, last + self.dtype.itemsize

    def _view(
        self, file: IO[bytes] | None, corner: Sequence[int], shape: Sequence[int]
    ) -> np.ndarray:
        """Return a part of the array, mapped or downloaded. A mapping lasts as long as its view."""
        start, end = self._byte_range(corner, shape)
        content: bytes | np.ndarray
        if file is None:
            content = _download(self.path, start, end)
        else:
            content = mapped_bytes((self.path, self.fingerprint), file, start, end)
        return np.ndarray(shape, self.dtype, buffer=content, strides=self._strides)


def _download(url: str, start: int, end: int) -> bytes:
    system, path = filesystem(url)
    content = system.cat_file(path, start, end)
    if len(content) != end - start:
        raise OSError("the server did not send the range that was asked for")
    return content


@lru_cache(maxsize=8)
def _unpacked(path: str, fingerprint: str, size: int) -> IO[bytes]:
    """Unpack at least `size` bytes into a temporary file, since a gzip stream cannot seek."""
    file = tempfile.TemporaryFile()  # noqa: SIM115
    with open_binary(path) as packed, gzip.open(packed) as source:
        try:
            while file.tell() <= size and (data := source.read(_UNPACK_BYTES)):
                file.write(data)
        except EOFError:
            raise _truncated(path, found=file.tell(), needed=size) from None
    if file.tell() < size:
        raise _truncated(path, found=file.tell(), needed=size)
    file.flush()
    return file


def _truncated(path: str, found: int, needed: int) -> SceneError:
    return SceneError(
        f"{display_path(path)} is truncated: it holds {found:,} bytes, and the size in its "
        f"header needs {needed:,}. Copy it again, or correct the header."
    )
