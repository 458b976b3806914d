"""From (bands, y, x) pixels to the bytes of a TIFF tile, a Zarr chunk or a fragment."""

import zlib
from enum import IntEnum
from typing import TYPE_CHECKING

import imagecodecs
import numpy as np

from hsiscale.grid import Window
from hsiscale.writers.rasters import BlockLayout

if TYPE_CHECKING:
    from numcodecs import Blosc

_CLASSES_LEVEL = 3
_TRIED_ROWS = 8  # Of a block, to see whether it shrinks.
_WORTHWHILE = 0.8  # Of the size. Fractions keep 0.9, and deflating them takes a third of a job.


class Differencing(IntEnum):
    """The values of TIFF's Predictor tag."""

    NONE = 1
    INTEGERS = 2
    FLOATS = 3


def differencing(layout: BlockLayout) -> Differencing:
    if layout.codes:
        return Differencing.NONE
    return Differencing.FLOATS if layout.dtype.kind == "f" else Differencing.INTEGERS


def zarr_compressor() -> "Blosc":
    from numcodecs import Blosc

    return Blosc("lz4", 5, Blosc.SHUFFLE)


def encode_block(layout: BlockLayout, pixels: np.ndarray) -> bytes:
    """Return a block as its file stores it. `pixels` has the layout's `block_shape`."""
    if layout.is_zarr:
        return bytes(zarr_compressor().encode(np.ascontiguousarray(pixels)))
    samples = np.ascontiguousarray(pixels.transpose(1, 2, 0), layout.dtype.newbyteorder("<"))
    method = differencing(layout)
    if method is Differencing.NONE:
        return bytes(imagecodecs.deflate_encode(samples.tobytes(), level=_CLASSES_LEVEL))
    rows = samples.reshape(layout.side, -1)
    if method is Differencing.FLOATS:
        rows = _bytes_by_significance(rows)
    differences = rows.copy()
    differences[:, layout.bands :] -= rows[:, : -layout.bands]
    tried = differences[:: max(1, layout.side // _TRIED_ROWS)].copy()
    if len(_deflate_runs(tried)) > _WORTHWHILE * tried.nbytes:
        return bytes(imagecodecs.deflate_encode(differences.tobytes(), level=0))
    return _deflate_runs(differences)


def _bytes_by_significance(rows: np.ndarray) -> np.ndarray:
    """Return each row as its values' highest bytes, then their next highest, and so on."""
    octets = rows.view(np.uint8).reshape(*rows.shape, rows.itemsize)
    highest_first = [octets[..., place] for place in reversed(range(rows.itemsize))]
    return np.concatenate(highest_first, axis=1)


def _deflate_runs(values: np.ndarray) -> bytes:
    """Compress by looking only for runs, which is much faster, and on noisy values as small."""
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)
    return compressor.compress(values.data) + compressor.flush()


def pack_fragment(layout: BlockLayout, pixels: np.ndarray) -> bytes:
    """Return part of a block, for its way to the job that joins it. Only classes shrink cheaply."""
    content = pixels.tobytes()
    return bytes(imagecodecs.deflate_encode(content, level=1)) if layout.codes else content


def unpack_fragment(layout: BlockLayout, window: Window, content: bytes | memoryview) -> np.ndarray:
    if layout.codes:
        size = layout.bands * window.size * layout.dtype.itemsize
        content = memoryview(imagecodecs.deflate_decode(bytes(content), out=size))
    return np.frombuffer(content, layout.dtype).reshape(layout.bands, *window.shape)
