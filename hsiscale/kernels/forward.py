"""The fused forward pass: raw pixels to classes or probabilities, a row at a time.

Each row is converted, multiplied into the units' terms and kept in a ring of rows, which the
filters read while it is still in cache. The ring is (pixels, rows, terms), so that they read it in
order. Nodata enters as NaN and survives the products.
"""

from typing import Any, NamedTuple

import numpy as np

from hsiscale.kernels.activation import argmax, softmax
from hsiscale.kernels.filters import TOGETHER, filter_run, slide
from hsiscale.kernels.front import Front, centred_at, centred_size, coming, convert, flattened
from hsiscale.kernels.head import BATCH, to_logits
from hsiscale.kernels.jit import kernel, part
from hsiscale.kernels.layers import Layers
from hsiscale.kernels.product import TILE_ROWS, fetching_product, product
from hsiscale.kernels.simd import LANES, aligned, load, place_of, store

GUIDES = 8
_STRIP_BYTES = 3 << 20  # The ring and the centred row, in a core's share of the cache.


class Canvas(NamedTuple):
    """Where results go. The kernel leaves nodata pixels as they were, and skips empty arrays.

    classes: (rows, columns) int16
    scores: (rows, columns, classes), padded to whole vectors
    guides: (GUIDES, rows, columns or more)
    """

    classes: np.ndarray
    scores: np.ndarray
    guides: np.ndarray


class _Scratch(NamedTuple):
    centred: np.ndarray
    projected: np.ndarray
    ring: np.ndarray
    columns: np.ndarray
    hidden: np.ndarray
    logits: np.ndarray
    valid: np.ndarray
    taps: np.ndarray


