"""Reading arrays from HDF5 files."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from hsiscale.grid import Window
from hsiscale.scenes.reader import Reader, take_bands
from hsiscale.storage import handles
from hsiscale.storage.paths import is_url, open_binary, with_retries


def open_hdf5(path: str) -> h5py.File:
    return h5py.File(open_binary(path) if is_url(path) else path, "r")


def is_hdf5(path: str) -> bool:
    with open_binary(path) as file:
        start = file.read(520)
    return b"\x89HDF\r\n\x1a\n" in (start[:8], start[512:])


def scalar(value: Any) -> Any:
    """An attribute or a small dataset as a plain number or text."""
    item = np.asarray(value).ravel()[0]
    return item.decode() if isinstance(item, bytes) else np.asarray(item).item()


@dataclass(frozen=True)
class Hdf5Reader(Reader):
    """`axes` gives the dataset's axes for band, y and x; the first is None for a single band."""

    path: str
    fingerprint: str
    name: str
    axes: tuple[int | None, int, int]

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        return with_retries(self.path, lambda: self._read(window, bands), handles.forget)

    def _read(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        dataset = handles.handle((self.path, self.fingerprint), lambda: open_hdf5(self.path))[
            self.name
        ]
        low = min(bands)
        wanted = dict(zip(self.axes, (slice(low, max(bands) + 1), *window.slices), strict=True))
        pixels = dataset[tuple(wanted[axis] for axis in range(dataset.ndim))]
        pixels = pixels.transpose([axis for axis in self.axes if axis is not None])
        return take_bands(
            pixels[None] if pixels.ndim == 2 else pixels, [band - low for band in bands]
        )

    def layout(self, dataset: h5py.Dataset) -> dict[str, Any]:
        """The fields of a Scene that follow from how the dataset is stored."""
        chunks = dataset.chunks or (1,) * dataset.ndim
        return {
            "dtype": dataset.dtype.newbyteorder("="),
            "reader": self,
            "block": (chunks[self.axes[1]], chunks[self.axes[2]]),
            "whole_blocks": dataset.chunks is not None,
            "fingerprint": self.fingerprint,
        }
