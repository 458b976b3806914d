"""Loss and gradient over the pixels that the labels' windows cover, and no others.

The *error* of a value is the loss's gradient for it. Values go to the right, and errors come back:

              spectral product        filter down          filter across, head
    features ----------------> pixels -----------> columns -------------------> logits, loss
"""

import threading
from typing import NamedTuple

import numpy as np

from hsiscale.kernels.filters import FilterErrors, filter_run, filter_run_backward
from hsiscale.kernels.head import (
    BATCH,
    HeadScratch,
    backpropagate,
    head_scratch,
    log_loss,
    to_logits,
    transpose_output,
)
from hsiscale.kernels.jit import FALSE, TRUE, ZERO, kernel, part
from hsiscale.kernels.packed_weights import Gradient, Layers, zero_gradient
from hsiscale.kernels.product import (
    Left,
    Prefetch,
    Result,
    Right,
    Shape,
    prefetching_product,
    product,
)
from hsiscale.kernels.simd import (
    FLOAT_BYTES,
    address_of,
    aligned,
    flat_and_read_only,
    split,
)
from hsiscale.kernels.span import Span
from hsiscale.kernels.tile import TILE_ROWS

_PIXEL_BLOCK = 96  # Pixels that go through the spectral product together.
_PREFETCH_PIXELS = 12  # How far prefetching runs ahead of the pixels that are being multiplied.
_per_thread = threading.local()


