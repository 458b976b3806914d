"""A vector of 16 float32 lanes for Numba.

LLVM maps it to one AVX-512 register, two AVX2 registers or four NEON registers. `load` and
`store` count elements from an array's first one, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from hsiscale.kernels.jit import intrinsic

LANES = 16
FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)


def padded(count: int) -> int:
    """The count, rounded up to whole vectors."""
    return -(-count // LANES) * LANES


def aligned(*shape: int) -> np.ndarray:
    """Uninitialised float32 that starts on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    memory = np.empty(size + LANES, np.float32)
    start = -memory.ctypes.data % 64 // 4
    return memory[start : start + size].reshape(shape)


def pad(array: np.ndarray, *shape: int, fill: float = 0.0) -> np.ndarray:
    """An aligned float32 copy, filled out to the shape."""
    out = aligned(*shape)
    out[...] = fill
    out[tuple(slice(size) for size in array.shape)] = array
    return out


class VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("hsiscale_vector")


vector = VectorType()


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, FLOATS)


def address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


def vector_pointer(builder: Any, pointer: Any, vector_type: Any = FLOATS) -> Any:
    return builder.bitcast(pointer, vector_type.as_pointer())


def broadcast(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(FLOATS, None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INTS, None))


def call(builder: Any, name: str, *values: Any, returns: Any = FLOATS) -> Any:
    signature = ir.FunctionType(returns, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v16f32")
    return builder.call(function, values)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Sixteen elements of a float32 or integer array, as floats."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = ir.VectorType(context.get_data_type(array.dtype), LANES)
        pointer = vector_pointer(builder, address(context, builder, array, *args), stored)
        value = builder.load(pointer, align=1)
        if array.dtype == types.float32:
            return value
        return (builder.sitofp if array.dtype.signed else builder.uitofp)(value, FLOATS)

    return vector(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = address(context, builder, array, *args[:2])
        builder.store(args[2], vector_pointer(builder, pointer), align=1)

    return types.void(array, types.intp, vector), emit


def fetch(builder: Any, pointer: Any) -> None:
    pointer, i32 = builder.bitcast(pointer, cgutils.voidptr_t), ir.IntType(32)
    declared = ir.FunctionType(ir.VoidType(), [pointer.type, i32, i32, i32])
    function = cgutils.get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
    builder.call(function, [pointer, i32(0), i32(2), i32(1)])


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to fetch an element's cache line. Harmless beyond the array's end."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        fetch(builder, address(context, builder, array, *args))

    return types.void(array, types.intp), emit


@intrinsic
def place_of(_: Any, array: Any, index: Any) -> Any:
    """An element's address, as a number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(address(context, builder, array, *args), cgutils.intp_t)

    return types.intp(array, types.intp), emit


@intrinsic
def splat(_: Any, scalar: Any) -> Any:
    return vector(types.float32), lambda _c, builder, _s, args: broadcast(builder, args[0])


@intrinsic
def one_hot(_: Any, lane: Any) -> Any:
    """1 in that lane, if there is one, and 0 elsewhere."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wanted = broadcast(builder, builder.sitofp(args[0], ir.FloatType()))
        lanes = ir.Constant(FLOATS, [float(index) for index in range(LANES)])
        return builder.uitofp(builder.fcmp_ordered("==", wanted, lanes), FLOATS)

    return vector(types.intp), emit


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c"""
    return vector(a, b, c), lambda _c, builder, _s, args: call(builder, "fmuladd", *args)


@intrinsic
def absolute(_: Any, a: Any) -> Any:
    return vector(a), lambda _c, builder, _s, args: call(builder, "fabs", *args)


def _selector(comparison: str) -> Any:
    @intrinsic
    def select(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *args[:2]), *args[2:])

        return vector(a, b, then, otherwise), emit

    return select


# Lane by lane, `then` where the comparison of a with b holds. A NaN makes it fail.
if_less = _selector("<")
if_equal = _selector("==")


@intrinsic
def power_of_two(_: Any, exponent: Any) -> Any:
    """2 ** exponent, for whole exponents from -126 to 127."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        biased = builder.add(builder.fptosi(args[0], _INTS), ir.Constant(_INTS, [127] * LANES))
        return builder.bitcast(builder.shl(biased, ir.Constant(_INTS, [23] * LANES)), FLOATS)

    return vector(exponent), emit


def _reducer(combine: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def reduce(_: Any, a: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value = args[0]
            for step in (8, 4, 2, 1):
                partners = ir.Constant(_INTS, [lane ^ step for lane in range(LANES)])
                value = combine(builder, value, builder.shuffle_vector(value, value, partners))
            return builder.extract_element(value, ir.IntType(32)(0))

        return types.float32(a), emit

    return reduce


lane_sum = _reducer(lambda builder, a, b: builder.fadd(a, b))
lane_max = _reducer(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def first_equal(_: Any, a: Any, b: Any) -> Any:
    """The first lane in which a equals b, or 16."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("==", *args), ir.IntType(LANES))
        lane = builder.cttz(bits, ir.IntType(1)(0))
        return builder.zext(lane, context.get_value_type(types.intp))

    return types.intp(a, b), emit


def _define_operator(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return vector(a, b), lambda _c, builder, _s, args: getattr(builder, instruction)(*args)

    @overload(symbol)
    def _(a, b):  # type: ignore[no-untyped-def]  # Numba compares this with the lambda's signature.
        return (lambda a, b: apply(a, b)) if a == b == vector else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