def forward(
    pixels: np.ndarray, front: Front, net: Layers, canvas: Canvas, top: int = 0, left: int = 0
) -> None:
    """Fill the canvas, whose first pixel is pixels[:, top, left]. pixels: (bands, y, x)

    The canvas may overhang the pixels on any side.
    """
    if len(pixels) != len(front.centre):
        raise ValueError(f"{len(pixels)} bands for weights of {len(front.centre)}")
    flat, strides, nodata = flattened(pixels, front.nodata)
    front, (bands, height, width) = front._replace(nodata=nodata), pixels.shape
    rows = max(top, 0), min(top + canvas.classes.shape[0], height)
    first, last = max(left, 0), min(left + canvas.classes.shape[1], width)
    if rows[0] >= rows[1] or first >= last:
        return
    slots = net.window + TOGETHER - 1
    # Wide strips read long runs from memory, and repeat few columns.
    widest = max(_STRIP_BYTES // (4 * (net.terms * slots + bands)), 96)
    strip = -(-(last - first) // -(-(last - first) // widest))
    # An odd number of vectors keeps the rows of `columns` out of each other's cache sets.
    span = ((strip + net.window) // LANES + 1 | 1) * LANES
    scratch = _Scratch(
        centred=aligned(centred_size(span, bands)),
        projected=aligned(TILE_ROWS * net.depth),
        ring=aligned(slots * span * net.terms),
        columns=aligned(TOGETHER * span * net.terms),
        hidden=aligned(BATCH * net.terms),
        logits=aligned(max(BATCH * len(net.output_bias), span * LANES)),
        valid=np.zeros((slots, span), np.bool_),
        taps=np.zeros(net.window, np.intp),
    )
    for start in range(first, last, strip):
        area = (*rows, start, min(start + strip, last))
        _strip(flat, strides, (height, width), area, (top, left), front, net, scratch, canvas)


@part
def _project(
    layout: Any, count: int, slot: int, front: Front, net: Layers, scratch: _Scratch, ahead: Any
) -> None:
    """Take a centred row into the ring, and leave its guides in `scratch.logits`.

    Meanwhile the next row arrives from memory; `ahead` is as for `coming`.
    """
    bands, step, lanes = len(front.centre), len(scratch.valid) * net.terms, np.intp(LANES)
    zero, replace = np.intp(0), np.bool_(0)
    for x in range(0, count, TILE_ROWS):
        rows, later = min(TILE_ROWS, count - x), coming(ahead, x)
        source = (scratch.centred, centred_at(x, bands, layout[0]), layout[0], layout[1])
        at, shape = x * step + slot * net.terms, (rows, net.depth, net.terms)
        spectral, ring = (net.spectral, zero), (scratch.ring, at, step)
        if len(front.projection):
            to, first = (scratch.projected, zero, net.depth), (rows, bands, net.depth)
            fetching_product(source, (front.projection, zero), to, first, replace, later)
            source = (scratch.projected, zero, net.depth, np.intp(1))
            product(source, spectral, ring, shape, replace)
        else:
            fetching_product(source, spectral, ring, shape, replace, later)
        for i in range(rows):
            scratch.valid[slot, x + i] = np.isfinite(scratch.ring[at + i * step])
        if len(front.guide):
            guides = (scratch.logits, x * lanes, lanes)
            product(source, (front.guide, zero), guides, (rows, net.depth, lanes), replace)


@part
def _sum_columns(rows: Any, height: int, count: int, net: Layers, scratch: _Scratch) -> None:
    """Filter the ring downwards, at each valid pixel of up to TOGETHER rows: (first, last)."""
    valid, taps, half, terms = scratch.valid, scratch.taps, net.window // 2, net.terms
    (first, last), (slots, span) = rows, valid.shape
    above, below = max(first - half, 0), min(last + half, height)
    x = 0
    while x < count:
        end, whole = count, below - above == slots
        for row in range(above, below):  # A run of columns in which the same rows are valid.
            line, stop = valid[row % slots], x + 1
            while stop < end and line[np.uintp(stop)] == line[np.uintp(x)]:
                stop += 1
            end, whole = stop, whole and line[np.uintp(x)]
        for column in range(x, end if whole else x):
            path = (column * slots * terms, above % slots, slots)
            to = (column * terms, span * terms)
            slide(net, net.down, scratch.ring, path, scratch.columns, to, slots * terms)
        for y in range(first, first if whole else last):
            if not valid[y % slots, x]:
                continue
            taps[half] = x * slots + y % slots
            for step in (-1, 1):
                for distance in range(1, half + 1):
                    row, tap = y + step * distance, half + step * distance
                    usable = 0 <= row < height and valid[row % slots, x]
                    taps[tap] = x * slots + row % slots if usable else taps[tap - step]
            out = scratch.columns[((y - first) * span + x) * terms :]
            filter_run(net, net.down, scratch.ring, taps, (end - x, slots * terms), out)
        x = end


@part
def _classify(
    valid: np.ndarray,
    columns: np.ndarray,
    run: Any,
    to: Any,
    net: Layers,
    scratch: _Scratch,
    canvas: Canvas,
) -> None:
    """Finish up to BATCH pixels of a row. run: (first, last); to: (canvas row, column shift)"""
    first, last = run
    row, shift = to
    taps, half, width = scratch.taps, net.window // 2, len(net.output_bias)
    x = first
    while x < last:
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
            taps[np.uintp(half - distance)], taps[np.uintp(half + distance)] = before, after
            whole &= after - before == 2 * distance
        end = x + 1  # The taps serve a run of pixels whose windows are all whole.
        while whole and end < last and end + half < len(valid) and valid[np.uintp(end + half)]:
            end += 1
        out = scratch.hidden[(x - first) * net.terms :]
        filter_run(net, net.across, columns, taps, (end - x, net.terms), out)
        x = end
    to_logits(net, scratch.hidden, last - first, scratch.logits)
    for x in range(first, last):
        if not valid[x]:
            continue
        at = (x - first) * width
        canvas.classes[row, x + shift] = argmax(scratch.logits, at, width)
        if canvas.scores.size:
            softmax(scratch.logits, at, width)
            start = (row * canvas.scores.shape[1] + x + shift) * width
            for lane in range(0, width, LANES):
                store(canvas.scores, start + lane, load(scratch.logits, at + lane))


@kernel
def _strip(
    raw: np.ndarray,
    strides: Any,
    size: Any,
    area: Any,
    origin: Any,
    front: Front,
    net: Layers,
    scratch: _Scratch,
    canvas: Canvas,
) -> None:
    """One strip of columns, top to bottom. area: (first row, last row, first column, last)"""
    height, width = size
    y0, y1, x0, x1 = area
    half, (slots, span), done = net.window // 2, scratch.valid.shape, y0
    start = max(x0 - half, 0)
    count, shift = min(x1 + half, width) - start, start - origin[1]
    scratch.hidden[:], item = 0, raw.itemsize
    for y in range(max(y0 - half, 0), y1 + half):
        if y < height:
            at = y * strides[1] + start * strides[2]
            layout = convert(raw, at, strides, count, front, scratch.centred)
            ahead = (place_of(raw, at + strides[1]), strides[2] * item, strides[0] * item)
            _project(layout, count, y % slots, front, net, scratch, ahead)
            if canvas.guides.size and y0 <= y < y1:
                for x in range(x0 - start, x1 - start):
                    if scratch.valid[y % slots, x]:
                        for g in range(GUIDES):
                            value = scratch.logits[np.uintp(x * LANES + g)]
                            canvas.guides[g, y - origin[0], x + shift] = value
        ready = y + 1 - half
        if ready == min(done + TOGETHER, y1):
            _sum_columns((done, ready), height, count, net, scratch)
            for row in range(done, ready):
                valid, to = scratch.valid[row % slots, :count], (row - origin[0], shift)
                columns = scratch.columns[(row - done) * span * net.terms :]
                for x in range(x0 - start, x1 - start, BATCH):
                    run = (x, min(x + BATCH, x1 - start))
                    _classify(valid, columns, run, to, net, scratch, canvas)
            done = ready
