"""The arrays that pixels are read into, and the order of their values.

Each lists the cube's axes, from the outermost to the innermost.
"""

import math
import threading
import weakref
from collections.abc import Sequence

import numpy as np

_SMALL_BYTES = 4 << 20  # Anything smaller is left to the allocator.
_MOST_OVERSIZE = 4  # Times what is needed. If no spare memory fits, it is all let go.
_local = threading.local()
BAND_AXIS = 0
Y_AXIS = 1
X_AXIS = 2

BSQ = (BAND_AXIS, Y_AXIS, X_AXIS)  # Band sequential.
BIL = (Y_AXIS, BAND_AXIS, X_AXIS)  # Band interleaved by line.
BIP = (Y_AXIS, X_AXIS, BAND_AXIS)  # Band interleaved by pixel.


def empty(shape: Sequence[int], dtype: np.dtype, order: Sequence[int] = BSQ) -> np.ndarray:
    """Return an unfilled array. `order` lists its axes from the outermost in memory.

    When the array and all its views are gone, this thread keeps the memory for the next one.
    """
    count = math.prod(shape)
    size = count * np.dtype(dtype).itemsize
    flat = np.empty(count, dtype) if size < _SMALL_BYTES else _recycled(size, dtype)
    stored = flat.reshape([shape[axis] for axis in order])
    return stored.transpose(np.argsort(order))


def like(pixels: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Return an unfilled array of this shape, with the type and memory order of `pixels`."""
    innermost_first = np.argsort(pixels.strides, kind="stable")
    return empty(shape, pixels.dtype, order=innermost_first[::-1].tolist())


def _recycled(size: int, dtype: np.dtype) -> np.ndarray:
    """Return a flat array of `size` bytes, in this thread's spare memory if that fits."""
    spare = _local.__dict__.setdefault("spare", [])
    fitting = [memory for memory in spare if size <= len(memory) <= _MOST_OVERSIZE * size]
    memory = min(fitting, key=len, default=None)
    spare[:] = [other for other in spare if other is not memory]
    if memory is None:
        spare.clear()
        headroom = size // 8  # The next chunk may be a little larger, by its halo.
        memory = np.empty(size + headroom, np.uint8)
    flat = np.frombuffer(memory.data[:size], dtype)
    weakref.finalize(flat, _keep, spare, memory)
    return flat


def _keep(spare: list[np.ndarray], memory: np.ndarray) -> None:
    spare[:] = [*spare[-1:], memory]  # For a chunk's pixels, and for their features.
