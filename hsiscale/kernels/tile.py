"""The innermost loop of `product`, written in LLVM instructions.

A tile is a block of the result, up to TILE_ROWS rows by a few vectors, whose sums stay in
registers for the whole depth of the product.
"""

import itertools
from typing import NamedTuple

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.cpu import CPUContext
from numba.core.typing import Context, Signature

from hsiscale.kernels.jit import intrinsic
from hsiscale.kernels.simd import (
    FLOAT_BYTES,
    FLOATS,
    LANES,
    Definition,
    Values,
    emit_broadcast,
    emit_call,
    emit_pointer,
    emit_prefetch,
)

TILE_ROWS = 6
SHORT_TILE_ROWS = 2  # For the rows that are left over; an odd one goes alone.


class TileStarts(NamedTuple):
    """The element of each matrix at which a tile begins."""

    left: int
    right: int
    result: int


class TileLoop(NamedTuple):
    """What all tiles of a product share; see the tuples of `product`."""

    left_row_step: int
    left_depth_step: int
    result_row_step: int
    right_row_step: int
    depth: int
    prefetch_address: int
    prefetch_step_bytes: int


class TileSize(NamedTuple):
    """rows: TILE_ROWS, SHORT_TILE_ROWS or 1; vectors: from 1 to `widest_tile()`"""

    rows: int
    vectors: int


def most_vectors(context: CPUContext) -> int:
    """How many vectors across a tile fit in the registers of the processor compiled for.

    Of AVX-512's 32 registers, 6 × 4 hold sums. Elsewhere each vector takes several registers.
    """
    _triple, _processor, features = context.codegen().magic_tuple()
    return 4 if "+avx512f" in features else 1


@intrinsic
def widest_tile(_: Context) -> Definition:
    """The most vectors across a tile, as a constant in the compiled code."""
    return types.intp(), lambda context, *_: cgutils.intp_t(most_vectors(context))


@intrinsic
def multiply_tile(
    _: Context,
    left: types.Array,
    right: types.Array,
    result: types.Array,
    starts: types.Type,
    loop: types.Type,
    size: types.Type,
    add: types.Type,
) -> Definition:
    """Compute one tile, by code of its own for each size that fits the registers.

    It takes the three flat arrays, a `TileStarts`, a `TileLoop`, a `TileSize`, and whether to add
    to the result.
    """

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> None:
        *arrays, start_values, loop_values, size_values, adds = args
        offsets = cgutils.unpack_tuple(builder, start_values)
        pointers = [
            emit_pointer(context, builder, array_type, array, offset)
            for array_type, array, offset in zip(
                (left, right, result), arrays, offsets, strict=True
            )
        ]
        arguments = [*pointers, *cgutils.unpack_tuple(builder, loop_values), adds]
        wanted = TileSize(*cgutils.unpack_tuple(builder, size_values))
        widths = range(1, most_vectors(context) + 1)
        for rows, vectors in itertools.product((TILE_ROWS, SHORT_TILE_ROWS, 1), widths):
            same_rows = builder.icmp_signed("==", wanted.rows, cgutils.intp_t(rows))
            same_vectors = builder.icmp_signed("==", wanted.vectors, cgutils.intp_t(vectors))
            with builder.if_then(builder.and_(same_rows, same_vectors)):
                _call_tile(builder, arguments, TileSize(rows, vectors))

    return types.void(left, right, result, starts, loop, size, types.boolean), emit


def _call_tile(builder: ir.IRBuilder, arguments: Values, size: TileSize) -> None:
    """Call the function for one size of tile, and define it if this is the first call.

    It is never inlined: among its caller's loops, its steps can lose their registers, which costs
    a fifth of its speed.
    """
    signature = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    name = f"hsiscale_tile_{size.rows}_{size.vectors}"
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    if function.is_declaration:
        function.linkage = "linkonce_odr"
        function.attributes.add("noinline")
        _define_tile(function, size)
    builder.call(function, arguments)


def _define_tile(function: ir.Function, size: TileSize) -> None:
    """Emit the body of a tile's function. Python's loops unroll; only the depth is a real loop."""
    builder = ir.IRBuilder(function.append_basic_block())
    left, right, result, *loop_values, add = function.args
    loop = TileLoop(*loop_values)
    constant = cgutils.intp_t

    def vector_pointer(matrix: ir.Value, row: ir.Value, step: ir.Value, vector: int) -> ir.Value:
        offset = builder.add(builder.mul(row, step), constant(vector * LANES))
        return builder.bitcast(builder.gep(matrix, [offset]), FLOATS.as_pointer())

    def result_pointer(row: int, vector: int) -> ir.Value:
        return vector_pointer(result, constant(row), loop.result_row_step, vector)

    sums = {
        (row, vector): cgutils.alloca_once_value(builder, ir.Constant(FLOATS, None))
        for row in range(size.rows)
        for vector in range(size.vectors)
    }
    with builder.if_then(add):
        for (row, vector), total in sums.items():
            builder.store(builder.load(result_pointer(row, vector), align=FLOAT_BYTES), total)

    with cgutils.for_range(builder, loop.depth) as step:
        offset = builder.mul(step.index, loop.prefetch_step_bytes)
        address = builder.add(loop.prefetch_address, offset)
        emit_prefetch(builder, builder.inttoptr(address, cgutils.voidptr_t))
        right_row = []
        for vector in range(size.vectors):
            pointer = vector_pointer(right, step.index, loop.right_row_step, vector)
            right_row.append(builder.load(pointer, align=FLOAT_BYTES))
        left_column = builder.gep(left, [builder.mul(step.index, loop.left_depth_step)])
        for row in range(size.rows):
            element = builder.gep(left_column, [builder.mul(constant(row), loop.left_row_step)])
            scale = emit_broadcast(builder, builder.load(element))
            for vector, value in enumerate(right_row):
                total = sums[row, vector]
                updated = emit_call(builder, "fmuladd", scale, value, builder.load(total))
                builder.store(updated, total)

    for (row, vector), total in sums.items():
        builder.store(builder.load(total), result_pointer(row, vector), align=FLOAT_BYTES)
    builder.ret_void()
