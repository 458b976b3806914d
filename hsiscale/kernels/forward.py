"""The fused forward pass: raw pixels to classes or probabilities, a row at a time.

A chunk is cut into strips of columns, and each strip is read once from top to bottom. Each row is
centred, multiplied into the units' terms and kept in a ring of rows, which the filters read while
it is still in cache. Nodata enters as NaN and survives the products.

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

from hsiscale.kernels.activation import argmax, softmax
from hsiscale.kernels.filters import TOGETHER, Destination, Ring, filter_run, slide
from hsiscale.kernels.front import (
    CentredSteps,
    Front,
    centre_run,
    centred_at,
    centred_size,
    prefetch_address,
)
from hsiscale.kernels.head import BATCH, to_logits
from hsiscale.kernels.jit import FALSE, ZERO, kernel, part
from hsiscale.kernels.packed_weights import Layers
from hsiscale.kernels.product import Left, Result, Right, Shape, prefetching_product, product
from hsiscale.kernels.raw_pixels import RawPixels, flattened, touch_pages
from hsiscale.kernels.simd import FLOAT_BYTES, LANES, aligned, load, store
from hsiscale.kernels.span import Span
from hsiscale.kernels.tile import TILE_ROWS

GUIDES = 8  # Features of a pixel, by which the smoothing tells whether its neighbours are alike.
_STRIP_BYTES = 3 * 1024**2  # The ring and the centred row, in a core's share of the cache.
# A strip may always have this many columns, cache or no cache. Wide strips read long runs from
# memory, and repeat few columns at their edges.
_STRIP_COLUMNS = 96
_FEW_PIXELS = 4096  # So few take less time than touching their pages would.


class Scores(NamedTuple):
    """Where results go. The kernel leaves nodata pixels as they were, and skips empty arrays.

    classes: (rows, columns) int16
    scores: (rows, columns, classes), padded to whole vectors
    guides: (GUIDES, rows, columns or more)
    wants_logits: whether the scores are logits, and not probabilities
    """

    classes: np.ndarray
    scores: np.ndarray
    guides: np.ndarray
    wants_logits: bool = False


class _Position(NamedTuple):
    """A row and a column."""

    row: int
    column: int


class _StripScratch(NamedTuple):
    """The working memory of a strip. Its `pitch` holds its width, both halos and a spare tile.

    centred: the newest row, in the centred layout
    projected: (TILE_ROWS, depth), one tile after `Front.projection`
    ring: (pitch, slots, terms), the ring of rows
    columns: (TOGETHER, pitch, terms), rows after the filter down
    hidden: (BATCH, terms), pixels after the filter across
    logits: (BATCH, classes); also the newest row's guides, (pitch, LANES), until they are copied
    valid: (slots, pitch) bool, which pixels of the ring hold data
    taps: (window,), the window that is being filtered
    """

    centred: np.ndarray
    projected: np.ndarray
    ring: np.ndarray
    columns: np.ndarray
    hidden: np.ndarray
    logits: np.ndarray
    valid: np.ndarray
    taps: np.ndarray


def forward(
    pixels: np.ndarray | RawPixels,
    front: Front,
    net: Layers,
    canvas: Scores,
    top: int = 0,
    left: int = 0,
) -> None:
    """Fill the canvas, whose first pixel is pixels[:, top, left]. pixels: (bands, y, x)

    The canvas may overhang the pixels on any side.
    """
    raw, nodata = pixels, front.nodata
    if isinstance(raw, np.ndarray):
        raw, nodata = flattened(raw, nodata)
    bands = raw.bands
    if bands != len(front.centre):
        raise ValueError(f"{bands} bands for weights of {len(front.centre)}")
    front = front._replace(nodata=nodata)
    canvas_height, canvas_width = canvas.classes.shape
    rows = Span(max(top, 0), min(top + canvas_height, len(raw.rows)))
    columns = Span(max(left, 0), min(left + canvas_width, len(raw.columns)))
    if rows.start >= rows.stop or columns.start >= columns.stop:
        return
    if canvas.classes.size > _FEW_PIXELS:
        half = net.window // 2
        touch_pages(raw, *(slice(max(s.start - half, 0), s.stop + half) for s in (rows, columns)))
    strip_width = _strip_width(columns.stop - columns.start, bands, net)
    scratch = _allocate(strip_width, bands, net)
    for start in range(columns.start, columns.stop, strip_width):
        strip = Span(start, min(start + strip_width, columns.stop))
        _forward_strip(raw, rows, strip, _Position(top, left), front, net, scratch, canvas)


def _ring_slots(net: Layers) -> int:
    return net.window + TOGETHER - 1


def _strip_width(width: int, bands: int, net: Layers) -> int:
    """The width of the fewest equal strips whose working memory stays in cache."""
    column_bytes = FLOAT_BYTES * (net.terms * _ring_slots(net) + bands)
    widest = max(_STRIP_BYTES // column_bytes, _STRIP_COLUMNS)
    strips = math.ceil(width / widest)
    return math.ceil(width / strips)


def _allocate(strip_width: int, bands: int, net: Layers) -> _StripScratch:
    slots = _ring_slots(net)
    vectors = (strip_width + net.window + TILE_ROWS) // LANES + 1
    if vectors % 2 == 0:
        vectors += 1  # An odd number keeps the rows of `columns` out of each other's cache sets.
    pitch = vectors * LANES
    return _StripScratch(
        centred=aligned(centred_size(pitch, bands)),
        projected=aligned(TILE_ROWS * net.depth),
        ring=aligned(pitch * slots * net.terms),
        columns=aligned(TOGETHER * pitch * net.terms),
        hidden=aligned(BATCH * net.terms),
        logits=aligned(max(BATCH * len(net.output_bias), pitch * LANES)),
        valid=np.zeros((slots, pitch), np.bool_),
        taps=np.zeros(net.window, np.intp),
    )


@kernel
def _forward_strip(
    raw: RawPixels,
    rows: Span,
    columns: Span,
    origin: _Position,
    front: Front,
    net: Layers,
    scratch: _StripScratch,
    canvas: Scores,
) -> None:
    """Classify these rows and columns of the pixels. The canvas begins at their `origin`.

    Here and in the parts below, x counts from the first column of the strip's halo.
    """
    half = net.window // 2
    slots, pitch = scratch.valid.shape
    halo_start = max(columns.start - half, 0)
    count = min(columns.stop + half, len(raw.columns)) - halo_start
    inner = Span(columns.start - halo_start, columns.stop - halo_start)
    canvas_column = halo_start - origin.column  # That of x = 0.
    height = len(raw.rows)
    scratch.hidden[:] = 0  # Nodata pixels go through the head too, so they must hold numbers.
    done = rows.start
    for y in range(max(rows.start - half, 0), rows.stop + half):
        if y < height:
            _project_row(raw, y, halo_start, count, front, net, scratch)
            if canvas.guides.size and rows.start <= y < rows.stop:
                for guide in range(GUIDES):
                    line = canvas.guides[guide, y - origin.row]
                    for x in range(inner.start, inner.stop):
                        value = scratch.logits[np.uintp(x * LANES + guide)]
                        line[np.uintp(x + canvas_column)] = value if np.isfinite(value) else 0

        ready = y + 1 - half  # The rows before this one have all of their windows in the ring.
        if ready == min(done + TOGETHER, rows.stop):
            _filter_down(Span(done, ready), height, count, net, scratch)
            for row in range(done, ready):
                valid = scratch.valid[row % slots, :count]
                filtered = scratch.columns[(row - done) * pitch * net.terms :]
                to = _Position(row - origin.row, canvas_column)
                for x in range(inner.start, inner.stop, BATCH):
                    batch = Span(x, min(x + BATCH, inner.stop))
                    _classify(valid, filtered, batch, to, net, scratch, canvas)
            done = ready


@part
def _project_row(
    raw: RawPixels, y: int, left: int, count: int, front: Front, net: Layers, scratch: _StripScratch
) -> None:
    """Centre a row, multiply it into its slot of the ring, with guides in `scratch.logits`.

    Meanwhile the next row arrives from memory.
    """
    bands = len(front.centre)
    slots = len(scratch.valid)
    slot = y % slots
    next_row = min(y + 1, len(raw.rows) - 1)
    # Pixels whose bands lie together are centred a few at a time, and so stay in the first cache.
    run = count if raw.pixel_step == 1 else TILE_ROWS
    run_start = -run
    steps = CentredSteps(ZERO, ZERO)
    column_step = slots * net.terms
    spectral = Right(net.spectral, start=0, row_step=net.terms)
    projects = len(front.projection) > 0
    first_weights = Right(front.projection, start=0, row_step=net.depth) if projects else spectral
    for x in range(0, count, TILE_ROWS):
        rows = min(TILE_ROWS, count - x)
        if x == run_start + run:
            run_start = x
            steps = centre_run(raw, y, left + x, min(run, count - x), front, scratch.centred)
        ahead = prefetch_address(raw, next_row, left + x, is_first=x == 0)
        start = centred_at(x - run_start, bands, steps.pixel)
        pixels = Left(scratch.centred, start, row_step=steps.pixel, depth_step=steps.band)
        ring = Result(scratch.ring, start=x * column_step + slot * net.terms, row_step=column_step)
        first = Result(scratch.projected, start=0, row_step=net.depth) if projects else ring
        shape = Shape(rows, depth=bands, width=first_weights.row_step)
        prefetching_product(pixels, first_weights, first, shape, add=FALSE, prefetch=ahead)
        if projects:
            pixels = Left(scratch.projected, start=0, row_step=net.depth, depth_step=1)
            product(pixels, spectral, ring, Shape(rows, net.depth, net.terms), add=FALSE)
        for i in range(rows):
            # A NaN in any band has reached every term, so one term tells.
            scratch.valid[slot, x + i] = np.isfinite(scratch.ring[ring.start + i * column_step])
        if len(front.guide):
            product(
                pixels,
                Right(front.guide, start=0, row_step=LANES),
                Result(scratch.logits, start=x * LANES, row_step=LANES),
                Shape(rows, depth=len(front.guide) // LANES, width=LANES),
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
def _classify(
    valid: np.ndarray,
    filtered: np.ndarray,
    batch: Span,
    to: _Position,
    net: Layers,
    scratch: _StripScratch,
    canvas: Scores,
) -> None:
    """Filter up to BATCH pixels of a row across, and put their classes and scores on the canvas.

    valid: (columns,), for the row with its halos
    filtered: (columns, terms), the row after the filter down
    to: where x = 0 lies on the canvas
    """
    taps = scratch.taps
    half = net.window // 2
    classes = len(net.output_bias)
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

    to_logits(net, scratch.hidden, batch.stop - batch.start, scratch.logits)

    for x in range(batch.start, batch.stop):
        if not valid[x]:
            continue
        at = (x - batch.start) * classes
        canvas.classes[to.row, to.column + x] = argmax(scratch.logits, at, classes)
        if canvas.scores.size:
            if not canvas.wants_logits:
                softmax(scratch.logits, at, classes)
            start = (to.row * canvas.scores.shape[1] + to.column + x) * classes
            for lane in range(0, classes, LANES):
                store(canvas.scores, start + lane, load(scratch.logits, at + lane))
