"""Stored values of any type and layout to the features that the units take, with NaN for nodata.

The pixels go a *block* at a time: some pixels of one row, in some of the bands. A block is centred
into floats, and then multiplied into the features. It is made of *lines*, in whichever order
saves transposing the scene:

    in the scene                   a block                           a line
    a band's pixels lie together   hundreds of pixels, a few bands   one band's pixels
    any other order                a few pixels, all bands           one pixel's bands

The two steps take turns. With each tile of a block that is multiplied, a line or two of the next
block are centred, and those a few lines further on are fetched from memory. No more can wait in the
cache, since the planes of a tiled file lie a power of two apart, and so push each other out of it.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hsiscale.kernels.jit import ZERO, inlined, kernel
from hsiscale.kernels.product import Left, Prefetch, Result, Right, Shape, prefetching_product
from hsiscale.kernels.raw_pixels import (
    FLOAT32,
    INT16,
    UINT8,
    UINT16,
    RawPixels,
    load_stored_value,
    load_stored_vector,
    touch_pages,
)
from hsiscale.kernels.simd import (
    LANES,
    Vector,
    absolute,
    address_of,
    aligned,
    if_equal,
    if_less,
    load,
    padded,
    splat,
    store,
)
from hsiscale.kernels.tile import TILE_ROWS

LARGEST_VALUE = 1e30  # Beyond this a value is a fill, such as -3.4e38, tagged or not.
_MOST_TILES = 100  # Across a block whose lines are bands.
_LEAST_BANDS = 32  # In such a block. With fewer, the product would mostly load and store its sums.
_PIXELS_A_VISIT = 1024  # Of a band's page, before the next bands take their turn.
_LEAD = 4  # Lines. With AVX-512, a tile takes less time than one line takes to arrive.
_FEW_PIXELS = 4096  # So few take less time than touching their pages would.


class Front(NamedTuple):
    """The features of a pixel are (pixel - centre) @ projection.

    centre: (bands,)
    projection: (bands, features), flat, and padded to whole vectors
    """

    centre: np.ndarray
    projection: np.ndarray

    @property
    def features(self) -> int:
        return len(self.projection) // len(self.centre)


class _Blocks(NamedTuple):
    """How the pixels are cut up.

    pixels, bands: the most in a block
    rows: how many are done in some bands before the next bands are begun
    pitch: from one centred line to the next
    """

    pixels: int
    bands: int
    rows: int
    pitch: int


class _Corner(NamedTuple):
    """Where a block begins."""

    y: int
    x: int
    band: int


class _Lines(NamedTuple):
    """Stored values, of which the j-th of line i lies at start + i * step + j * value_step."""

    start: int
    number: int
    step: int
    length: int
    value_step: int


def project(raw: RawPixels, front: Front, out: np.ndarray, top: int = 0, left: int = 0) -> None:
    """Put the pixels' features into `out`, (y, x, features), from this row and column on."""
    if raw.bands != len(front.centre):
        raise ValueError(f"{raw.bands} bands for weights of {len(front.centre)}")
    if len(raw.rows) * len(raw.columns) > _FEW_PIXELS:
        touch_pages(raw)
    _, width, features = out.shape
    new_tiles = np.flatnonzero(np.diff(raw.columns) != raw.pixel_step) + 1
    for start, stop in pairwise([0, *new_tiles.tolist(), len(raw.columns)]):
        column = raw._replace(columns=raw.columns[start:stop])
        blocks = _blocks_for(column)
        lines = blocks.bands if raw.pixel_step == 1 else blocks.pixels
        to = Result(out.ravel(), (top * width + left + start) * features, width * features)
        _project(column, front, blocks, aligned(2, lines * blocks.pitch), to)


