"""The fused forward pass: features to classes or probabilities, a row at a time.

A chunk is cut into strips of columns, and each strip is read once from top to bottom. Each row is
multiplied into the units' terms and kept in a ring of rows, which the filters read while it is
still in cache. Nodata enters as NaN and survives the products.

The ring of rows
----------------
The filter down finishes TOGETHER rows at once, so it needs `window + TOGETHER - 1` rows. The ring
has that many *slots*, and row y replaces an old one in slot `y % slots`. With a window of 3, just
after row 8 has arrived:

    slot     0   1   2   3   4   5
    row      6   7   8   3   4   5      Rows 4 to 7 can now be filtered. Then rows 9 to 12
                     ^   ^              replace rows 3 to 6, and rows 8 to 11 can be.
                newest   oldest

In memory it is (columns, slots, terms), so that the filter finds a column's rows side by side:

    | column 0: slot 0, slot 1, … slot 5 | column 1: slot 0, slot 1, … slot 5 | ...
"""

import math
from typing import NamedTuple

import numpy as np

from hsiscale.kernels.activation import argmax, exp, largest, total
from hsiscale.kernels.filters import TOGETHER, Destination, Ring, filter_run, slide
from hsiscale.kernels.head import BATCH, to_logits
from hsiscale.kernels.jit import FALSE, inlined, kernel, part
from hsiscale.kernels.packed_weights import Layers
from hsiscale.kernels.product import Left, Result, Right, Shape, product
from hsiscale.kernels.simd import FLOAT_BYTES, LANES, aligned, load, prefetch, splat, store
from hsiscale.kernels.span import Span
from hsiscale.kernels.tile import TILE_ROWS

GUIDES = 8  # Features of a pixel, by which the smoothing tells whether its neighbours are alike.
_STRIP_BYTES = 3 * 1024**2  # The ring, in a core's share of the cache.
# A strip may always have this many columns, cache or no cache. Wide strips read long runs from
# memory, and repeat few columns at their edges.
_STRIP_COLUMNS = 96
_PREFETCH_PIXELS = 24  # How far along a row the features are fetched ahead.


class Scores(NamedTuple):
    """Where results go. Nodata keeps its class, and gets scores of 0. Empty arrays are skipped.

    classes: (rows, columns) int16
    scores: (rows, columns, classes), padded to whole vectors
    guides: (GUIDES, rows, columns or more)
    wants_logits: whether the scores are logits, and not probabilities
    """

    classes: np.ndarray
    scores: np.ndarray
    guides: np.ndarray
    wants_logits: bool = False


class _Source(NamedTuple):
    """values: (height, width, features), flat"""

    values: np.ndarray
    height: int
    width: int
    features: int


class _Position(NamedTuple):
    """A row and a column."""

    row: int
    column: int


class _StripScratch(NamedTuple):
    """The working memory of a strip. Its `pitch` holds its width, both halos and a spare tile.

    ring: (pitch, slots, terms), the ring of rows
    columns: (TOGETHER, pitch, terms), rows after the filter down
    hidden: (BATCH, terms), pixels after the filter across
    logits: (BATCH, classes)
    valid: (slots, pitch) bool, which pixels of the ring hold data
    taps: (window,), the window that is being filtered
    """

    ring: np.ndarray
    columns: np.ndarray
    hidden: np.ndarray
    logits: np.ndarray
    valid: np.ndarray
    taps: np.ndarray


def forward(features: np.ndarray, net: Layers, canvas: Scores, top: int = 0, left: int = 0) -> None:
    """Fill the canvas, whose first pixel is features[top, left]. It may overhang on any side.

    features: (y, x, features). The first GUIDES steer any smoothing. If the net has a depth of 0,
        the last are its terms.
    """
    height, width, depth = features.shape
    source = _Source(features.ravel(), height, width, depth)
    canvas_height, canvas_width = canvas.classes.shape
    rows = Span(max(top, 0), min(top + canvas_height, height))
    columns = Span(max(left, 0), min(left + canvas_width, width))
    if (rows.stop - rows.start, columns.stop - columns.start) != canvas.classes.shape:
        canvas.scores[...] = canvas.guides[...] = 0
    if rows.start >= rows.stop or columns.start >= columns.stop:
        return
    strip_width = _strip_width(columns.stop - columns.start, net)
    scratch = _allocate(strip_width, net)
    for start in range(columns.start, columns.stop, strip_width):
        strip = Span(start, min(start + strip_width, columns.stop))
        _forward_strip(source, rows, strip, _Position(top, left), net, scratch, canvas)


def _ring_slots(net: Layers) -> int:
    return net.window + TOGETHER - 1


