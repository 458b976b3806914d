"""Uncompressed arrays in a file, mapped into memory a slab at a time."""

import gzip
import math
import mmap
import tempfile
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import IO, Any

import numpy as np

from hsiscale.bands import runs
from hsiscale.errors import SceneError
from hsiscale.grid import Window
from hsiscale.io.paths import filesystem, is_url, open_binary, patiently, shown, size_of
from hsiscale.io.scene import Reader

_SLAB_BYTES = 32 << 20  # Mapped pages count as the process's memory until they are unmapped.
_DEFLATE_RATIO = 1032  # No gzip stream grows by more.
_unpacking = threading.Lock()


@dataclass(frozen=True)
class RawReader(Reader):
    """`shape` is (bands, y, x), and `order` lists those axes from the outermost in the file."""

    path: str
    stamp: str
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
        return patiently(self.path, lambda: self._read(window, bands))

    def _read(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        shape = (len(bands), *window.shape)
        out = np.empty([shape[axis] for axis in self.order], self.dtype.newbyteorder("="))
        out = out.transpose(np.argsort(self.order))
        if self.gzipped:
            with _unpacking:
                file = _unpacked(self.path, self.stamp, self.end)
            self._fill(file, out, window, bands)
        elif is_url(self.path):
            self._fill(None, out, window, bands)
        else:
            with open(self.path, "rb") as file:
                self._fill(file, out, window, bands)
        return out

    def _fill(self, file: Any, out: np.ndarray, window: Window, bands: Sequence[int]) -> None:
        sizes = [self.shape[axis] for axis in self.order]
        strides = [self.dtype.itemsize * math.prod(sizes[self.order.index(axis) + 1 :])
                   for axis in range(3)]  # fmt: skip
        outer, at = self.order[0], 0
        step = max(_SLAB_BYTES // strides[outer], 1)
        for run in runs(bands):
            corner, target = [run.start, window.top, window.left], out[at : at + len(run)]
            at += len(run)
            start = self.offset + sum(map(math.prod, zip(corner, strides, strict=True)))
            for first in range(0, target.shape[outer], step):
                slab = target[(slice(None),) * outer + (slice(first, first + step),)]
                self._copy(file, start + first * strides[outer], strides, slab)

    def _copy(self, file: Any, start: int, strides: list[int], out: np.ndarray) -> None:
        last = sum((size - 1) * stride for size, stride in zip(out.shape, strides, strict=True))
        end = start + last + self.dtype.itemsize
        if file is None:
            system, inner = filesystem(self.path)
            out[...] = np.ndarray(
                out.shape, self.dtype, system.cat_file(inner, start, end), 0, strides
            )
            return
        page = start - start % mmap.ALLOCATIONGRANULARITY
        with mmap.mmap(file.fileno(), end - page, access=mmap.ACCESS_READ, offset=page) as memory:
            out[...] = np.ndarray(out.shape, self.dtype, memory, start - page, strides)


@lru_cache(8)
def _unpacked(path: str, stamp: str, size: int) -> IO[bytes]:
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
        f"{shown(path)} is truncated: it holds {found:,} bytes, and the size in its header needs "
        f"{needed:,}. Copy it again, or correct the header."
    )
