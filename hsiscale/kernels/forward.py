"""The fused forward pass: raw pixels to classes or probabilities, a row at a time.

Each row is converted, multiplied into the units' terms and kept in a ring of `window` rows, which
the filters read while it is still in cache. The ring is (pixels, window, terms), so that they read
it in order. Nodata enters as NaN and survives the products.
"""

from typing import Any, NamedTuple

import numpy as np

from hsiscale.kernels.activation import argmax, softmax
from hsiscale.kernels.filters import filter_run
from hsiscale.kernels.head import BATCH, to_logits
from hsiscale.kernels.jit import kernel, part
from hsiscale.kernels.layers import Layers
from hsiscale.kernels.product import TILE_ROWS, product
from hsiscale.kernels.simd import (
    LANES,
    absolute,
    aligned,
    if_equal,
    if_less,
    load,
    prefetch,
    splat,
    store,
)

LARGEST_VALUE = 1e30  # Beyond this a value is a fill, such as -3.4e38, tagged or not.
GUIDES = 8
_NATIVE = {np.dtype(name) for name in ("uint8", "int16", "uint16", "float32")}
_RING_BYTES = 2 << 20


class Front(NamedTuple):
    """What happens to a pixel before the units see it.

    centre: (bands,)
    projection: (bands, depth), or empty when the units take the bands themselves
    guide: (depth, 16), whose first GUIDES columns steer the smoothing; empty without it
    """

    centre: np.ndarray
    projection: np.ndarray
    guide: np.ndarray
    nodata: float


