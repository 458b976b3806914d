"""Pixels of 16-bit integers, as the integer product takes them: two bands to a 32-bit word.

The words lie in the centred layout of `front`, with pairs of bands in the place of bands, and in
an array of float32 that only lends its memory. An odd last band pairs with itself.

Each band's values are mapped to signed ones, as (value - low) × multiplier - 32768. With the type's
own lowest value and a multiplier of 1, that suits any pixel. A band that varies little can be
stretched instead, so that its weight shrinks and leaves more digits for the others. A value more
than `span` above its `low` then does not fit, and its pixel is left to the product in floats.

Integers have no NaN, so each group of pixels has a word of `marks`, with two bits a pixel: in its
low half for nodata, and in its high half for values that do not fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.cpu import CPUContext
from numba.core.typing import Context, Signature

from hsiscale.kernels.front import GROUP, PREFETCH_BANDS, CentredSteps, RawPixels, centred_at
from hsiscale.kernels.jit import inlined, intrinsic, part
from hsiscale.kernels.simd import LANES, Definition, Values, emit_pointer, prefetch

SIGNED_SHIFT = 1 << 15
MOST_PAIRS = 2048  # The length of each row of a table of ranges.
_UNFIT_BITS = 32  # Where they begin in a word of marks.
_NODATA_MASK = (1 << _UNFIT_BITS) - 1

_INT16 = ir.IntType(16)
_INT32 = ir.IntType(32)


class _Words(NamedTuple):
    """Where words go, `IntegerWeights.ranges`, and the stored value that marks nodata."""

    out: np.ndarray
    ranges: np.ndarray
    nodata: int


def range_table(lows: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """Lay out each band's low, span and multiplier in words, for `IntegerWeights.ranges`."""
    rows = np.array([lows, span_of(multipliers), multipliers], np.int64)
    # The last band repeats, since an odd one pairs with itself.
    filled = np.pad(rows, ((0, 0), (0, 2 * MOST_PAIRS - len(lows))), "edge")
    return np.ascontiguousarray(filled, np.uint16).view(np.float32).ravel()


def span_of(multipliers: np.ndarray) -> np.ndarray:
    """How far above its low a value may lie, and still fit in 16 bits once it is multiplied."""
    return np.iinfo(np.uint16).max // multipliers


