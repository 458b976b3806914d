"""Reading arrays from HDF5 files, for the formats that are built on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import h5py
import numpy as np
from numpy.typing import ArrayLike

from hsiscale.grid import Window
from hsiscale.scenes.formats.bare import AxisPositions
from hsiscale.scenes.reader import Reader, take_bands
from hsiscale.storage import handles
from hsiscale.storage.paths import is_url, open_binary, with_retries

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MATLAB_HEADER_BYTES = 512  # They come before the signature.


def open_hdf5(path: str) -> h5py.File:
    return h5py.File(open_binary(path) if is_url(path) else path, "r")


def is_hdf5(path: str) -> bool:
    with open_binary(path) as file:
        start = file.read(_MATLAB_HEADER_BYTES + len(_SIGNATURE))
    return start.startswith(_SIGNATURE) or start[_MATLAB_HEADER_BYTES:] == _SIGNATURE


def scalar(value: ArrayLike) -> Any:
    """Return an attribute or a small dataset as a plain number or text, whichever it holds."""
    item = np.asarray(value).ravel()[0]
    return item.decode() if isinstance(item, bytes) else np.asarray(item).item()


class Storage(TypedDict):
    """The fields of a `Scene` that follow from how a dataset is stored."""

    dtype: np.dtype
    block: tuple[int, int]
    whole_blocks: bool


def storage_of(dataset: h5py.Dataset, axes: AxisPositions) -> Storage:
    chunks = dataset.chunks
    return Storage(
        dtype=dataset.dtype.newbyteorder("="),
        block=(chunks[axes.y], chunks[axes.x]) if chunks else (1, 1),
        whole_blocks=chunks is not None,
    )


@dataclass(frozen=True)
class Hdf5Reader(Reader):
    """Reads the dataset `name`, which has two or three axes."""

    path: str
    fingerprint: str
    name: str
    axes: AxisPositions

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        return with_retries(self.path, lambda: self._read(window, bands), reset=handles.forget)

    def _read(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        file = handles.handle((self.path, self.fingerprint), lambda: open_hdf5(self.path))
        dataset = file[self.name]
        axes = self.axes
        rows, cols = window.slices
        lowest = min(bands)
        slices = {axes.band: slice(lowest, max(bands) + 1), axes.y: rows, axes.x: cols}
        stored = dataset[tuple(slices[axis] for axis in range(dataset.ndim))]
        if axes.band is None:
            pixels = stored.transpose(axes.y, axes.x)[np.newaxis]
        else:
            pixels = stored.transpose(axes.band, axes.y, axes.x)
        return take_bands(pixels, [band - lowest for band in bands])
