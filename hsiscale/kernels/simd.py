"""A vector of 16 float32 lanes for Numba, and arrays that suit it.

LLVM maps it to one AVX-512 register, two AVX2 registers or four NEON registers. `load` and
`store` count elements from an array's first one, and check no bounds.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.cpu import CPUContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import lower_builtin, models, register_model, type_callable

from hsiscale.kernels.jit import intrinsic

LANES = 16
FLOAT_BYTES = 4
CACHE_LINE_BYTES = 64

_INT32 = ir.IntType(32)
FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(_INT32, LANES)

# The layout of a float32.
_EXPONENT_BIAS = 127
_MANTISSA_BITS = 23

# The arguments of llvm.prefetch.
_FOR_READING = 0
_INTO_SECOND_LEVEL = 2
_AS_DATA = 1

Values: TypeAlias = Sequence[ir.Value]
Emitter: TypeAlias = Callable[[CPUContext, ir.IRBuilder, Signature, Values], ir.Value | None]
Definition: TypeAlias = tuple[Signature, Emitter]  # What an `intrinsic` returns to Numba.


class Vector(Protocol):
    """LANES floats in registers, as a kernel sees them. Arithmetic goes lane by lane."""

    def __add__(self, other: "Vector") -> "Vector": ...
    def __sub__(self, other: "Vector") -> "Vector": ...
    def __mul__(self, other: "Vector") -> "Vector": ...
    def __truediv__(self, other: "Vector") -> "Vector": ...


# Arrays, made in Python.


def padded(count: int) -> int:
    """The count, rounded up to whole vectors."""
    return (count + LANES - 1) // LANES * LANES


def aligned(*shape: int) -> np.ndarray:
    """Uninitialised float32 that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    memory = np.empty(size + CACHE_LINE_BYTES // FLOAT_BYTES, np.float32)
    bytes_to_next_line = -memory.__array_interface__["data"][0] % CACHE_LINE_BYTES
    start = bytes_to_next_line // FLOAT_BYTES
    return memory[start : start + size].reshape(shape)


def pad(array: np.ndarray, *shape: int, fill: float = 0.0) -> np.ndarray:
    """An aligned float32 copy, filled out to the shape."""
    out = aligned(*shape)
    out[...] = fill
    out[tuple(slice(size) for size in array.shape)] = array
    return out


def split(flat: np.ndarray, sizes: Iterable[int]) -> list[np.ndarray]:
    """Consecutive views of a flat array."""
    views = []
    start = 0
    for size in sizes:
        views.append(flat[start : start + size])
        start += size
    return views


def flat_and_read_only(array: np.ndarray) -> np.ndarray:
    """A read-only flat view. Shards that crossed a network are so, and one kernel serves all."""
    view = array.ravel().view()
    view.flags.writeable = False
    return view


# The vector as Numba's compiler sees it, and instructions that several intrinsics share.


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("hsiscale_vector")


VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: _VectorType) -> None:
        super().__init__(manager, numba_type, FLOATS)


def emit_pointer(
    context: CPUContext,
    builder: ir.IRBuilder,
    array_type: types.Array,
    array: ir.Value,
    index: ir.Value,
) -> ir.Value:
    """A pointer to an element of an array."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(data, [index])


def emit_broadcast(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    """A vector with the scalar in every lane."""
    first = builder.insert_element(ir.Constant(FLOATS, None), scalar, _INT32(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INTS, None))


def emit_call(builder: ir.IRBuilder, name: str, *vectors: ir.Value) -> ir.Value:
    """Call one of LLVM's own functions on vectors."""
    signature = ir.FunctionType(FLOATS, [vector.type for vector in vectors])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, vectors)