class Shard(NamedTuple):
    """Labels with their neighbourhoods; `coverage.Coverage` explains the tables.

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


class _ShardScratch(NamedTuple):
    """The working memory of a shard.

    pixels, pixel_error: (pixels, terms), after the spectral product
    columns, column_error: (columns, terms), after the filter down
    """

    pixels: np.ndarray
    pixel_error: np.ndarray
    columns: np.ndarray
    column_error: np.ndarray
    head: HeadScratch


class _FirstNeeded(NamedTuple):
    """What the work that remains still touches. The errors of all that lies before are complete.

    column: (labels + 1,), the first column in the window of this label or any later one
    pixel: (columns + 1,), the first pixel in this column or any later one
    """

    column: np.ndarray
    pixel: np.ndarray


def loss_and_gradient(shard: Shard, net: Layers) -> tuple[float, np.ndarray]:
    """The weighted negative log-likelihood, and the fields of `Gradient` end to end."""
    if shard.features.shape[1] != net.depth or shard.down.shape[1] != net.window:
        raise ValueError("the shard was cut for other weights")
    flat_gradient, gradient = zero_gradient(net)
    first_needed = _FirstNeeded(
        column=_least_from_each_row(shard.across, end=len(shard.down)),
        pixel=_least_from_each_row(shard.down, end=len(shard.features)),
    )
    flat_shard = Shard(*(flat_and_read_only(array) for array in shard))
    loss = _shard_gradient(flat_shard, net, _scratch(shard, net), first_needed, gradient)
    return loss, flat_gradient


def _least_from_each_row(table: np.ndarray, end: int) -> np.ndarray:
    """The least index in table[row:] for each row, and then `end`. Each row of a table rises."""
    least_in_row = np.append(table[:, 0], end)
    return np.minimum.accumulate(least_in_row[::-1])[::-1].copy()


def _scratch(shard: Shard, net: Layers) -> _ShardScratch:
    """Working memory, which this thread reuses, since fresh pages cost as much as the sums."""
    pixel_floats = len(shard.features) * net.terms
    column_floats = len(shard.down) * net.terms
    sizes = [pixel_floats, pixel_floats, column_floats, column_floats]
    if len(getattr(_per_thread, "memory", ())) < sum(sizes):
        _per_thread.memory = aligned(sum(sizes))
    pixels, pixel_error, columns, column_error = split(_per_thread.memory, sizes)
    head = head_scratch(net.terms, units=len(net.bias), classes=len(net.output_bias))
    return _ShardScratch(pixels, pixel_error, columns, column_error, head)


@kernel
def _shard_gradient(
    shard: Shard, net: Layers, scratch: _ShardScratch, first_needed: _FirstNeeded, out: Gradient
) -> float:
    """Return the loss of a flat shard, and add its gradient to `out`.

    Each stage runs just ahead of the next, forwards and backwards, so its data stays in cache.
    """
    terms = net.terms
    label_count = len(shard.classes)
    pixel_count = len(scratch.pixels) // terms
    no_errors = FilterErrors(source=scratch.pixels[:0], factor=scratch.pixels[:0])
    down_errors = FilterErrors(source=scratch.pixel_error, factor=out.down)
    transpose_output(net, scratch.head)
    loss = 0.0
    # How many pixels and columns have gone forwards, and how many have come back.
    pixels_forward = columns_forward = columns_back = pixels_back = ZERO
    for first in range(0, label_count, BATCH):
        labels = Span(first, min(first + BATCH, label_count))

        # Forwards, as far as these labels need.
        columns_needed = _index_stop(shard.across, net.window, labels)
        columns = Span(columns_forward, max(columns_needed, columns_forward))
        pixels_needed = _index_stop(shard.down, net.window, columns)
        while pixels_forward < pixels_needed:
            block = Span(pixels_forward, min(pixels_forward + _PIXEL_BLOCK, pixel_count))
            _spectral(shard, block, net, scratch, out, backward=FALSE)
            pixels_forward = block.stop
        filtered = scratch.columns[columns.start * terms :]
        _filter(net, net.down, scratch.pixels, shard.down, columns, filtered, no_errors)
        scratch.column_error[columns.start * terms : columns.stop * terms] = 0
        columns_forward = columns.stop

        loss += _label_batch(shard, labels, net, scratch, out)

        # Backwards, through all that no later label touches.
        columns = Span(columns_back, min(first_needed.column[labels.stop], columns_forward))
        error = scratch.column_error[columns.start * terms :]
        _filter(net, net.down, scratch.pixels, shard.down, columns, error, down_errors)
        columns_back = columns.stop
        while pixels_back < pixel_count:
            block = Span(pixels_back, min(pixels_back + _PIXEL_BLOCK, pixel_count))
            if block.stop > first_needed.pixel[columns_back]:
                break
            _spectral(shard, block, net, scratch, out, backward=TRUE)
            pixels_back = block.stop
    return loss


@part
def _index_stop(table: np.ndarray, window: int, rows: Span) -> int:
    """One more than the largest index in some rows of a table. Each row rises."""
    stop = 0
    for row in range(rows.start, rows.stop):
        stop = max(stop, table[(row + 1) * window - 1] + 1)
    return stop


@part
def _spectral(
    shard: Shard, block: Span, net: Layers, scratch: _ShardScratch, out: Gradient, backward: bool
) -> None:
    """Multiply a block of pixels into their terms, and clear their errors.

    If `backward`, add the block's share to the spectral gradient instead.
    """
    depth = net.depth
    terms = net.terms
    if backward:
        product(  # out.spectral += features.T @ pixel_error
            Left(shard.features, start=block.start * depth, row_step=1, depth_step=depth),
            Right(scratch.pixel_error, start=block.start * terms, row_step=terms),
            Result(out.spectral, start=0, row_step=terms),
            Shape(rows=depth, depth=block.stop - block.start, width=terms),
            add=TRUE,
        )
        return
    for pixel in range(block.start, block.stop, TILE_ROWS):
        rows = min(TILE_ROWS, block.stop - pixel)
        later_tile = address_of(shard.features, (pixel + _PREFETCH_PIXELS) * depth)
        prefetching_product(
            Left(shard.features, start=pixel * depth, row_step=depth, depth_step=1),
            Right(net.spectral, start=0, row_step=terms),
            Result(scratch.pixels, start=pixel * terms, row_step=terms),
            Shape(rows, depth, width=terms),
            add=FALSE,
            prefetch=Prefetch(later_tile, step_bytes=FLOAT_BYTES * TILE_ROWS),
        )
        scratch.pixel_error[pixel * terms : (pixel + rows) * terms] = 0


@part
def _filter(
    net: Layers,
    factor: np.ndarray,
    source: np.ndarray,
    table: np.ndarray,
    rows: Span,
    out: np.ndarray,
    errors: FilterErrors,
) -> None:
    """Filter the windows in some rows of a table, into `out` from its start.

    If the arrays of `errors` are not empty, go backwards instead: `out` holds the output's error.
    """
    row = rows.start
    while row < rows.stop:
        end = _run_end(table, net.window, row, min(row + BATCH, rows.stop))
        taps = table[row * net.window :]
        run_out = out[(row - rows.start) * net.terms :]
        if len(errors.source):
            filter_run_backward(
                net, factor, source, taps, count=end - row, out_error=run_out, errors=errors
            )
        else:
            filter_run(net, factor, source, taps, count=end - row, step=net.terms, out=run_out)
        row = end


@part
def _run_end(table: np.ndarray, window: int, first: int, stop: int) -> int:
    """The end of the run of rows from `first`, in which each is the row before it plus 1."""
    end = first + 1
    while end < stop:
        at = np.uintp(end * window)
        mismatch = np.intp(0)
        for tap in range(at, at + np.uintp(window)):
            mismatch |= np.intp(table[tap]) - np.intp(table[tap - np.uintp(window)]) - 1
        if mismatch:
            break
        end += 1
    return end


@part
def _label_batch(
    shard: Shard, labels: Span, net: Layers, scratch: _ShardScratch, out: Gradient
) -> float:
    """Go from the columns to the loss and back to their errors, for up to BATCH labels."""
    no_errors = FilterErrors(source=scratch.columns[:0], factor=scratch.columns[:0])
    _filter(net, net.across, scratch.columns, shard.across, labels, scratch.head.hidden, no_errors)
    count, logits, no_fractions = labels.stop - labels.start, scratch.head.logits, shard.weights[:0]
    to_logits(net, scratch.head.hidden, count, logits)
    classes = len(net.output_bias)
    loss = log_loss(logits, classes, shard.classes, shard.weights, no_fractions, labels)
    backpropagate(net, count, scratch.head, out)
    errors = FilterErrors(source=scratch.column_error, factor=out.across)
    _filter(net, net.across, scratch.columns, shard.across, labels, scratch.head.term_error, errors)
    return loss