def _strip_width(width: int, net: Layers) -> int:
    """The width of the fewest equal strips whose working memory stays in cache."""
    column_bytes = FLOAT_BYTES * max(net.terms - net.unfiltered, LANES) * _ring_slots(net)
    widest = max(_STRIP_BYTES // column_bytes, _STRIP_COLUMNS)
    strips = math.ceil(width / widest)
    return math.ceil(width / strips)


def _allocate(strip_width: int, net: Layers) -> _StripScratch:
    slots = _ring_slots(net)
    vectors = (strip_width + net.window + TILE_ROWS) // LANES + 1
    if vectors % 2 == 0:
        vectors += 1  # An odd number keeps the rows of `columns` out of each other's cache sets.
    pitch = vectors * LANES
    return _StripScratch(
        ring=aligned(pitch * slots * net.terms),
        columns=aligned(TOGETHER * pitch * net.terms),
        hidden=aligned(BATCH * net.terms),
        logits=aligned(BATCH * len(net.output_bias)),
        valid=np.zeros((slots, pitch), np.bool_),
        taps=np.zeros(net.window, np.intp),
    )


@kernel
def _forward_strip(
    source: _Source,
    rows: Span,
    columns: Span,
    origin: _Position,
    net: Layers,
    scratch: _StripScratch,
    canvas: Scores,
) -> None:
    """Classify these rows and columns of the source. The canvas begins at their `origin`.

    Here and in the parts below, x counts from the first column of the strip's halo.
    """
    half = net.window // 2
    slots, pitch = scratch.valid.shape
    halo_start = max(columns.start - half, 0)
    count = min(columns.stop + half, source.width) - halo_start
    inner = Span(columns.start - halo_start, columns.stop - halo_start)
    scratch.hidden[:] = 0  # Nodata pixels go through the head too, and denormals would be slow.
    done = rows.start
    for y in range(max(rows.start - half, 0), rows.stop + half):
        if y < source.height:
            _enter_row(_pixels_from(source, y, halo_start), count, y % slots, net, scratch)
        ready = y + 1 - half  # The rows before this one have all of their windows in the ring.
        if ready != min(done + TOGETHER, rows.stop):
            continue
        is_filtered = net.unfiltered < net.terms
        if is_filtered:
            _filter_down(Span(done, ready), source.height, count, net, scratch)
        for row in range(done, ready):
            valid = scratch.valid[row % slots, :count]
            filtered = scratch.columns[(row - done) * pitch * net.terms :]
            for x in range(inner.start, inner.stop, BATCH):
                batch = Span(x, min(x + BATCH, inner.stop))
                pixels = _pixels_from(source, row, halo_start + x)
                to = _Position(row - origin.row, halo_start + x - origin.column)
                if is_filtered:
                    _filter_across(valid, filtered, batch, net, scratch)
                if canvas.guides.size:
                    _copy_guides(pixels, batch.stop - x, canvas.guides, to)
                _classify(pixels, valid[x : batch.stop], to, net, scratch, canvas)
        done = ready


@inlined
def _pixels_from(source: _Source, y: int, x: int) -> Left:
    start = (y * source.width + x) * source.features
    return Left(source.values, start, row_step=source.features, depth_step=1)


@part
def _enter_row(pixels: Left, count: int, slot: int, net: Layers, scratch: _StripScratch) -> None:
    """Put the terms of a row that are to be filtered into its slot of the ring."""
    terms, skipped = net.terms, net.unfiltered
    step = len(scratch.valid) * terms
    for x in range(count):
        at = pixels.start + x * pixels.row_step
        ahead = at + _PREFETCH_PIXELS * pixels.row_step
        for lane in range(0, pixels.row_step, LANES):
            prefetch(pixels.values, ahead + lane)
        # A NaN in any band has reached every feature, so one of them tells.
        scratch.valid[slot, np.uintp(x)] = np.isfinite(pixels.values[np.uintp(at)])
        if not net.depth:
            for lane in range(0, terms, LANES):
                term = load(pixels.values, at + pixels.row_step - terms + lane)
                store(scratch.ring, x * step + slot * terms + lane, term)
    for x in range(0, count if net.depth else 0, BATCH):
        product(
            Left(pixels.values, pixels.start + x * pixels.row_step, pixels.row_step, depth_step=1),
            Right(net.spectral, start=skipped, row_step=terms),
            Result(scratch.ring, start=x * step + slot * terms + skipped, row_step=step),
            Shape(min(BATCH, count - x), net.depth, terms - skipped),
            add=FALSE,
        )


@part
def _filter_down(rows: Span, height: int, count: int, net: Layers, scratch: _StripScratch) -> None:
    """Filter the ring into `scratch.columns`, at each valid pixel of up to TOGETHER rows."""
    valid = scratch.valid
    taps = scratch.taps
    terms = net.terms
    half = net.window // 2
    slots, pitch = valid.shape
    column_step = slots * terms
    needed = Span(max(rows.start - half, 0), min(rows.stop + half, height))
    x = 0
    while x < count:
        # Find the run of columns, from x to `end`, in which the same rows are valid.
        end = count
        whole = needed.stop - needed.start == slots
        for row in range(needed.start, needed.stop):
            line = valid[row % slots]
            stop = x + 1
            while stop < end and line[np.uintp(stop)] == line[np.uintp(x)]:
                stop += 1
            end = stop
            whole = whole and line[np.uintp(x)]

        if whole:
            for column in range(x, end):
                ring = Ring(start=column * column_step, size=slots, first=needed.start % slots)
                to = Destination(scratch.columns, start=column * terms, step=pitch * terms)
                slide(net, net.down, scratch.ring, ring, to, ahead=column_step)
        else:
            for y in range(rows.start, rows.stop):
                if not valid[y % slots, x]:
                    continue
                taps[half] = x * slots + y % slots
                for direction in (-1, 1):
                    for distance in range(1, half + 1):
                        row = y + direction * distance
                        tap = half + direction * distance
                        usable = 0 <= row < height and valid[row % slots, x]
                        taps[tap] = x * slots + row % slots if usable else taps[tap - direction]
                out = scratch.columns[((y - rows.start) * pitch + x) * terms :]
                filter_run(
                    net, net.down, scratch.ring, taps, count=end - x, step=column_step, out=out
                )
        x = end


@part
def _filter_across(
    valid: np.ndarray, filtered: np.ndarray, batch: Span, net: Layers, scratch: _StripScratch
) -> None:
    """Filter up to BATCH pixels of a row into `scratch.hidden`.

    valid: (columns,), for the row with its halos
    filtered: (columns, terms), the row after the filter down
    """
    taps = scratch.taps
    half = net.window // 2
    x = batch.start
    while x < batch.stop:
        if not valid[x]:
            x += 1
            continue
        before = after = taps[half] = x
        whole = True
        for distance in range(1, half + 1):
            if x - distance >= 0 and valid[np.uintp(x - distance)]:
                before = x - distance
            if x + distance < len(valid) and valid[np.uintp(x + distance)]:
                after = x + distance
            taps[np.uintp(half - distance)] = before
            taps[np.uintp(half + distance)] = after
            whole &= after - before == 2 * distance
        end = x + 1  # The taps serve a run of pixels whose windows are all whole.
        while (
            whole and end < batch.stop and end + half < len(valid) and valid[np.uintp(end + half)]
        ):
            end += 1
        out = scratch.hidden[(x - batch.start) * net.terms :]
        filter_run(net, net.across, filtered, taps, count=end - x, step=net.terms, out=out)
        x = end


@part
def _copy_guides(pixels: Left, count: int, guides: np.ndarray, to: _Position) -> None:
    """Two at a time, which halves the loop's own cost."""
    for index in range(0, GUIDES, 2):
        first, second = guides[index, to.row, to.column :], guides[index + 1, to.row, to.column :]
        for x in range(count):
            at = pixels.start + x * pixels.row_step + index
            first[np.uintp(x)] = pixels.values[np.uintp(at)]
            second[np.uintp(x)] = pixels.values[np.uintp(at + 1)]


@part
def _classify(
    pixels: Left,
    valid: np.ndarray,
    to: _Position,
    net: Layers,
    scratch: _StripScratch,
    canvas: Scores,
) -> None:
    """Add a batch's unfiltered terms, and put its classes and scores on the canvas."""
    count, classes = len(valid), len(net.output_bias)
    product(
        pixels,
        Right(net.spectral, start=0, row_step=net.terms),
        Result(scratch.hidden, start=0, row_step=net.terms),
        Shape(count, net.depth, net.unfiltered),
        add=FALSE,
    )
    to_logits(net, scratch.hidden, count, scratch.logits)
    logits, wants_probabilities = scratch.logits, canvas.scores.size > 0 and not canvas.wants_logits
    line = canvas.classes[to.row, to.column :]
    # In one loop, each pixel's long chain of steps would keep the next pixel waiting.
    for x in range(count):
        if valid[x]:
            line[np.uintp(x)] = argmax(logits, x * classes, classes)
            if wants_probabilities:
                top = splat(largest(logits, x * classes, classes))
                for lane in range(x * classes, (x + 1) * classes, LANES):
                    store(logits, lane, load(logits, lane) - top)
    if wants_probabilities:
        for lane in range(0, count * classes, LANES):
            store(logits, lane, exp(load(logits, lane)))
    start = (to.row * canvas.scores.shape[1] + to.column) * classes
    for x in range(count if canvas.scores.size else 0):
        at, scale = x * classes, np.float32(1)
        if wants_probabilities:
            scale /= total(logits, at, classes)
        for lane in range(at, at + classes, LANES):
            scores = load(logits, lane) * splat(scale) if valid[x] else splat(0.0)
            store(canvas.scores, start + lane, scores)
