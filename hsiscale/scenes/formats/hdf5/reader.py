"""Reading arrays from HDF5 files, for the formats that are built on it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from hsiscale.errors import MOST_NESTED, SceneError
from hsiscale.grid import Window
from hsiscale.scenes.formats.unnamed_axes import AxisPositions, bare_scene
from hsiscale.scenes.reader import Reader, take_bands
from hsiscale.scenes.scene import Scene
from hsiscale.storage import handles
from hsiscale.storage.archives import open_seekable, outer_file
from hsiscale.storage.paths import display_path, is_local, is_url, with_retries
from hsiscale.storage.remote import collector_paused

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# A block of the maker's own may come before the signature. Its size is this, doubled any times.
_SMALLEST_USER_BLOCK = 512
# HDF5 reads a plain chunk line by line if it does not fit the cache, and each line is a request.
_REMOTE_CHUNK_CACHE_BYTES = 64 << 20


def is_hdf5(path: str) -> bool:
    with open_seekable(path) as file:
        size = file.seek(0, os.SEEK_END)
        offset = 0
        while offset < size:
            file.seek(offset)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
            offset = max(2 * offset, _SMALLEST_USER_BLOCK)
    return False


@contextmanager
def open_hdf5(path: str) -> Iterator[h5py.File]:
    """Open a local file, a remote one or an archive's member, and close it afterwards."""
    with reading_safely(path), _open(path) as file:
        yield file


def reading_safely(path: str) -> AbstractContextManager[None]:
    """Return the context that every use of h5py on this file needs."""
    return collector_paused() if is_url(outer_file(path)) else nullcontext()


def source_of(path: str) -> str | IO[bytes]:
    """Return what h5py can open: the path of a local file, and otherwise a file object."""
    return path if is_local(path) else open_seekable(path)


def _open(path: str) -> h5py.File:
    cache_bytes = None if is_local(path) else _REMOTE_CHUNK_CACHE_BYTES
    return h5py.File(source_of(path), "r", rdcc_nbytes=cache_bytes)


def scalar(value: ArrayLike) -> Any:
    """Return an attribute or a small dataset as a plain number or text, whichever it holds."""
    item = np.asarray(value).ravel()[0]
    return item.decode(errors="replace") if isinstance(item, bytes) else np.asarray(item).item()


def bare_dataset(path: str, fingerprint: str, dataset: h5py.Dataset, axes: AxisPositions) -> Scene:
    """Return a dataset as a scene that knows only how its pixels are stored."""
    reader = Hdf5Reader(path, fingerprint, dataset.name, axes)
    scene = bare_scene(path, axes.cube_shape(dataset.shape), dataset.dtype, reader, fingerprint)
    if chunks := dataset.chunks:
        return replace(scene, block=(chunks[axes.y], chunks[axes.x]), whole_blocks=True)
    if _reads_whole_lines(dataset, axes):
        return replace(scene, block=(1, dataset.shape[axes.x]), whole_blocks=True)
    return scene


def _reads_whole_lines(dataset: h5py.Dataset, axes: AxisPositions) -> bool:
    """Return whether each part of a line would cost a request, as in a remote plain array."""
    return dataset.chunks is None and dataset.file.driver == "fileobj" and axes.y < axes.x


@dataclass(frozen=True)
class Hdf5Reader(Reader):
    """Reads the dataset `name`, which has two or three axes."""

    path: str
    fingerprint: str
    name: str
    axes: AxisPositions

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        with reading_safely(self.path):
            return with_retries(self.path, lambda: self._read(window, bands), reset=handles.forget)

    def _read(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        file = handles.handle((self.path, self.fingerprint, "hdf5"), lambda: _open(self.path))
        dataset = file[self.name]
        axes = self.axes
        rows, cols = window.slices
        lowest = min(bands)
        slices = {axes.band: slice(lowest, max(bands) + 1), axes.y: rows, axes.x: cols}
        selection = tuple(slices[axis] for axis in range(dataset.ndim))
        if _reads_whole_lines(dataset, axes):
            outer_axes = axes.y + 1
            lines = dataset[selection[:outer_axes]]
            stored = lines[(..., *selection[outer_axes:])]
        else:
            stored = dataset[selection]
        return take_bands(axes.as_cube(stored), [band - lowest for band in bands])


def names_in(file: h5py.File, path: str) -> list[str]:
    """Return the path of every group and dataset in the file."""
    names: list[str] = []

    def note(name: str) -> None:
        check_depth(name, path)
        names.append(name)

    file.visit(note)
    return names


def check_depth(name: str, path: str) -> None:
    if name.count("/") > MOST_NESTED:
        raise SceneError(
            f"{display_path(path)} has groups nested past the limit of {MOST_NESTED}. "
            "Save the cube in a file of its own."
        )