class Canvas(NamedTuple):
    """Where results go. The kernel leaves nodata pixels as they were, and skips empty arrays.

    classes: (rows, columns) int16
    scores: (rows, columns, classes), padded to whole vectors
    guides: (GUIDES, rows, columns or more)
    """

    classes: np.ndarray
    scores: np.ndarray
    guides: np.ndarray
    logits: bool = False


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
    if pixels.dtype not in _NATIVE:
        with np.errstate(over="ignore"):
            missing, pixels = pixels == front.nodata, pixels.astype(np.float32)
        pixels[missing] = np.nan
        front = front._replace(nodata=np.nan)
    flat, strides = _flatten(pixels)
    bands, height, width = pixels.shape
    rows = max(top, 0), min(top + canvas.classes.shape[0], height)
    first, last = max(left, 0), min(left + canvas.classes.shape[1], width)
    if rows[0] >= rows[1] or first >= last:
        return
    widest = int(np.clip(_RING_BYTES // (4 * net.terms * net.window), 96, 288))
    strip = -(-(last - first) // -(-(last - first) // widest))
    # An odd number of cache lines a row keeps the bands out of each other's cache sets.
    span = ((strip + net.window) // LANES + 1 | 1) * LANES
    scratch = _Scratch(
        centred=aligned(span * bands),
        projected=aligned(TILE_ROWS * net.depth),
        ring=aligned(net.window * span * net.terms),
        columns=aligned(span * net.terms),
        hidden=aligned(BATCH * net.terms),
        logits=aligned(max(BATCH * len(net.output_bias), span * LANES)),
        valid=np.zeros((net.window, span), np.bool_),
        taps=np.zeros(net.window, np.intp),
    )
    for start in range(first, last, strip):
        area = (*rows, start, min(start + strip, last))
        _strip(flat, strides, (height, width), area, (top, left), front, net, scratch, canvas)


def _flatten(pixels: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """The array's memory and its steps, so that one compiled kernel serves every layout."""
    if min(pixels.strides) < 0 or not pixels.flags.aligned:
        pixels = pixels.copy("K")
    steps = tuple(stride // pixels.itemsize for stride in pixels.strides)
    extent = 1 + sum(step * (size - 1) for step, size in zip(steps, pixels.shape, strict=True))
    flat = np.lib.stride_tricks.as_strided(pixels, (extent,), (pixels.itemsize,), writeable=False)
    return flat, steps


@part
def _centred(value: Any, centre: Any, nodata: float) -> Any:
    kept = if_less(absolute(value), splat(LARGEST_VALUE), value - centre, splat(np.nan))
    return if_equal(value, splat(nodata), splat(np.nan), kept)


@part
def _convert(
    raw: np.ndarray, at: int, strides: Any, count: int, span: int, front: Front, out: np.ndarray
) -> tuple[int, int, int]:
    """Centre a run of pixels, in the order in which they lie. Returns the layout of `out`."""
    band_step, _, pixel_step = strides
    bands = len(front.centre)
    if pixel_step == 1 and count >= LANES:
        for band in range(bands):
            centre, start = splat(front.centre[band]), at + band * band_step
            for step in range(0, count, LANES):
                x = min(step, count - LANES)
                store(out, band * span + x, _centred(load(raw, start + x), centre, front.nodata))
        return 0, 1, span
    for x in range(count):
        start = at + x * pixel_step
        if band_step == 1 and bands >= LANES:
            for step in range(0, bands, LANES):
                band = min(step, bands - LANES)
                value = _centred(load(raw, start + band), load(front.centre, band), front.nodata)
                store(out, x * bands + band, value)
        else:
            for band in range(bands):
                one = np.float32(raw[start + band * band_step])
                kept = abs(one) < np.float32(LARGEST_VALUE) and one != np.float32(front.nodata)
                out[x * bands + band] = one - front.centre[band] if kept else np.float32(np.nan)
    return 0, bands, 1


@part
def _fetch_ahead(raw: np.ndarray, at: int, strides: Any, shape: Any, share: Any) -> None:
    """Prefetch a share, (first, last) of `shape[1]`, of the run of (bands, pixels) from `at`."""
    (bands, count), (first, last), line = shape, share, 64 // raw.itemsize
    if strides[2] == 1:
        for band in range(first * bands // count, last * bands // count):
            for x in range(0, count + line - 1, line):
                prefetch(raw, at + band * strides[0] + x)
    elif strides[0] == 1:
        for x in range(first, last):
            for band in range(0, bands, line):
                prefetch(raw, at + x * strides[2] + band)


@part
def _project(
    layout: Any, count: int, slot: int, front: Front, net: Layers, scratch: _Scratch, ahead: Any
) -> None:
    """Take a centred row into the ring, and leave its guides in `scratch.logits`.

    Meanwhile the next row, which `ahead` locates, arrives from memory a little at a time.
    """
    step, bands, zero, replace = net.window * net.terms, len(front.centre), np.intp(0), np.bool_(0)
    for x in range(0, count, TILE_ROWS):
        rows, source = min(TILE_ROWS, count - x), scratch.centred
        _fetch_ahead(ahead[0], ahead[1], ahead[2], (bands, count), (x, x + rows))
        own = (x * layout[1], layout[1], layout[2])
        if len(front.projection):
            shape = (rows, bands, net.depth)
            product(
                source,
                own,
                front.projection,
                zero,
                scratch.projected,
                (zero, net.depth),
                shape,
                replace,
            )
            source, own = scratch.projected, (zero, net.depth, np.intp(1))
        at, shape = x * step + slot * net.terms, (rows, net.depth, net.terms)
        product(source, own, net.spectral, zero, scratch.ring, (at, step), shape, replace)
        for i in range(rows):
            scratch.valid[slot, x + i] = np.isfinite(scratch.ring[at + i * step])
        if len(front.guide):
            narrow = (rows, net.depth, np.intp(LANES))
            product(
                source,
                own,
                front.guide,
                zero,
                scratch.logits,
                (x * LANES, narrow[2]),
                narrow,
                replace,
            )


@part
def _sum_columns(y: int, height: int, count: int, net: Layers, scratch: _Scratch) -> None:
    """Filter the ring downwards, at each valid pixel of row y."""
    valid, taps, half = scratch.valid, scratch.taps, net.window // 2
    window, middle = net.window, y % net.window
    x = 0
    while x < count:
        if not valid[middle, x]:
            x += 1
            continue
        # The taps serve a whole run of columns in which the same rows are valid.
        end = count
        taps[half] = x * window + middle
        for step in (-1, 1):
            for distance in range(1, half + 1):
                row, tap = y + step * distance, half + step * distance
                taps[tap] = taps[tap - step]
                if 0 <= row < height and valid[row % window, x]:
                    taps[tap] = x * window + row % window
        for row in range(max(y - half, 0), min(y + half + 1, height)):
            line, stop = valid[row % window], x + 1
            while stop < end and line[np.uintp(stop)] == line[np.uintp(x)]:
                stop += 1
            end = stop
        filter_run(
            net,
            net.down,
            scratch.ring,
            taps,
            (end - x, window * net.terms),
            scratch.columns[x * net.terms :],
        )
        x = end


@part
def _classify(
    valid: np.ndarray, run: Any, to: Any, net: Layers, scratch: _Scratch, canvas: Canvas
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
        filter_run(net, net.across, scratch.columns, taps, (end - x, net.terms), out)
        x = end
    to_logits(net, scratch.hidden, last - first, scratch.logits)
    for x in range(first, last):
        if not valid[x]:
            continue
        at = (x - first) * width
        canvas.classes[row, x + shift] = argmax(scratch.logits, at, width)
        if canvas.scores.size:
            if not canvas.logits:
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
    half, span = net.window // 2, scratch.valid.shape[1]
    start = max(x0 - half, 0)
    count, shift = min(x1 + half, width) - start, start - origin[1]
    scratch.hidden[:] = 0
    for y in range(max(y0 - half, 0), y1 + half):
        if y < height:
            at = y * strides[1] + start * strides[2]
            layout = _convert(raw, at, strides, count, span, front, scratch.centred)
            ahead = (raw, at + strides[1], strides)
            _project(layout, count, y % net.window, front, net, scratch, ahead)
            if canvas.guides.size and y0 <= y < y1:
                for x in range(x0 - start, x1 - start):
                    if scratch.valid[y % net.window, x]:
                        for g in range(GUIDES):
                            value = scratch.logits[np.uintp(x * LANES + g)]
                            canvas.guides[g, y - origin[0], x + shift] = value
        row = y - half
        if row >= y0:
            _sum_columns(row, height, count, net, scratch)
            valid, to = scratch.valid[row % net.window, :count], (row - origin[0], shift)
            for x in range(x0 - start, x1 - start, BATCH):
                _classify(valid, (x, min(x + BATCH, x1 - start)), to, net, scratch, canvas)
