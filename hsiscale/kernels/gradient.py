"""Loss and gradient over the pixels that the labels' windows cover, and no others."""

import threading
from typing import Any, NamedTuple

import numpy as np

from hsiscale.kernels.activation import slope, softmax
from hsiscale.kernels.filters import filter_across, filter_down
from hsiscale.kernels.jit import kernel, part
from hsiscale.kernels.layers import Layers
from hsiscale.kernels.product import product
from hsiscale.kernels.simd import LANES, aligned, fma, load, splat, store

_BATCH = 96
_per_thread = threading.local()


class Shard(NamedTuple):
    """Labels with their neighbourhoods; `coverage.cover` explains the tables.

    features: (pixels, depth) float32
    down: (columns, window) uint16
    across: (labels, window) uint16
    classes: (labels,) int16
    weights: (labels,) float32
    """

    features: np.ndarray
    down: np.ndarray
    across: np.ndarray
    classes: np.ndarray
    weights: np.ndarray


class Gradient(NamedTuple):
    """Flat arrays, shaped like their namesakes in `Layers`."""

    spectral: np.ndarray
    down: np.ndarray
    across: np.ndarray
    bias: np.ndarray
    output: np.ndarray
    output_bias: np.ndarray


def loss_and_gradient(shard: Shard, net: Layers) -> tuple[float, np.ndarray]:
    """The weighted negative log-likelihood, and the fields of `Gradient` end to end."""
    if shard.features.shape[1] != net.depth or shard.down.shape[1] != net.window:
        raise ValueError("the shard was cut for other weights")
    sizes = [len(array) for array in net[:3] + net[4:7]]
    flat = aligned(sum(sizes))
    flat[:] = 0
    units, classes = len(net.bias), len(net.output_bias)
    pixels, columns = len(shard.features) * net.terms, len(shard.down) * net.terms
    scratch = _split(
        _scratch(2 * pixels + 2 * columns + (2 * units + classes) * _BATCH + units * classes),
        [
            pixels,
            pixels,
            columns,
            columns,
            *[_BATCH * units] * 2,
            _BATCH * classes,
            units * classes,
        ],
    )
    scratch[-1].reshape(classes, units)[:] = net.output.reshape(units, classes).T
    arrays = Shard(*(_read_only(array) for array in shard))
    return _shard(arrays, net, tuple(scratch), Gradient(*_split(flat, sizes))), flat


def _split(flat: np.ndarray, sizes: list[int]) -> list[np.ndarray]:
    parts, start = [], 0
    for size in sizes:
        parts.append(flat[start : start + size])
        start += size
    return parts


def _read_only(array: np.ndarray) -> np.ndarray:
    """Shards that crossed a network are read-only; this saves compiling for both kinds."""
    view = array.ravel().view()
    view.flags.writeable = False
    return view


def _scratch(size: int) -> np.ndarray:
    """Memory that this thread reuses, since fresh pages would cost as much as the sums."""
    if len(getattr(_per_thread, "memory", ())) < size:
        _per_thread.memory = aligned(size)
    return _per_thread.memory


@part
def _filter_back(
    net: Layers, factor: np.ndarray, taps: np.ndarray, at: int, arrays: Any, error_at: Any
) -> None:
    """Send one output's error back through a filter, to its inputs and to its taps."""
    inputs, error, input_error, factor_error = arrays
    start, period = error_at
    terms, half = net.terms, net.window // 2
    for first in range(0, period, LANES):
        delta, reach = load(error, start + first), net.reach[np.uintp(first // LANES)]
        for lane in range(first, terms, period):
            for tap in range(half - reach, half + reach + 1):
                source, own = taps[np.uintp(at + tap)] * terms + lane, tap * terms + lane
                store(input_error, source, fma(load(factor, own), delta, load(input_error, source)))
                store(factor_error, own, fma(load(inputs, source), delta, load(factor_error, own)))


@part
def _labels(
    shard: Shard, first: int, count: int, net: Layers, scratch: Any, out: Gradient
) -> float:
    """From column sums to the loss and back again, for up to _BATCH labels."""
    _, _, columns, column_error, hidden, hidden_error, logits, transposed = scratch
    units, width, zero, one = len(net.bias), len(net.output_bias), np.intp(0), np.intp(1)
    for i in range(count):
        filter_across(net, columns, shard.across, (first + i) * net.window, hidden, i * units)
        for lane in range(0, width, LANES):
            store(logits, i * width + lane, load(net.output_bias, lane))
    add, replace = np.bool_(1), np.bool_(0)
    product(hidden, (zero, units, one), net.output, zero, logits, zero, (count, units, width), add)
    loss = 0.0
    for i in range(count):
        weight, true = shard.weights[first + i], i * width + shard.classes[first + i]
        logit = logits[true]
        top, total = softmax(logits, i * width, width)
        loss += weight * (np.log(np.float64(total)) + (top - logit))
        logits[true] -= 1
        for lane in range(0, width, LANES):
            error = load(logits, i * width + lane) * splat(weight)
            store(logits, i * width + lane, error)
            store(out.output_bias, lane, load(out.output_bias, lane) + error)
    product(hidden, (zero, one, units), logits, zero, out.output, zero, (units, count, width), add)
    shape = (count, width, units)
    product(logits, (zero, width, one), transposed, zero, hidden_error, zero, shape, replace)
    for i in range(count):
        for lane in range(0, units, LANES):
            at = i * units + lane
            error = load(hidden_error, at) * slope(load(hidden, at), net.activation)
            store(hidden_error, at, error)
            store(out.bias, lane, load(out.bias, lane) + error)
        arrays, at = (columns, hidden_error, column_error, out.across), (first + i) * net.window
        _filter_back(net, net.across, shard.across, at, arrays, (i * units, units))
    return loss


@kernel
def _shard(shard: Shard, net: Layers, scratch: Any, out: Gradient) -> float:
    pixels, pixel_error, columns, column_error = scratch[:4]
    depth, terms, window, zero, one = net.depth, net.terms, net.window, np.intp(0), np.intp(1)
    features, count, labels = shard.features, len(pixels) // terms, len(shard.classes)
    for at in range(0, count, _BATCH):
        layout, shape = (at * depth, depth, one), (min(_BATCH, count - at), depth, terms)
        product(features, layout, net.spectral, zero, pixels, at * terms, shape, np.bool_(0))
    for column in range(len(columns) // terms):
        filter_down(net, pixels, shard.down, column * window, columns, column * terms)
    column_error[:] = 0
    loss = 0.0
    for at in range(0, labels, _BATCH):
        loss += _labels(shard, at, min(_BATCH, labels - at), net, scratch, out)
    pixel_error[:] = 0
    arrays = (pixels, column_error, pixel_error, out.down)
    for column in range(len(columns) // terms):
        _filter_back(net, net.down, shard.down, column * window, arrays, (column * terms, terms))
    for at in range(0, count, _BATCH):
        turned, shape = (at * depth, one, depth), (depth, min(_BATCH, count - at), terms)
        product(features, turned, pixel_error, at * terms, out.spectral, zero, shape, np.bool_(1))
    return loss
