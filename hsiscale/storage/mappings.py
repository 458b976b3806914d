"""Parts of files, mapped into memory. Their pages count as the process's own until they go."""

import mmap
import os
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import IO

import numpy as np

_kept: dict[Hashable, np.ndarray] = {}
_budgets: list[int] = []  # Of the blocks that are running, on any thread.
_lock = threading.Lock()


@contextmanager
def keeping_mappings(most_bytes: int) -> Iterator[None]:
    """Keep whole files mapped in this block, so that its later passes find their pages there."""
    _budgets.append(most_bytes)
    try:
        yield
    finally:
        _budgets.remove(most_bytes)
        _kept.clear()


def room_to_keep() -> int:
    return min(_budgets, default=0) - sum(map(len, list(_kept.values())))


def kept_mapping(key: Hashable, file: IO[bytes]) -> np.ndarray | None:
    """Return all of a file's bytes, if they are kept or there is room to keep them."""
    with _lock, suppress(OSError):  # A limit on address space may refuse it.
        if key not in _kept and _budgets:
            size = os.fstat(file.fileno()).st_size
            if 0 < size <= room_to_keep():
                _kept[key] = _mapped(file, 0, size)
    return _kept.get(key)


def mapped_bytes(key: Hashable, file: IO[bytes], start: int, end: int) -> np.ndarray:
    """Return some of a file's bytes, or raise ValueError if it is too short."""
    whole = kept_mapping(key, file)
    return _mapped(file, start, end) if whole is None or end > len(whole) else whole[start:end]


def _mapped(file: IO[bytes], start: int, end: int) -> np.ndarray:
    """The mapping lasts as long as any view of it."""
    page = start - start % mmap.ALLOCATIONGRANULARITY
    memory = mmap.mmap(file.fileno(), end - page, access=mmap.ACCESS_READ, offset=page)
    with suppress(AttributeError, OSError):  # Huge pages would add megabytes for each band.
        memory.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(memory, np.uint8, offset=start - page)


def touch_kept(key: Hashable, file: IO[bytes]) -> None:
    """Read a byte in each page. Other threads can run meanwhile."""
    if (whole := kept_mapping(key, file)) is not None:
        whole[:: mmap.PAGESIZE].max()
