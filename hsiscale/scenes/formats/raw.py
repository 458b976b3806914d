"""Uncompressed arrays in a file, mapped into memory a slab at a time."""

import gzip
import math
import mmap
import operator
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
from hsiscale.scenes.chunks import MAPPED_BYTES
from hsiscale.scenes.reader import Reader
from hsiscale.storage.paths import (
    display_path,
    filesystem,
    is_url,
    open_binary,
    size_of,
    with_retries,
)

_SLAB_BYTES = 32 << 20  # Mapped pages count as the process's memory until they are unmapped.
_STRETCH_BYTES = 256 << 10  # A band that is worth a read of its own.
_HUGE_PAGE, _ADDRESS_BYTES = 2 << 20, 4 << 30
_DEFLATE_RATIO = 1032  # No gzip stream grows by more.
_unpacking = threading.Lock()


@dataclass(frozen=True)
class RawReader(Reader):
    """`shape` is (bands, y, x), and `order` lists those axes from the outermost in the file."""

    path: str
    fingerprint: str
    offset: int
    dtype: np.dtype
    shape: tuple[int, int, int]
    order: tuple[int, ...]
    gzipped: bool = False

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def check(self) -> None:
        size = size_of(self.path) or 0
        if self.end > size * (_DEFLATE_RATIO if self.gzipped else 1):
            raise _truncated(self.path, size, self.end)

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        return with_retries(self.path, lambda: self._read(window, bands))

    @property
    def mapped(self) -> bool:  # type: ignore[override]
        return self.dtype.isnative and not is_url(self.path)

    @property
    def _strides(self) -> list[int]:
        sizes = [self.shape[axis] for axis in self.order]
        inner = (sizes[self.order.index(axis) + 1 :] for axis in range(3))
        return [self.dtype.itemsize * math.prod(rest) for rest in inner]

    def _read(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        outer = self.order[0]
        with self._opened() as file:
            if self._suits_mapping(window, bands):
                with suppress(OSError):  # A limit on address space may refuse it.
                    return self._view(file, (bands[0], window.top, 0), (len(bands), *window.shape))
            out = buffers.empty(
                (len(bands), *window.shape), self.dtype.newbyteorder("="), self.order
            )
            step, at = self._slab_size(window), 0
            for run in consecutive_runs(bands):
                target, at = out[at : at + len(run)], at + len(run)
                for first in range(0, target.shape[outer], step):
                    corner = [run.start, window.top, window.left]
                    corner[outer] += first
                    slab = target[(slice(None),) * outer + (slice(first, first + step),)]
                    self._fill(slab, file, corner)
        return out

    def _suits_mapping(self, window: Window, bands: Sequence[int]) -> bool:
        """The system maps some more round each stretch that is read, so those must be long."""
        if not self.mapped or window.shape[1] < self.shape[2] or len(consecutive_runs(bands)) > 1:
            return False
        stretch = window.shape[0] * self._strides[1]
        if self.order == (0, 1, 2):
            return stretch > _STRETCH_BYTES and stretch * len(bands) <= MAPPED_BYTES
        return self.order[0] == 1 and _SLAB_BYTES // 8 < stretch <= MAPPED_BYTES

    def _slab_size(self, window: Window) -> int:
        """How many steps along the outermost axis to take at once."""
        strides = self._strides
        if self.order[0] or not self.mapped:
            return max(_SLAB_BYTES // strides[self.order[0]], 1)
        if window.size * self.dtype.itemsize > _STRETCH_BYTES:
            return 1
        # Of a mapped band, only the part round the window takes memory.
        start, end = self._extent((0, 0, 0), (1, *window.shape))
        touched = min(end - start + _HUGE_PAGE, strides[0])
        return max(min(_SLAB_BYTES // touched, _ADDRESS_BYTES // strides[0]), 1)

    def _fill(self, slab: np.ndarray, file: IO[bytes] | None, corner: Sequence[int]) -> None:
        """One stretch of the file is read straight into place, which is cheaper than mapping it."""
        stored, (start, end) = slab.transpose(self.order), self._extent(corner, slab.shape)
        straight = end - start == slab.nbytes and stored.flags.c_contiguous and self.mapped
        if file is None or self.gzipped or not straight:  # Threads share an unpacked file.
            slab[...] = self._view(file, corner, slab.shape)
            return
        file.seek(start)
        if file.readinto(stored) != slab.nbytes:  # type: ignore[attr-defined]
            raise _truncated(self.path, size_of(self.path) or 0, self.end)

    def _extent(self, corner: Sequence[int], shape: Sequence[int]) -> tuple[int, int]:
        strides = self._strides
        start = self.offset + sum(map(operator.mul, corner, strides))
        last = sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
        return start, start + last + self.dtype.itemsize

    def _opened(self) -> AbstractContextManager[IO[bytes] | None]:
        if self.gzipped:
            with _unpacking:
                return nullcontext(_unpacked(self.path, self.fingerprint, self.end))
        return nullcontext() if is_url(self.path) else open(self.path, "rb")

    def _view(
        self, file: IO[bytes] | None, corner: Sequence[int], shape: Sequence[int]
    ) -> np.ndarray:
        """The mapping lasts as long as the array."""
        strides, (start, end) = self._strides, self._extent(corner, shape)
        if file is None:
            system, inner = filesystem(self.path)
            content = system.cat_file(inner, start, end)
            if len(content) != end - start:
                raise OSError("the server did not send the range that was asked for")
            return np.ndarray(shape, self.dtype, content, 0, strides)
        page = start - start % mmap.ALLOCATIONGRANULARITY
        memory = mmap.mmap(file.fileno(), end - page, access=mmap.ACCESS_READ, offset=page)
        if self.order[0] == 0:  # Huge pages would add megabytes to each band's share of memory.
            with suppress(AttributeError, OSError):
                memory.madvise(mmap.MADV_NOHUGEPAGE)
        return np.ndarray(shape, self.dtype, memory, start - page, strides)


@lru_cache(8)
def _unpacked(path: str, fingerprint: str, size: int) -> IO[bytes]:
    """A gzipped file's content in a temporary file, since a gzip stream cannot seek."""
    file = tempfile.TemporaryFile()  # noqa: SIM115
    with open_binary(path) as packed, gzip.open(packed) as source:
        try:
            while file.tell() <= size and (data := source.read(1 << 20)):
                file.write(data)
        except EOFError:
            raise _truncated(path, file.tell(), size) from None
    if file.tell() < size:
        raise _truncated(path, file.tell(), size)
    file.flush()
    return file


def _truncated(path: str, found: int, needed: int) -> SceneError:
    return SceneError(
        f"{display_path(path)} is truncated: it holds {found:,} bytes, and the size in its "
        f"header needs {needed:,}. Copy it again, or correct the header."
    )
