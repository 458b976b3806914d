"""Pixels as their file stores them, in a form for which one compiled kernel serves every scene."""

import mmap
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.cpu import CPUContext
from numba.core.typing import Context, Signature
from numba.np.numpy_support import from_dtype

from hsiscale.kernels.jit import intrinsic
from hsiscale.kernels.simd import FLOATS, LANES, VECTOR, Definition, Values, emit_pointer

# The kernel reads these as they are. Other types are first copied to float32.
NATIVE_TYPES = tuple(np.dtype(name) for name in ("int16", "uint16", "uint8", "float32"))
INT16, UINT16, UINT8, FLOAT32 = cast(list[int], list(np.arange(4, dtype=np.intp)))  # As `ZERO`.
# How much of a mapped file the system makes present when one byte of it is read.
_BYTES_A_FAULT = 64 << 10 if sys.platform == "linux" else mmap.PAGESIZE


class RawPixels(NamedTuple):
    """Stored values, of which [b, y, x] is number rows[y] + columns[x] + b * band_step.

    content: their bytes, flat and read-only
    dtype: an index into NATIVE_TYPES
    rows, columns: tables, so that the pixels may lie in tiles
    pixel_step: from one column to the next, within a tile
    nodata: the value that marks a missing pixel, or NaN
    """

    content: np.ndarray
    dtype: int
    itemsize: int
    rows: np.ndarray
    columns: np.ndarray
    pixel_step: int
    bands: int
    band_step: int
    nodata: float = np.nan

    def marking(self, nodata: float | None) -> "RawPixels":
        return self._replace(nodata=np.nan if nodata is None else float(nodata))


def flattened(pixels: np.ndarray, nodata: float | None) -> RawPixels:
    """The pixels (bands, y, x) as flat memory."""
    if pixels.dtype not in NATIVE_TYPES:
        with np.errstate(over="ignore"):
            missing = pixels == nodata
            pixels = pixels.astype(np.float32)
        nodata = np.nan
        pixels[missing] = nodata
    if min(pixels.strides) < 0 or not pixels.flags.aligned:
        pixels = pixels.copy(order="K")
    bands, height, width = pixels.shape
    band_step, row_step, pixel_step = (stride // pixels.itemsize for stride in pixels.strides)
    last = (bands - 1) * band_step + (height - 1) * row_step + (width - 1) * pixel_step
    values = np.lib.stride_tricks.as_strided(
        pixels, shape=(last + 1,), strides=(pixels.itemsize,), writeable=False
    )
    return RawPixels(
        content=values.view(np.uint8),
        dtype=NATIVE_TYPES.index(pixels.dtype),
        itemsize=pixels.itemsize,
        rows=np.arange(height) * row_step,
        columns=np.arange(width) * pixel_step,
        pixel_step=pixel_step,
        bands=bands,
        band_step=band_step,
    ).marking(nodata)


def touch_pages(raw: RawPixels) -> None:
    """Read bytes from all over the pixels, so that the pages of a mapped file are present.

    A prefetch from a page that was never read fetches nothing, and searches the page tables
    each time. On some processors that makes the kernel ten times slower.
    """

    def thinned(numbers: np.ndarray) -> np.ndarray:
        """Offsets in bytes, two for each fault, since a row may start anywhere in its pages."""
        offsets = numbers * raw.itemsize
        _, firsts = np.unique(offsets // (_BYTES_A_FAULT // 2), return_index=True)
        return offsets[firsts]

    bands = np.arange(raw.bands) * raw.band_step
    band, row, column = np.ix_(*map(thinned, (bands, raw.rows, raw.columns)))
    in_file_order = np.sort(band + row + column, axis=None)  # So that the system reads ahead.
    raw.content.take(in_file_order)


def _loader(is_vector: bool) -> Callable[..., Any]:
    """An intrinsic of (content, dtype, number), which reads stored values as float32."""
    floats = FLOATS if is_vector else ir.FloatType()

    @intrinsic
    def load(_: Context, content: types.Array, dtype: types.Type, at: types.Type) -> Definition:
        def emit(
            context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values
        ) -> ir.Value:
            array, wanted, number = args
            result = cgutils.alloca_once(builder, floats)
            for index, native in enumerate(NATIVE_TYPES):
                with builder.if_then(builder.icmp_signed("==", wanted, cgutils.intp_t(index))):
                    stored = context.get_data_type(from_dtype(native))
                    stored = ir.VectorType(stored, LANES) if is_vector else stored
                    offset = builder.mul(number, cgutils.intp_t(native.itemsize))
                    pointer = emit_pointer(context, builder, content, array, offset)
                    value = builder.load(builder.bitcast(pointer, stored.as_pointer()), align=1)
                    if native.kind != "f":
                        convert = builder.sitofp if native.kind == "i" else builder.uitofp
                        value = convert(value, floats)
                    builder.store(value, result)
            return builder.load(result)

        return (VECTOR if is_vector else types.float32)(content, types.intp, types.intp), emit

    return load


load_stored_vector = _loader(is_vector=True)
load_stored_value = _loader(is_vector=False)
