"""A register-blocked float32 matrix product for small, narrow matrices.

Unlike BLAS it packs nothing, starts no threads, and sums every element in one fixed order, so a
pixel's result does not depend on the chunk that holds it.
"""

from typing import NamedTuple

import numpy as np

from hsiscale.kernels.jit import FALSE, kernel, part
from hsiscale.kernels.simd import LANES, address_of, aligned, pad, padded
from hsiscale.kernels.tile import (
    SHORT_TILE_ROWS,
    TILE_ROWS,
    TileLoop,
    TileSize,
    TileStarts,
    multiply_tile,
    widest_tile,
)


class Shape(NamedTuple):
    """The sizes in (rows, depth) @ (depth, width). The width is whole vectors."""

    rows: int
    depth: int
    width: int


class Left(NamedTuple):
    """A (rows, depth) matrix, with [i, k] at values[start + i * row_step + k * depth_step].

    Swap the steps to transpose it.
    """

    values: np.ndarray
    start: int
    row_step: int
    depth_step: int


class Right(NamedTuple):
    """A (depth, width) matrix, with [k, j] at values[start + k * row_step + j]."""

    values: np.ndarray
    start: int
    row_step: int


class Result(NamedTuple):
    """A (rows, width) matrix, with [i, j] at values[start + i * row_step + j]."""

    values: np.ndarray
    start: int
    row_step: int


class Prefetch(NamedTuple):
    """Memory that is needed later: step k of the depth fetches address + k * step_bytes."""

    address: int
    step_bytes: int


@part
def product(left: Left, right: Right, result: Result, shape: Shape, add: bool) -> None:
    """result = left @ right, or result += left @ right if `add`."""
    already_cached = Prefetch(address_of(right.values, 0), step_bytes=0)
    prefetching_product(left, right, result, shape, add, already_cached)


@part
def prefetching_product(
    left: Left, right: Right, result: Result, shape: Shape, add: bool, prefetch: Prefetch
) -> None:
    """`product`, which meanwhile fetches other memory into the cache.

    It fetches a little at each step of the depth, because all at once would stall it.
    """
    loop = TileLoop(
        left_row_step=left.row_step,
        left_depth_step=left.depth_step,
        result_row_step=result.row_step,
        right_row_step=right.row_step,
        depth=shape.depth,
        prefetch_address=prefetch.address,
        prefetch_step_bytes=prefetch.step_bytes,
    )
    column = 0
    while column < shape.width:
        vectors_left = (shape.width - column) // LANES
        # Five vectors go as 3 + 2, not 4 + 1, since a tile of one vector waits on its loads.
        vectors = min(3 if vectors_left == 5 else vectors_left, widest_tile())
        row = 0
        while row < shape.rows:
            is_full = row + TILE_ROWS <= shape.rows
            rows = TILE_ROWS if is_full else min(shape.rows - row, SHORT_TILE_ROWS)
            starts = TileStarts(
                left=left.start + row * left.row_step,
                right=right.start + column,
                result=result.start + row * result.row_step + column,
            )
            size = TileSize(rows, vectors)
            multiply_tile(left.values, right.values, result.values, starts, loop, size, add)
            row += rows
        column += vectors * LANES


def multiply(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b in float32."""
    rows, depth = a.shape
    columns = b.shape[1]
    width = padded(columns)
    left = np.require(a, np.float32, ("C_CONTIGUOUS", "WRITEABLE"))
    right = pad(b, depth, width)
    result = aligned(rows, width)
    _multiply(left.ravel(), right.ravel(), result.ravel(), Shape(rows, depth, width))
    return np.ascontiguousarray(result[:, :columns])


@kernel
def _multiply(left: np.ndarray, right: np.ndarray, result: np.ndarray, shape: Shape) -> None:
    product(
        Left(left, start=0, row_step=shape.depth, depth_step=1),
        Right(right, start=0, row_step=shape.width),
        Result(result, start=0, row_step=shape.width),
        shape,
        add=FALSE,
    )