def _blocks_for(raw: RawPixels) -> _Blocks:
    if raw.pixel_step != 1:
        return _Blocks(TILE_ROWS, raw.bands, rows=1, pitch=padded(raw.bands))
    width = len(raw.columns)
    tiles = _even_part(math.ceil(width / TILE_ROWS), _MOST_TILES)
    bands = _even_part(raw.bands, max(tiles, _LEAST_BANDS))  # One line arrives with each tile.
    pitch = padded(tiles * TILE_ROWS) | LANES  # Odd vectors keep lines out of each other's sets.
    return _Blocks(tiles * TILE_ROWS, bands, max(_PIXELS_A_VISIT // width, 1), pitch)


def _even_part(total: int, most: int) -> int:
    return math.ceil(total / math.ceil(total / most))


@kernel
def _project(
    raw: RawPixels, front: Front, blocks: _Blocks, centred: np.ndarray, out: Result
) -> None:
    """The columns are evenly spaced. centred: (2, lines × pitch), for this block and the next"""
    features = len(front.projection) // raw.bands
    pixel_step, band_step = (1, blocks.pitch) if raw.pixel_step == 1 else (blocks.pitch, 1)
    now, later = centred[0], centred[1]
    corner = _Corner(ZERO, ZERO, ZERO)
    _centre(raw, _lines_of(raw, blocks, corner), front.centre, blocks.pitch, now)
    while corner.y < len(raw.rows):
        pixels = min(blocks.pixels, len(raw.columns) - corner.x)
        bands = min(blocks.bands, raw.bands - corner.band)
        weights = Right(front.projection, start=corner.band * features, row_step=features)
        start = out.start + corner.y * out.row_step + corner.x * features
        following = _after(raw, blocks, corner)
        ahead = _lines_of(raw, blocks, following)
        beyond = _lines_of(raw, blocks, _after(raw, blocks, following))
        tiles = (pixels + TILE_ROWS - 1) // TILE_ROWS
        share = (ahead.number + tiles - 1) // tiles  # The lines to centre beside each tile.
        values = ahead.length if raw.pixel_step == 1 else share * ahead.step
        prefetch_step = values * raw.itemsize // bands + 1
        first = 0
        for x in range(0, pixels, TILE_ROWS):
            count = min(share, ahead.number - first)
            at = ahead.start + first * ahead.step
            coming = at + _LEAD * ahead.step
            if first + _LEAD >= ahead.number:
                coming = beyond.start + (first + _LEAD - ahead.number) * ahead.step
            prefetching_product(
                Left(now, start=x * pixel_step, row_step=pixel_step, depth_step=band_step),
                weights,
                Result(out.values, start=start + x * features, row_step=features),
                Shape(rows=min(TILE_ROWS, pixels - x), depth=bands, width=features),
                corner.band > 0,
                Prefetch(address_of(raw.content, coming * raw.itemsize), prefetch_step),
            )
            lines = _Lines(at, count, ahead.step, ahead.length, ahead.value_step)
            band = following.band + (first if raw.pixel_step == 1 else 0)
            _centre(raw, lines, front.centre[band:], blocks.pitch, later[first * blocks.pitch :])
            first += count
        corner, now, later = following, later, now


@inlined
def _after(raw: RawPixels, blocks: _Blocks, corner: _Corner) -> _Corner:
    """The next block: across, or else down a few rows, or else in the next bands of those rows."""
    y, x, band = corner
    if x + blocks.pixels < len(raw.columns):
        return _Corner(y, x + blocks.pixels, band)
    if (y + 1) % blocks.rows and y + 1 < len(raw.rows):
        return _Corner(y + 1, ZERO, band)
    if band + blocks.bands < raw.bands:
        return _Corner(y - y % blocks.rows, ZERO, band + blocks.bands)
    return _Corner(y + 1, ZERO, ZERO)


@inlined
def _lines_of(raw: RawPixels, blocks: _Blocks, corner: _Corner) -> _Lines:
    """Below the last row, that one is taken again."""
    pixels = min(blocks.pixels, len(raw.columns) - corner.x)
    bands = min(blocks.bands, raw.bands - corner.band)
    row = raw.rows[np.uintp(min(corner.y, len(raw.rows) - 1))]
    start = row + raw.columns[np.uintp(corner.x)] + corner.band * raw.band_step
    if raw.pixel_step == 1:
        return _Lines(start, bands, raw.band_step, pixels, raw.pixel_step)
    return _Lines(start, pixels, raw.pixel_step, bands, raw.band_step)


@inlined
def _centre(raw: RawPixels, lines: _Lines, centre: np.ndarray, pitch: int, out: np.ndarray) -> None:
    """Put the lines into `out`, less the centre, which begins with their first band."""
    # A band's short line may be read as one vector, unless that would pass the array's end.
    end = (lines.start + (lines.number - 1) * lines.step + LANES) * raw.itemsize
    may_overrun = raw.pixel_step == 1 and end <= len(raw.content)
    if lines.value_step != 1 or (lines.length < LANES and not may_overrun):
        for line in range(lines.number):
            for j in range(lines.length):
                at = lines.start + line * lines.step + j * lines.value_step
                value = load_stored_value(raw.content, raw.dtype, at)
                is_nodata = value == np.float32(raw.nodata)
                is_valid = abs(value) < np.float32(LARGEST_VALUE) and not is_nodata
                value -= centre[np.uintp(line if raw.pixel_step == 1 else j)]
                out[np.uintp(line * pitch + j)] = value if is_valid else np.float32(np.nan)
    # Given the type as a constant, LLVM makes a loop for each that does not ask for it.
    elif raw.dtype == INT16:
        _centre_vectors(raw, INT16, lines, centre, pitch, out)
    elif raw.dtype == UINT16:
        _centre_vectors(raw, UINT16, lines, centre, pitch, out)
    elif raw.dtype == UINT8:
        _centre_vectors(raw, UINT8, lines, centre, pitch, out)
    else:
        _centre_vectors(raw, FLOAT32, lines, centre, pitch, out)


@inlined
def _centre_vectors(
    raw: RawPixels, dtype: int, lines: _Lines, centre: np.ndarray, pitch: int, out: np.ndarray
) -> None:
    """The last vector of a line overlaps the one before it."""
    last = max(lines.length - LANES, 0)
    if raw.pixel_step == 1:
        for line in range(lines.number):
            start, to = lines.start + line * lines.step, line * pitch
            of_band = splat(centre[np.uintp(line)])
            for j in range(0, last, LANES):
                store(out, to + j, _centred(raw, dtype, start + j, of_band))
            store(out, to + last, _centred(raw, dtype, start + last, of_band))
        return
    for lane in range(0, lines.length, LANES):
        j = min(lane, last)
        of_bands = load(centre, j)
        for line in range(lines.number):
            at = lines.start + line * lines.step + j
            store(out, line * pitch + j, _centred(raw, dtype, at, of_bands))


@inlined
def _centred(raw: RawPixels, dtype: int, at: int, centre: Vector) -> Vector:
    stored = load_stored_vector(raw.content, dtype, at)
    centred = stored - centre
    if dtype == FLOAT32:  # Only floats can be too large.
        centred = if_less(absolute(stored), splat(LARGEST_VALUE), centred, splat(np.nan))
    return if_equal(stored, splat(raw.nodata), splat(np.nan), centred)
