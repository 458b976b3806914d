"""A register-blocked float32 matrix product for small, narrow matrices.

Unlike BLAS it packs nothing, starts no threads, and sums every element in one fixed order, so a
pixel's result does not depend on the chunk that holds it.
"""

import itertools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from hsiscale.kernels.jit import intrinsic, kernel, part
from hsiscale.kernels.simd import (
    FLOATS,
    LANES,
    address,
    aligned,
    broadcast,
    call,
    fetch,
    pad,
    padded,
    place_of,
    vector_pointer,
)

TILE_ROWS = 6


def _most_vectors(context: Any) -> int:
    """How many vectors across a tile fit in the registers of the processor compiled for."""
    return 4 if "+avx512f" in context.codegen().magic_tuple()[2] else 1


@intrinsic
def _widest_tile(_: Any) -> Any:
    return types.intp(), lambda context, *_: cgutils.intp_t(_most_vectors(context))


def _emit_tile(builder: Any, pointers: Any, steps: Any, add: Any, size: Any, fetches: bool) -> None:
    """The product for (rows, vectors) of the output, which stay in registers throughout."""
    (left, right, result), (rows, vectors), index = pointers, size, cgutils.intp_t
    row_step, depth_step, out_step, width, depth, ahead, stride = steps

    def at(base: Any, row: Any, step: Any, vector: int) -> Any:
        offset = builder.add(builder.mul(row, step), index(vector * LANES))
        return vector_pointer(builder, builder.gep(base, [offset]))

    cells = [(row, vector) for row in range(rows) for vector in range(vectors)]
    sums = {cell: cgutils.alloca_once_value(builder, ir.Constant(FLOATS, None)) for cell in cells}
    with builder.if_then(add):
        for (row, vector), total in sums.items():
            builder.store(builder.load(at(result, index(row), out_step, vector), align=4), total)
    with cgutils.for_range(builder, depth) as loop:
        if fetches:
            place = builder.add(ahead, builder.mul(loop.index, stride))
            fetch(builder, builder.inttoptr(place, cgutils.voidptr_t))
        parts = [builder.load(at(right, loop.index, width, p), align=4) for p in range(vectors)]
        column = builder.gep(left, [builder.mul(loop.index, depth_step)])
        for row in range(rows):
            element = builder.gep(column, [builder.mul(index(row), row_step)])
            scale = broadcast(builder, builder.load(element))
            for vector, value in enumerate(parts):
                total = sums[row, vector]
                builder.store(call(builder, "fmuladd", scale, value, builder.load(total)), total)
    for (row, vector), total in sums.items():
        builder.store(builder.load(total), at(result, index(row), out_step, vector), align=4)


def _call_tile(builder: Any, values: Any, size: Any, fetches: bool) -> None:
    """Each size is a function apart. Among its caller's loops, its steps can lose their registers,
    which costs a fifth of its speed. values: the pointers, steps and `add` of `_emit_tile`"""
    signature = ir.FunctionType(ir.VoidType(), [value.type for value in values])
    name = f"hsiscale_tile_{size[0]}_{size[1]}"
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    if function.is_declaration:
        function.linkage = "internal"
        function.attributes.add("noinline")
        inner, args = ir.IRBuilder(function.append_basic_block()), function.args
        _emit_tile(inner, args[:3], args[3:-1], args[-1], size, fetches)
        inner.ret_void()
    builder.call(function, values)


@intrinsic
def _tile(_: Any, a: Any, b: Any, out: Any, offsets: Any, steps: Any, add: Any, size: Any) -> Any:
    """One tile, by code of its own for each size that fits the registers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        starts, strides, wanted = (cgutils.unpack_tuple(builder, args[i]) for i in (3, 4, 6))
        places = zip((a, b, out), args[:3], starts, strict=True)
        pointers, most = [address(context, builder, *p) for p in places], _most_vectors(context)
        for own in itertools.product((TILE_ROWS, 2, 1), range(1, most + 1)):
            same = (
                builder.icmp_signed("==", w, w.type(n)) for w, n in zip(wanted, own, strict=True)
            )
            with builder.if_then(builder.and_(*same)):
                # A tile narrower than the registers allow has no load to spare.
                _call_tile(builder, [*pointers, *strides, args[5]], own, own[1] >= min(most, 2))

    numbers = [types.UniTuple(types.intp, count) for count in (3, 7, 2)]
    return types.void(a, b, out, *numbers[:2], types.boolean, numbers[2]), emit


@part
def product(a: Any, b: Any, out: Any, shape: Any, add: bool) -> None:
    """out (+)= a @ b on flat arrays, where `shape` is (rows, depth, width).

    a: (array, first element, step between rows, step along a row), for (rows, depth)
    b: (array, first element), for (depth, width); the width is whole vectors
    out: (array, first element, step between rows), for (rows, width)
    """
    fetching_product(a, b, out, shape, add, (place_of(b[0], 0), np.intp(0)))


@part
def fetching_product(a: Any, b: Any, out: Any, shape: Any, add: bool, ahead: Any) -> None:
    """`product`, which meanwhile fetches memory that is needed later, a little at each step of the
    depth. All at once would stall it. ahead: (address, bytes from one step to the next)"""
    (left, a_at, row_step, depth_step), (right, b_at), (result, out_at, out_step) = a, b, out
    rows, depth, width = shape
    steps = (row_step, depth_step, out_step, width, depth, *ahead)
    column = 0
    while column < width:
        rest = (width - column) // LANES
        # Five vectors go as 3 + 2, since a tile of one vector waits on its loads.
        vectors, row = min(3 if rest == 5 else rest, _widest_tile()), 0
        while row < rows:
            height = TILE_ROWS if row + TILE_ROWS <= rows else min(rows - row, 2)
            offsets = (a_at + row * row_step, b_at + column, out_at + row * out_step + column)
            _tile(left, right, result, offsets, steps, add, (height, vectors))
            row += height
        column += vectors * LANES


def multiply(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b in float32."""
    (rows, depth), width = a.shape, padded(b.shape[1])
    out, left = aligned(rows, width), np.require(a, np.float32, ("C", "W")).ravel()
    right = pad(b, depth, width).ravel()
    _multiply(left, right, out.ravel(), (rows, depth, width))
    return np.ascontiguousarray(out[:, : b.shape[1]])


@kernel
def _multiply(a: np.ndarray, b: np.ndarray, out: np.ndarray, shape: tuple[int, int, int]) -> None:
    zero = np.intp(0)
    product((a, zero, shape[1], np.intp(1)), (b, zero), (out, zero, shape[2]), shape, np.bool_(0))