def emit_prefetch(builder: ir.IRBuilder, pointer: ir.Value) -> None:
    """Start to fetch the cache line at a pointer."""
    pointer = builder.bitcast(pointer, cgutils.voidptr_t)
    hints = [_INT32(_FOR_READING), _INT32(_INTO_SECOND_LEVEL), _INT32(_AS_DATA)]
    signature = ir.FunctionType(ir.VoidType(), [pointer.type, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [pointer, *hints])


def _emitter(instructions: Callable[..., ir.Value]) -> Emitter:
    """Adapt a function of the builder and the arguments, which needs nothing else from Numba."""
    return lambda context, builder, signature, args: instructions(builder, *args)


# Memory.


@intrinsic
def load(_: Context, array: types.Array, index: types.Type) -> Definition | None:
    """A vector of the elements from `index` on."""

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        pointer = emit_pointer(context, builder, array, *args)
        return builder.load(builder.bitcast(pointer, FLOATS.as_pointer()), align=1)

    return (VECTOR(array, types.intp), emit) if array.dtype == types.float32 else None


@intrinsic
def store(_: Context, array: types.Array, index: types.Type, value: _VectorType) -> Definition:
    """Write a vector to the elements from `index` on."""

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> None:
        target, at, vector = args
        pointer = emit_pointer(context, builder, array, target, at)
        builder.store(vector, builder.bitcast(pointer, FLOATS.as_pointer()), align=1)

    return types.void(array, types.intp, VECTOR), emit


@intrinsic
def prefetch(_: Context, array: types.Array, index: types.Type) -> Definition:
    """Start to fetch an element's cache line. Harmless beyond the array's end."""

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> None:
        emit_prefetch(builder, emit_pointer(context, builder, array, *args))

    return types.void(array, types.intp), emit


@intrinsic
def address_of(_: Context, array: types.Array, index: types.Type) -> Definition:
    """An element's address, as a number."""

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        return builder.ptrtoint(emit_pointer(context, builder, array, *args), cgutils.intp_t)

    return types.intp(array, types.intp), emit


# Lane by lane.


@intrinsic
def splat(_: Context, scalar: types.Type) -> Definition:
    """A vector with the scalar in every lane."""
    return VECTOR(types.float32), _emitter(emit_broadcast)


@intrinsic
def one_hot(_: Context, lane: types.Type) -> Definition:
    """1 in that lane, if there is one, and 0 elsewhere."""

    def emit(builder: ir.IRBuilder, lane: ir.Value) -> ir.Value:
        wanted = emit_broadcast(builder, builder.sitofp(lane, ir.FloatType()))
        lanes = ir.Constant(FLOATS, [float(index) for index in range(LANES)])
        return builder.uitofp(builder.fcmp_ordered("==", wanted, lanes), FLOATS)

    return VECTOR(types.intp), _emitter(emit)


@intrinsic
def fma(_: Context, a: _VectorType, b: _VectorType, c: _VectorType) -> Definition:
    """a * b + c"""
    return VECTOR(a, b, c), _emitter(lambda builder, *args: emit_call(builder, "fmuladd", *args))


@intrinsic
def absolute(_: Context, a: _VectorType) -> Definition:
    """|a|"""
    return VECTOR(a), _emitter(lambda builder, value: emit_call(builder, "fabs", value))


def _selector(comparison: str) -> Callable[[Vector, Vector, Vector, Vector], Vector]:
    @intrinsic
    def select(
        _: Context, a: _VectorType, b: _VectorType, then: _VectorType, otherwise: _VectorType
    ) -> Definition:
        def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, *choices: ir.Value) -> ir.Value:
            return builder.select(builder.fcmp_ordered(comparison, a, b), *choices)

        return VECTOR(a, b, then, otherwise), _emitter(emit)

    return select


# if_less(a, b, then, otherwise) is `then if a < b else otherwise`. A NaN fails either comparison.
if_less = _selector("<")
if_equal = _selector("==")


@intrinsic
def power_of_two(_: Context, exponent: _VectorType) -> Definition:
    """2 ** exponent, for whole exponents from -126 to 127."""

    def emit(builder: ir.IRBuilder, exponent: ir.Value) -> ir.Value:
        bias = ir.Constant(_INTS, [_EXPONENT_BIAS] * LANES)
        shift = ir.Constant(_INTS, [_MANTISSA_BITS] * LANES)
        biased = builder.add(builder.fptosi(exponent, _INTS), bias)
        return builder.bitcast(builder.shl(biased, shift), FLOATS)

    return VECTOR(exponent), _emitter(emit)


def _define_operator(symbol: Callable[[Any, Any], object], instruction: str) -> None:
    """Make a Python operator between two vectors compile to an LLVM instruction."""

    @type_callable(symbol)
    def _(context: Context) -> Callable[..., types.Type | None]:
        return lambda a, b: VECTOR if a == b == VECTOR else None

    lower_builtin(symbol, VECTOR, VECTOR)(_emitter(getattr(ir.IRBuilder, instruction)))


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


# Across the lanes.


def _reducer(
    combine: Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value],
) -> Callable[[Vector], float]:
    """An intrinsic that combines a vector's halves, then its quarters, and so on to one float."""

    @intrinsic
    def reduce(_: Context, a: _VectorType) -> Definition:
        def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
            distance = LANES // 2
            while distance:
                partners = ir.Constant(_INTS, [lane ^ distance for lane in range(LANES)])
                value = combine(builder, value, builder.shuffle_vector(value, value, partners))
                distance //= 2
            return builder.extract_element(value, _INT32(0))

        return types.float32(a), _emitter(emit)

    return reduce


lane_sum = _reducer(lambda builder, a, b: builder.fadd(a, b))
lane_max = _reducer(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def first_equal(_: Context, a: _VectorType, b: _VectorType) -> Definition:
    """The first lane in which a equals b, or LANES if there is none."""

    def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
        bits = builder.bitcast(builder.fcmp_ordered("==", a, b), ir.IntType(LANES))
        trailing_zeros = builder.cttz(bits, cgutils.false_bit)  # False: bits may be 0.
        return builder.zext(trailing_zeros, cgutils.intp_t)

    return types.intp(a, b), _emitter(emit)
