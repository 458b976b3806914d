"""The first product on pixels of 16-bit integers, with weights that are rounded to 16 bits too.

One instruction multiplies 32 values and adds them in pairs, which is twice as many as in float32.
With VNNI it also adds them to the sums. Sums of integers are exact, so every processor gives the
same ones. To rule out overflow, they go into floats after each *block* of bands, and the weights of
a block add up to no more than MOST_BLOCK_WEIGHT.
"""

import os
from typing import NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.cpu import CPUContext
from numba.core.typing import Context, Signature

from hsiscale.kernels.jit import intrinsic, part
from hsiscale.kernels.product import Left, Prefetch, Result
from hsiscale.kernels.simd import (
    FLOAT_BYTES,
    FLOATS,
    LANES,
    Definition,
    Values,
    address_of,
    aligned,
    emit_broadcast,
    emit_call,
    emit_prefetch,
)
from hsiscale.kernels.tile import TILE_ROWS, most_vectors, widest_tile

MOST_WEIGHT = 2**15 - 1
MOST_BLOCK_WEIGHT = 2**16 - 1  # In magnitude. Times any pixel's, it stays under 2 ** 31.

_SUMS = ir.VectorType(ir.IntType(32), LANES)
_HALVES = ir.VectorType(ir.IntType(16), 2 * LANES)


class IntegerWeights(NamedTuple):
    """A (bands, width) matrix, for which the product is (pixels @ words) × steps + offsets.

    words: (pairs of bands, width), two int16 in the memory of each float32
    steps: (width,), what a weight of 1 stands for
    offsets: (width,), which do the centring
    ranges: from `pairs.range_table`, how each band's values become the pixels of that product
    block: the pairs in a block, or 0 if the product is to be in floats
    """

    words: np.ndarray
    steps: np.ndarray
    offsets: np.ndarray
    ranges: np.ndarray
    block: int


NO_INTEGERS = IntegerWeights(aligned(0), aligned(0), aligned(0), aligned(0), block=0)


class _Tile(NamedTuple):
    """TILE_ROWS pixels by a few vectors, for one block: result = sums × steps + earlier.

    The first five are addresses, and all steps are in bytes.
    """

    pixels: int
    words: int
    steps: int
    earlier: int
    result: int
    pixel_step: int
    pair_step: int
    words_row_step: int
    earlier_row_step: int
    result_row_step: int
    pairs: int
    prefetch_address: int
    prefetch_step: int


def integers_are_fast() -> bool:
    """Whether this processor has an instruction for the product, as any x86 with AVX2 does."""
    host = binding.get_host_cpu_features().flatten()
    return "+avx2" in os.environ.get("NUMBA_CPU_FEATURES", host)


@part
def integer_product(pixels: Left, weights: IntegerWeights, result: Result, ahead: Prefetch) -> None:
    """Multiply TILE_ROWS pixels from `pairs.pair_run`. The result must have room for them all."""
    width = len(weights.steps)
    pairs = len(weights.words) // width
    column = 0
    while column < width:
        vectors_left = (width - column) // LANES
        vectors = min(3 if vectors_left == 5 else vectors_left, widest_tile())
        target = address_of(result.values, result.start + column)
        for pair in range(0, pairs, weights.block):
            tile = _Tile(
                pixels=address_of(pixels.values, pixels.start + pair * pixels.depth_step),
                words=address_of(weights.words, pair * width + column),
                steps=address_of(weights.steps, column),
                earlier=target if pair else address_of(weights.offsets, column),
                result=target,
                pixel_step=pixels.row_step * FLOAT_BYTES,
                pair_step=pixels.depth_step * FLOAT_BYTES,
                words_row_step=width * FLOAT_BYTES,
                earlier_row_step=result.row_step * FLOAT_BYTES if pair else 0,
                result_row_step=result.row_step * FLOAT_BYTES,
                pairs=min(weights.block, pairs - pair),
                prefetch_address=ahead.address + 2 * pair * ahead.step_bytes,
                prefetch_step=ahead.step_bytes,
            )
            _multiply_tile(tile, vectors)
        column += vectors * LANES


