"""Large arrays whose memory is used again, since fresh pages cost as much as reading a file."""

import math
import threading
import weakref
from collections.abc import Sequence

import numpy as np

_SMALL_BYTES = 4 << 20
_local = threading.local()


def empty(shape: Sequence[int], dtype: np.dtype, order: Sequence[int] = (0, 1, 2)) -> np.ndarray:
    """`order` lists the axes from the outermost in memory. When the array and all its views are
    gone, this thread keeps the memory for the next one."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _SMALL_BYTES:
        flat = np.empty(math.prod(shape), dtype)
    else:
        spare = _local.__dict__.setdefault("spare", [])
        memory = spare.pop() if spare else None
        if memory is None or not size <= len(memory) <= 4 * size:
            memory = np.empty(size + size // 8, np.uint8)
        flat = np.frombuffer(memory.data[:size], dtype)
        weakref.finalize(flat, _keep, spare, memory)
    return flat.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))


def _keep(spare: list[np.ndarray], memory: np.ndarray) -> None:
    spare[:] = [memory]


def like(pixels: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    return empty(shape, pixels.dtype, np.argsort(pixels.strides, kind="stable")[::-1].tolist())
