"""A network's weights, laid out for the kernels."""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from hsiscale.kernels.activation import ACTIVATIONS, NEVER
from hsiscale.kernels.simd import LANES, pad, padded

Arrays = TypeVar("Arrays", bound=tuple[Any, ...])


class Layers(NamedTuple):
    """Flat float32 arrays. Units and classes lie along the lanes, padded to whole vectors.

    spectral: (depth, terms), where term `r * units + q` is the r-th rank-1 term of unit q
    down, across: (window, terms)
    reach: (terms / 16,), how far from the centre each vector of terms has a tap that counts
    bias: (units,)
    output: (units, classes)
    output_bias: (classes,)
    """

    spectral: np.ndarray
    down: np.ndarray
    across: np.ndarray
    reach: np.ndarray
    bias: np.ndarray
    output: np.ndarray
    output_bias: np.ndarray
    depth: int
    terms: int
    window: int
    activation: int


def pack(
    spectral: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    bias: np.ndarray,
    output: np.ndarray,
    output_bias: np.ndarray,
    activation: str,
    reach: np.ndarray | None = None,
) -> Layers:
    """Lay out factors of shape (length, rank, units) and an output layer (units, classes).

    `reach` (units,) defaults to each unit's farthest tap that is not zero.
    """
    window, rank, count = down.shape
    units, classes = padded(count), padded(len(output_bias))
    if reach is None:
        distance = np.abs(np.arange(window) - window // 2)[:, None, None]
        reach = (distance * ((down != 0) | (across != 0))).max((0, 1))
    reach = np.tile(pad(np.asarray(reach), units).reshape(-1, LANES).max(1), rank)
    first, second, third = (pad(f, len(f), rank, units).ravel() for f in (spectral, down, across))
    return Layers(
        spectral=first,
        down=second,
        across=third,
        reach=reach.astype(np.intp),
        bias=pad(bias, units),
        output=pad(output, units, classes).ravel(),
        output_bias=pad(output_bias, classes, fill=NEVER),
        depth=len(spectral),
        terms=rank * units,
        window=window,
        activation=ACTIVATIONS.index(activation),
    )


def realigned(parts: Arrays) -> Arrays:
    """Arrays that crossed a network are neither writable nor aligned, as the kernels want them."""

    def mended(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        if value.dtype != np.float32:
            return value if value.flags.writeable else value.copy()
        return (
            value
            if value.flags.writeable and not value.ctypes.data % 64
            else pad(value, len(value))
        )

    return type(parts)(*map(mended, parts))