@intrinsic
def _multiply_tile(_: Context, tile: types.Type, vectors: types.Type) -> Definition:
    """Compute a `_Tile`, by a function of its own for each number of vectors across."""

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> None:
        arguments = cgutils.unpack_tuple(builder, args[0])
        signature = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        _triple, _processor, features = context.codegen().magic_tuple()
        for count in range(1, most_vectors(context) + 1):
            name = f"hsiscale_integer_tile_{count}"
            function = cgutils.get_or_insert_function(builder.module, signature, name)
            if function.is_declaration:
                function.linkage = "internal"
                function.attributes.add("noinline")
                _define_tile(function, count, features)
            with builder.if_then(builder.icmp_signed("==", args[1], cgutils.intp_t(count))):
                builder.call(function, arguments)

    return types.void(tile, types.intp), emit


def _define_tile(function: ir.Function, vectors: int, features: str) -> None:
    """Emit the body of a tile's function. Python's loops unroll; only the pairs are a real loop."""
    builder = ir.IRBuilder(function.append_basic_block())
    tile = _Tile(*function.args)
    constant = cgutils.intp_t

    def moved(address: ir.Value, times: ir.Value, step: ir.Value) -> ir.Value:
        return builder.add(address, builder.mul(times, step))

    def pointer(address: ir.Value, vector: int, kind: ir.Type) -> ir.Value:
        address = builder.add(address, constant(vector * LANES * FLOAT_BYTES))
        return builder.inttoptr(address, kind.as_pointer())

    def load(address: ir.Value, vector: int, kind: ir.Type) -> ir.Value:
        return builder.load(pointer(address, vector, kind), align=FLOAT_BYTES)

    sums = {
        (row, vector): cgutils.alloca_once_value(builder, ir.Constant(_SUMS, None))
        for row in range(TILE_ROWS)
        for vector in range(vectors)
    }
    with cgutils.for_range(builder, tile.pairs) as pair:
        first_band = builder.shl(pair.index, constant(1))
        for band in (first_band, builder.add(first_band, constant(1))):
            address = moved(tile.prefetch_address, band, tile.prefetch_step)
            emit_prefetch(builder, builder.inttoptr(address, cgutils.voidptr_t))
        words = moved(tile.words, pair.index, tile.words_row_step)
        weights = [load(words, vector, _HALVES) for vector in range(vectors)]
        column = moved(tile.pixels, pair.index, tile.pair_step)
        for row in range(TILE_ROWS):
            word = load(moved(column, constant(row), tile.pixel_step), 0, ir.FloatType())
            values = builder.bitcast(emit_broadcast(builder, word), _HALVES)
            for vector, weight in enumerate(weights):
                products = _emit_pair_sums(builder, values, weight, features)
                total = sums[row, vector]
                builder.store(builder.add(builder.load(total), products), total)

    for (row, vector), total in sums.items():
        exact = builder.sitofp(builder.load(total), FLOATS)
        earlier = load(moved(tile.earlier, constant(row), tile.earlier_row_step), vector, FLOATS)
        value = emit_call(builder, "fmuladd", exact, load(tile.steps, vector, FLOATS), earlier)
        target = moved(tile.result, constant(row), tile.result_row_step)
        builder.store(value, pointer(target, vector, FLOATS), align=FLOAT_BYTES)
    builder.ret_void()


def _emit_pair_sums(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, features: str) -> ir.Value:
    """a[2i] b[2i] + a[2i + 1] b[2i + 1], in 32 bits.

    Where the processor has VNNI, LLVM joins this and the addition that follows into one.
    """

    def lanes(first: ir.Value, second: ir.Value, indices: range) -> ir.Value:
        mask = ir.Constant(ir.VectorType(_SUMS.element, len(indices)), list(indices))
        return builder.shuffle_vector(first, second, mask)

    def instruction(name: str, x: ir.Value, y: ir.Value) -> ir.Value:
        result = ir.VectorType(_SUMS.element, x.type.count // 2)
        signature = ir.FunctionType(result, [x.type, y.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [x, y])

    if "+avx512bw" in features:
        return instruction("llvm.x86.avx512.pmaddw.d.512", a, b)
    if "+avx2" in features:
        low, high = (
            instruction("llvm.x86.avx2.pmadd.wd", lanes(a, a, half), lanes(b, b, half))
            for half in (range(LANES), range(LANES, 2 * LANES))
        )
        return lanes(low, high, range(LANES))
    wide = ir.VectorType(_SUMS.element, 2 * LANES)
    products = builder.mul(builder.sext(a, wide), builder.sext(b, wide))
    even, odd = (lanes(products, products, range(start, 2 * LANES, 2)) for start in (0, 1))
    return builder.add(even, odd)
