"""Loss and gradient over the pixels that the labels' windows cover, and no others."""

import threading
from typing import Any, NamedTuple

import numpy as np

from hsiscale.kernels.activation import slope, softmax
from hsiscale.kernels.filters import filter_run, unfilter_run
from hsiscale.kernels.head import BATCH, to_logits
from hsiscale.kernels.jit import kernel, part
from hsiscale.kernels.layers import Layers
from hsiscale.kernels.product import TILE_ROWS, fetching_product, product
from hsiscale.kernels.simd import LANES, aligned, load, one_hot, place_of, splat, store

_PIXELS = 96  # Go through the spectral product together.
_AHEAD = 12  # Pixels between those being fetched and those being multiplied.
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
    counts = len(shard.features), len(shard.down), BATCH  # Each has its values and their errors.
    lengths = [count * net.terms for count in counts for _ in range(2)]
    lengths += [BATCH * units, BATCH * classes, units * classes]
    scratch = _split(_scratch(sum(lengths)), lengths)
    scratch[-1].reshape(classes, units)[:] = net.output.reshape(units, classes).T
    arrays = Shard(*(_read_only(array) for array in shard))
    lowest = _lowest(shard.across, len(shard.down)), _lowest(shard.down, len(shard.features))
    return _shard(arrays, net, tuple(scratch), lowest, Gradient(*_split(flat, sizes))), flat


def _lowest(table: np.ndarray, end: int) -> np.ndarray:
    return np.minimum.accumulate(np.append(table[:, 0], end)[::-1])[::-1].copy()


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
def _run_end(table: np.ndarray, window: int, first: int, last: int) -> int:
    """Where the table's rows stop being the row before them plus 1."""
    end = first + 1
    while end < last:
        at, apart = np.uintp(end * window), np.intp(0)
        for tap in range(at, at + np.uintp(window)):
            apart |= np.intp(table[tap]) - np.intp(table[tap - np.uintp(window)]) - 1
        if apart:
            break
        end += 1
    return end


@part
def _filter(
    net: Layers, factor: Any, source: Any, table: Any, span: Any, out: Any, sums: Any
) -> None:
    """Filter by the rows in `span` of the table, into `out` from its start. If `sums` is not
    empty, go backwards instead, from the error in `out` to the sums for the source and factor."""
    row, last = span
    while row < last:
        end = _run_end(table, net.window, row, min(row + BATCH, last))
        taps, own = table[row * net.window :], out[(row - span[0]) * net.terms :]
        if len(sums[0]):
            unfilter_run(net, factor, source, taps, end - row, (own, sums[0], sums[1]))
        else:
            filter_run(net, factor, source, taps, (end - row, net.terms), own)
        row = end


@part
def _labels(
    shard: Shard, first: int, count: int, net: Layers, scratch: Any, out: Gradient
) -> float:
    """From column sums to the loss and back again, for up to BATCH labels."""
    _, _, columns, column_error, hidden, term_error, unit_error, logits, transposed = scratch
    terms, units, width = net.terms, len(net.bias), len(net.output_bias)
    span, zero, one = (first, first + count), np.intp(0), np.intp(1)
    _filter(net, net.across, columns, shard.across, span, hidden, (logits[:0], logits[:0]))
    to_logits(net, hidden, count, logits)
    loss = 0.0
    for i in range(count):
        weight, true = shard.weights[first + i], shard.classes[first + i]
        logit = logits[i * width + true]
        top, total = softmax(logits, i * width, width)
        loss += weight * (np.log(np.float64(total)) + (top - logit))
        for lane in range(0, width, LANES):
            error = (load(logits, i * width + lane) - one_hot(true - lane)) * splat(weight)
            store(logits, i * width + lane, error)
            store(out.output_bias, lane, load(out.output_bias, lane) + error)
    turned, shape = (hidden, zero, one, terms), (units, count, width)
    product(turned, (logits, zero), (out.output, zero, width), shape, np.bool_(1))
    errors, shape = (logits, zero, width, one), (count, width, units)
    product(errors, (transposed, zero), (unit_error, zero, units), shape, np.bool_(0))
    for unit in range(0, units, LANES):
        total = load(out.bias, unit)
        for i in range(count):
            steepness = slope(load(hidden, i * terms + unit), net.activation)
            error, lane = load(unit_error, i * units + unit) * steepness, unit
            total = total + error
            while lane < terms:
                store(term_error, i * terms + lane, error)
                lane += units
        store(out.bias, unit, total)
    _filter(net, net.across, columns, shard.across, span, term_error, (column_error, out.across))
    return loss


@part
def _spectral(
    shard: Shard, span: Any, net: Layers, scratch: Any, out: Gradient, back: bool
) -> None:
    """The spectral product for a span of pixels, or its gradient."""
    pixels, pixel_error, depth, terms = scratch[0], scratch[1], net.depth, net.terms
    (first, last), zero, one = span, np.intp(0), np.intp(1)
    if back:
        turned, shape = (shard.features, first * depth, one, depth), (depth, last - first, terms)
        product(turned, (pixel_error, first * terms), (out.spectral, zero, terms), shape, back)
        return
    for at in range(first, last, TILE_ROWS):
        ahead = (place_of(shard.features, (at + _AHEAD) * depth), np.intp(4 * TILE_ROWS))
        rows, to = (shard.features, at * depth, depth, one), (pixels, at * terms, terms)
        shape = (min(TILE_ROWS, last - at), depth, terms)
        fetching_product(rows, (net.spectral, zero), to, shape, back, ahead)
        pixel_error[at * terms : (at + shape[0]) * terms] = 0


@part
def _reached(table: np.ndarray, window: int, first: int, last: int) -> int:
    """One more than the largest index in some rows of a table. Each row rises."""
    high = 0
    for row in range(first, last):
        high = max(high, table[(row + 1) * window - 1] + 1)
    return high


@kernel
def _shard(shard: Shard, net: Layers, scratch: Any, lowest: Any, out: Gradient) -> float:
    """Each stage runs just ahead of the next, forwards and backwards, so its data stays in cache.

    lowest: for each row of `across` and of `down`, the least index from that row on
    """
    pixels, pixel_error, columns, column_error = scratch[:4]
    terms, window, labels, none = net.terms, net.window, len(shard.classes), pixels[:0]
    loss, count = 0.0, len(pixels) // terms
    zero: Any = np.intp(0)  # Not a literal, for which Numba would compile each part again.
    projected = filtered = unfiltered = finished = zero
    for first in range(0, labels, BATCH):
        last = min(first + BATCH, labels)
        needed = max(_reached(shard.across, window, first, last), filtered)
        reached = _reached(shard.down, window, filtered, needed)
        while projected < reached:
            span = (projected, min(projected + _PIXELS, count))
            _spectral(shard, span, net, scratch, out, np.bool_(0))
            projected = span[1]
        span, at = (filtered, needed), filtered * terms
        _filter(net, net.down, pixels, shard.down, span, columns[at:], (none, none))
        column_error[at : needed * terms] = 0
        filtered = needed
        loss += _labels(shard, first, last - first, net, scratch, out)
        span = (unfiltered, min(lowest[0][last], filtered))
        errors = column_error[unfiltered * terms :]
        _filter(net, net.down, pixels, shard.down, span, errors, (pixel_error, out.down))
        unfiltered = span[1]
        while finished < count and min(finished + _PIXELS, count) <= lowest[1][unfiltered]:
            span = (finished, min(finished + _PIXELS, count))
            _spectral(shard, span, net, scratch, out, np.bool_(1))
            finished = span[1]
    return loss
