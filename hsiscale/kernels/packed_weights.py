"""A network's weights, laid out for the kernels."""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from hsiscale.kernels.activation import ACTIVATIONS, PADDING_LOGIT
from hsiscale.kernels.simd import CACHE_LINE_BYTES, LANES, aligned, pad, padded, split

Fields = TypeVar("Fields", bound=tuple[Any, ...])


class Layers(NamedTuple):
    """Flat float32 arrays. Units and classes lie along the lanes, padded to whole vectors.

    spectral: (depth, terms), where term `r * units + q` is the r-th rank-1 term of unit q
    down, across: (window, terms), the taps of the two spatial filters
    reach: (terms / LANES,) intp, how far from the centre each vector of terms has a tap that counts
    bias: (units,)
    output: (units, classes)
    output_bias: (classes,)
    depth: the values that a pixel brings: its bands, or the features projected from them
    terms: rank × units
    window: the side of the window in pixels, an odd number
    activation: an index into ACTIVATIONS
    unfiltered: so many of the first terms see their own pixel alone, and skip the filters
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
    unfiltered: int = 0


class Gradient(NamedTuple):
    """Flat arrays, shaped like their namesakes in `Layers`."""

    spectral: np.ndarray
    down: np.ndarray
    across: np.ndarray
    bias: np.ndarray
    output: np.ndarray
    output_bias: np.ndarray


def zero_gradient(net: Layers) -> tuple[np.ndarray, Gradient]:
    """One flat array of zeros, and its parts."""
    sizes = [len(getattr(net, name)) for name in Gradient._fields]
    flat = aligned(sum(sizes))
    flat[:] = 0
    return flat, Gradient(*split(flat, sizes))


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
    window, rank, real_units = down.shape
    units = padded(real_units)
    classes = padded(len(output_bias))
    if reach is None:
        distance = np.abs(np.arange(window) - window // 2)[:, None, None]
        reach = np.where((down != 0) | (across != 0), distance, 0).max(axis=(0, 1))
    reach_of_vectors = pad(np.asarray(reach), units).reshape(-1, LANES).max(axis=1)
    return Layers(
        spectral=pad(spectral, len(spectral), rank, units).ravel(),
        down=pad(down, window, rank, units).ravel(),
        across=pad(across, len(across), rank, units).ravel(),
        reach=np.tile(reach_of_vectors, rank).astype(np.intp),
        bias=pad(bias, units),
        output=pad(output, units, classes).ravel(),
        output_bias=pad(output_bias, classes, fill=PADDING_LOGIT),
        depth=len(spectral),
        terms=rank * units,
        window=window,
        activation=ACTIVATIONS.index(activation),
    )


def skipping_filters(net: Layers) -> Layers:
    """The same network for prediction, with the one tap of its first terms in their `spectral`."""
    count = LANES * int(np.cumprod(net.reach == 0).sum()) if net.depth else 0
    taps = (net.down * net.across).reshape(net.window, net.terms)[net.window // 2]
    spectral = pad(net.spectral, len(net.spectral))
    spectral.reshape(net.depth, net.terms)[:, :count] *= taps[:count]
    return net._replace(spectral=spectral, unfiltered=count)


def realigned(parts: Fields) -> Fields:
    """The same NamedTuple, with its flat arrays writable and its floats aligned.

    The kernels want them so, and arrays that crossed a network are neither.
    """
    return type(parts)(*map(_realigned_field, parts))


def _realigned_field(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype != np.float32:
        return value if value.flags.writeable else value.copy()
    if value.flags.writeable and value.__array_interface__["data"][0] % CACHE_LINE_BYTES == 0:
        return value
    return pad(value, len(value))