@part
def pair_run(
    raw: RawPixels,
    at: int,
    count: int,
    bands: int,
    nodata: float,
    ranges: np.ndarray,
    out: np.ndarray,
    marks: np.ndarray,
) -> CentredSteps:
    """Put `count` pixels of a row, from element `at` on, into `out`, and fill their marks.

    `nodata` is a value that the pixels' type can hold, or NaN.
    """
    groups = (count + GROUP - 1) // GROUP
    marks[:groups] = 0
    words = _Words(out, ranges, 0 if np.isnan(nodata) else int(nodata))
    # A vector is longer than a group. It may read past the run, but must not pass the array's end.
    read_end = at + (bands - 1) * raw.band_step + (groups - 1) * GROUP + LANES
    if raw.pixel_step == 1 and read_end <= len(raw.values):
        _pair_planes(raw, at, groups, bands, words, marks)
        steps = CentredSteps(pixel=1, band=GROUP)
    else:
        _pair_spectra(raw, at, count, bands, words, marks)
        steps = CentredSteps(pixel=(bands + 1) // 2, band=1)
    if np.isnan(nodata):
        for group in range(groups):
            marks[group] &= ~_NODATA_MASK
    return steps


@inlined
def has_nodata(marks: np.ndarray, x: int) -> bool:
    """Whether `pair_run` found nodata in pixel x."""
    return bool(_marks_of(marks, x) & 0b11)


@inlined
def is_unfit(marks: np.ndarray, x: int) -> bool:
    """Whether pixel x has a value outside its band's range, which makes its words useless."""
    return bool((_marks_of(marks, x) >> _UNFIT_BITS) & 0b11)


@inlined
def _marks_of(marks: np.ndarray, x: int) -> int:
    group = np.intp(np.uintp(x) // np.uintp(GROUP))
    return int(marks[group] >> 2 * (x - group * GROUP))


@part
def _pair_planes(
    raw: RawPixels, at: int, groups: int, bands: int, words: _Words, marks: np.ndarray
) -> None:
    """Pair the bands of a scene in which a band's pixels lie together."""
    values = raw.values
    pairs = (bands + 1) // 2
    ahead = PREFETCH_BANDS * raw.band_step
    for pair in range(pairs):
        first = at + 2 * pair * raw.band_step
        second = at + min(2 * pair + 1, bands - 1) * raw.band_step
        to = pair * GROUP
        for group in range(groups):
            prefetch(values, first + ahead)
            prefetch(values, second + ahead)
            found = _interleave_vectors(
                values, first, second, words.out, to, words.ranges, pair, words.nodata
            )
            marks[np.uintp(group)] |= found
            first += GROUP
            second += GROUP
            to += GROUP * pairs + LANES


@part
def _pair_spectra(
    raw: RawPixels, at: int, count: int, bands: int, words: _Words, marks: np.ndarray
) -> None:
    """Pair the bands of a scene in any other order, a pixel at a time."""
    values = raw.values
    pairs = (bands + 1) // 2
    in_vectors = bands // 2 if raw.band_step == 1 and bands // 2 >= LANES else 0
    for x in range(count):
        start = at + x * raw.pixel_step
        to = centred_at(x, pairs, pairs)
        found = 0
        for lane in range(0, in_vectors, LANES):
            pair = min(lane, in_vectors - LANES)  # The last vector overlaps the one before it.
            first = start + 2 * pair
            found |= _join_vectors(
                values, first, first + LANES, words.out, to + pair, words.ranges, pair, words.nodata
            )
        for pair in range(in_vectors, pairs):
            first = start + 2 * pair * raw.band_step
            second = start + min(2 * pair + 1, bands - 1) * raw.band_step
            found |= _join_values(
                values, first, second, words.out, to + pair, words.ranges, pair, words.nodata
            )
        if found & _NODATA_MASK:
            marks[x // GROUP] |= 1 << 2 * (x % GROUP)
        if found >> _UNFIT_BITS:
            marks[x // GROUP] |= 1 << _UNFIT_BITS + 2 * (x % GROUP)


def _copier(length: int, order: list[int], pairs: int) -> Callable[..., int]:
    """An intrinsic that loads `length` values from each of two elements, and stores their words.

    `order` indexes the first run followed by the second. The words are of so many different
    `pairs` of bands. The intrinsic returns marks, with a bit in each half for each value.
    """
    run = ir.VectorType(_INT16, length)
    both = ir.VectorType(_INT16, 2 * length)

    def repeated(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
        indices = [index % vector.type.count for index in range(2 * length)]
        mask = ir.Constant(ir.VectorType(_INT32, 2 * length), indices)
        return builder.shuffle_vector(vector, vector, mask)

    def as_bits(builder: ir.IRBuilder, flags: ir.Value) -> ir.Value:
        return builder.zext(builder.bitcast(flags, ir.IntType(2 * length)), cgutils.intp_t)

    @intrinsic
    def copy(
        _: Context,
        values: types.Array,
        first: types.Type,
        second: types.Type,
        out: types.Array,
        to: types.Type,
        ranges: types.Array,
        pair: types.Type,
        nodata: types.Type,
    ) -> Definition:
        def emit(
            context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values
        ) -> ir.Value:
            source, first_at, second_at, target, target_at, table, first_pair, fill = args

            def load(kind: types.Array, array: ir.Value, at: ir.Value, vector: ir.Type) -> ir.Value:
                pointer = emit_pointer(context, builder, kind, array, at)
                return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=1)

            def range_row(row: int) -> ir.Value:
                at = builder.add(first_pair, cgutils.intp_t(row * MOST_PAIRS))
                return repeated(builder, load(ranges, table, at, ir.VectorType(_INT16, 2 * pairs)))

            runs = [load(values, source, at, run) for at in (first_at, second_at)]
            stored = builder.shuffle_vector(
                *runs, ir.Constant(ir.VectorType(_INT32, 2 * length), order)
            )
            low, span, multiplier = map(range_row, range(3))
            above_low = builder.sub(stored, low)  # What lies below wraps round, and so is unfit.
            shift = ir.Constant(both, [-SIGNED_SHIFT] * 2 * length)
            words = builder.add(builder.mul(above_low, multiplier), shift)
            pointer = emit_pointer(context, builder, out, target, target_at)
            builder.store(words, builder.bitcast(pointer, both.as_pointer()), align=1)

            one_fill = builder.bitcast(builder.trunc(fill, _INT16), ir.VectorType(_INT16, 1))
            fills = as_bits(builder, builder.icmp_signed("==", stored, repeated(builder, one_fill)))
            unfit = as_bits(builder, builder.icmp_unsigned(">", above_low, span))
            return builder.or_(fills, builder.shl(unfit, cgutils.intp_t(_UNFIT_BITS)))

        intp = types.intp
        return intp(values, intp, intp, out, intp, ranges, intp, intp), emit

    return copy


_INTERLEAVED = [at for lane in range(LANES) for at in (lane, LANES + lane)]
_interleave_vectors = _copier(LANES, _INTERLEAVED, pairs=1)
_join_vectors = _copier(LANES, list(range(2 * LANES)), pairs=LANES)
_join_values = _copier(1, [0, 1], pairs=1)
