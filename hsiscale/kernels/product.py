"""A register-blocked float32 matrix product for small, narrow matrices.

Unlike BLAS it packs nothing, starts no threads, and sums every element in one fixed order, so a
pixel's result does not depend on the chunk that holds it.
"""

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
    pad,
    padded,
    vector_pointer,
)

TILE_ROWS = 6


def _tile(rows: int, vectors: int) -> Any:
    """The product for one tile of the output, which stays in registers throughout."""

    @intrinsic
    def tile(_: Any, a: Any, b: Any, out: Any, offsets: Any, steps: Any, add: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            starts = cgutils.unpack_tuple(builder, args[3])
            left, right, result = (
                address(context, builder, *parts)
                for parts in zip((a, b, out), args[:3], starts, strict=True)
            )
            row_step, depth_step, out_step, width, depth = cgutils.unpack_tuple(builder, args[4])
            index = width.type

            def at(base: Any, row: Any, step: Any, vector: int) -> Any:
                offset = builder.add(builder.mul(row, step), index(vector * LANES))
                return vector_pointer(builder, builder.gep(base, [offset]))

            cells = [(row, vector) for row in range(rows) for vector in range(vectors)]
            zero = ir.Constant(FLOATS, None)
            sums = {cell: cgutils.alloca_once_value(builder, zero) for cell in cells}
            with builder.if_then(args[5]):
                for (row, vector), total in sums.items():
                    builder.store(
                        builder.load(at(result, index(row), out_step, vector), align=4), total
                    )
            with cgutils.for_range(builder, depth) as loop:
                parts = [
                    builder.load(at(right, loop.index, width, p), align=4) for p in range(vectors)
                ]
                column = builder.gep(left, [builder.mul(loop.index, depth_step)])
                for row in range(rows):
                    element = builder.gep(column, [builder.mul(index(row), row_step)])
                    scale = broadcast(builder, builder.load(element))
                    for vector, value in enumerate(parts):
                        total = sums[row, vector]
                        updated = call(builder, "fmuladd", scale, value, builder.load(total))
                        builder.store(updated, total)
            for (row, vector), total in sums.items():
                builder.store(
                    builder.load(total), at(result, index(row), out_step, vector), align=4
                )

        indices = types.UniTuple(types.intp, 3), types.UniTuple(types.intp, 5)
        return types.void(a, b, out, *indices, types.boolean), emit

    return tile


_tile_6x4, _tile_6x3, _tile_6x2, _tile_6x1 = (_tile(TILE_ROWS, n) for n in (4, 3, 2, 1))
_tile_1x4, _tile_1x3, _tile_1x2, _tile_1x1 = (_tile(1, n) for n in (4, 3, 2, 1))


@intrinsic
def _widest_tile(_: Any) -> Any:
    """How many vectors across a tile fit in the registers of the processor compiled for."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        features = context.codegen().magic_tuple()[2]
        return context.get_constant(types.intp, 4 if "+avx512f" in features else 1)

    return types.intp(), emit


@part
def product(
    a: np.ndarray,
    a_layout: tuple[int, int, int],
    b: np.ndarray,
    b_at: int,
    out: np.ndarray,
    out_layout: tuple[int, int],
    shape: tuple[int, int, int],
    add: bool,
) -> None:
    """out (+)= a @ b on flat arrays, where `shape` is (rows, depth, width).

    a: (rows, depth), laid out as (first element, step between rows, step along a row)
    b: (depth, width) from `b_at`; the width is whole vectors
    out: (rows, width), laid out as (first element, step between rows)
    """
    (a_at, row_step, depth_step), (out_at, out_step) = a_layout, out_layout
    rows, depth, width = shape
    steps = (row_step, depth_step, out_step, width, depth)
    whole = rows - rows % TILE_ROWS
    column = 0
    while column < width:
        left = (width - column) // LANES
        # Five vectors go as 3 + 2, since a tile of one vector waits on its loads.
        vectors = min(3 if left == 5 else left, _widest_tile())
        for row in range(0, whole, TILE_ROWS):
            offsets = (a_at + row * row_step, b_at + column, out_at + row * out_step + column)
            if vectors == 4:
                _tile_6x4(a, b, out, offsets, steps, add)
            elif vectors == 3:
                _tile_6x3(a, b, out, offsets, steps, add)
            elif vectors == 2:
                _tile_6x2(a, b, out, offsets, steps, add)
            else:
                _tile_6x1(a, b, out, offsets, steps, add)
        for row in range(whole, rows):
            offsets = (a_at + row * row_step, b_at + column, out_at + row * out_step + column)
            if vectors == 4:
                _tile_1x4(a, b, out, offsets, steps, add)
            elif vectors == 3:
                _tile_1x3(a, b, out, offsets, steps, add)
            elif vectors == 2:
                _tile_1x2(a, b, out, offsets, steps, add)
            else:
                _tile_1x1(a, b, out, offsets, steps, add)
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
    product(a, (zero, shape[1], np.intp(1)), b, zero, out, (zero, shape[2]), shape, np.bool_(0))
