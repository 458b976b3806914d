"""Pixels of 16-bit integers, as the integer product takes them: two bands to a 32-bit word.

The words lie in the centred layout of `front`, with pairs of bands in the place of bands, and in
an array of float32 that only lends its memory. Values are neither converted nor centred, but
unsigned ones lose 32768, since the processor multiplies signed ones. An odd last band pairs with
itself. Integers have no NaN, so each group of pixels has a word of `missing` bits, two a pixel.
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

UNSIGNED_SHIFT = 1 << 15

_INT16 = ir.IntType(16)
_INT32 = ir.IntType(32)


class _Words(NamedTuple):
    """Where words go, and the stored value that marks nodata."""

    out: np.ndarray
    nodata: int


@part
def pair_run(
    raw: RawPixels,
    at: int,
    count: int,
    bands: int,
    nodata: float,
    out: np.ndarray,
    missing: np.ndarray,
) -> CentredSteps:
    """Put `count` pixels of a row, from element `at` on, into `out`, and mark those with nodata.

    `nodata` is a value that the pixels' type can hold, or NaN.
    """
    groups = (count + GROUP - 1) // GROUP
    missing[:groups] = 0
    words = _Words(out, 0 if np.isnan(nodata) else int(nodata))
    # A vector is longer than a group. It may read past the run, but must not pass the array's end.
    read_end = at + (bands - 1) * raw.band_step + (groups - 1) * GROUP + LANES
    if raw.pixel_step == 1 and read_end <= len(raw.values):
        _pair_planes(raw, at, groups, bands, words, missing)
        steps = CentredSteps(pixel=1, band=GROUP)
    else:
        _pair_spectra(raw, at, count, bands, words, missing)
        steps = CentredSteps(pixel=(bands + 1) // 2, band=1)
    if np.isnan(nodata):
        missing[:groups] = 0
    return steps


@inlined
def is_missing(missing: np.ndarray, x: int) -> bool:
    """Whether `pair_run` found nodata in pixel x."""
    group = np.intp(np.uintp(x) // np.uintp(GROUP))
    return bool((missing[group] >> 2 * (x - group * GROUP)) & 0b11)


@part
def _pair_planes(
    raw: RawPixels, at: int, groups: int, bands: int, words: _Words, missing: np.ndarray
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
            found = _interleave_vectors(values, first, second, words.out, to, words.nodata)
            missing[np.uintp(group)] |= found
            first += GROUP
            second += GROUP
            to += GROUP * pairs + LANES


@part
def _pair_spectra(
    raw: RawPixels, at: int, count: int, bands: int, words: _Words, missing: np.ndarray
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
            found |= _join_vectors(values, first, first + LANES, words.out, to + pair, words.nodata)
        for pair in range(in_vectors, pairs):
            first = start + 2 * pair * raw.band_step
            second = start + min(2 * pair + 1, bands - 1) * raw.band_step
            found |= _join_values(values, first, second, words.out, to + pair, words.nodata)
        if found:
            missing[x // GROUP] |= 1 << 2 * (x % GROUP)


def _copier(length: int, order: list[int]) -> Callable[..., int]:
    """An intrinsic that loads `length` values from each of two elements, and stores them in order.

    `order` indexes the first run followed by the second. The intrinsic returns a bit for each
    stored value, which is set for nodata.
    """

    @intrinsic
    def copy(
        _: Context,
        values: types.Array,
        first: types.Type,
        second: types.Type,
        out: types.Array,
        to: types.Type,
        nodata: types.Type,
    ) -> Definition:
        run = ir.VectorType(_INT16, length)
        both = ir.VectorType(_INT16, 2 * length)
        indices = ir.VectorType(_INT32, 2 * length)

        def emit(
            context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values
        ) -> ir.Value:
            source, first_at, second_at, target, target_at, fill = args
            runs = []
            for at in (first_at, second_at):
                pointer = emit_pointer(context, builder, values, source, at)
                runs.append(builder.load(builder.bitcast(pointer, run.as_pointer()), align=1))
            stored = builder.shuffle_vector(*runs, ir.Constant(indices, order))

            fills = builder.insert_element(
                ir.Constant(both, None), builder.trunc(fill, _INT16), _INT32(0)
            )
            fills = builder.shuffle_vector(fills, fills, ir.Constant(indices, None))
            found = builder.icmp_signed("==", stored, fills)

            if values.dtype in types.unsigned_domain:
                stored = builder.xor(stored, ir.Constant(both, [-UNSIGNED_SHIFT] * 2 * length))
            pointer = emit_pointer(context, builder, out, target, target_at)
            builder.store(stored, builder.bitcast(pointer, both.as_pointer()), align=1)
            return builder.zext(builder.bitcast(found, ir.IntType(2 * length)), cgutils.intp_t)

        return types.intp(values, types.intp, types.intp, out, types.intp, types.intp), emit

    return copy


_interleave_vectors = _copier(LANES, [at for lane in range(LANES) for at in (lane, LANES + lane)])
_join_vectors = _copier(LANES, list(range(2 * LANES)))
_join_values = _copier(1, [0, 1])
