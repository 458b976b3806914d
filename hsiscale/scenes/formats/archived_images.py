"""Images whose readers need a real path, such as TIFF and ENVI, also from inside an archive."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from hsiscale.errors import SceneError
from hsiscale.grid import Window
from hsiscale.scenes.formats import envi_image as envi
from hsiscale.scenes.formats import npy
from hsiscale.scenes.formats.containers import explaining_failure
from hsiscale.scenes.formats.envi.files import TIFF_SUFFIXES
from hsiscale.scenes.formats.gdal import dataset as gdal
from hsiscale.scenes.reader import Reader, ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.archives import Archive, Member, as_member, open_archive, outer_file
from hsiscale.storage.paths import display_path, is_local, suffix, with_retries
from hsiscale.storage.versions import fingerprint_files

_SIDECAR_SUFFIXES = (".hdr", ".aux.xml", ".msk", ".prj", ".tfw", ".j2w", ".wld")


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    """Open an archive's member. Other files are left to their own formats."""
    return open_image(path, options) if as_member(path) else None


def open_image(path: str, options: ReadOptions) -> Scene:
    """Open a file that GDAL reads, an ENVI image or a NumPy array, wherever it lies."""
    with explaining_failure(path):
        return with_retries(path, partial(_open_anywhere, path, options))


def _open_anywhere(path: str, options: ReadOptions) -> Scene:
    member = as_member(path)
    if member is None:
        return _open_directly(path, options)
    archive = open_archive(member.archive)
    names = _with_sidecars(archive, member.name)
    is_lone_tiff = suffix(path) in TIFF_SUFFIXES and len(names) == 1
    if is_lone_tiff and archive.entries[member.name].stored and is_local(member.archive):
        scene = gdal.open_scene(path, options)
    else:
        reader = UnpackedReader(member, names, options)
        scene = replace(reader.unpacked_scene(archive), reader=reader)
    return replace(
        scene,
        name=display_path(path),
        fingerprint=fingerprint_files(path),
        files=(outer_file(path),),
    )


def _open_directly(path: str, options: ReadOptions) -> Scene:
    if suffix(path) == ".npy":
        return npy.open_scene(path, options)
    if suffix(path) not in TIFF_SUFFIXES and (scene := envi.open_scene(path, options)):
        return scene
    return gdal.open_scene(path, options)


def _with_sidecars(archive: Archive, name: str) -> tuple[str, ...]:
    """Return a member's name, and then those of the members that are read with it."""
    stem, extension = os.path.splitext(name.lower())
    if extension == ".hdr":  # It is the sidecar itself, and its data may have any suffix.
        stems = {other: os.path.splitext(other.lower())[0] for other in archive.entries}
        others = [other for other in stems if stem in (other.lower(), stems[other])]
    else:
        wanted = {start + end for start in (stem, name.lower()) for end in _SIDECAR_SUFFIXES}
        others = [other for other in archive.entries if other.lower() in wanted]
    return tuple(dict.fromkeys([name, *others]))


@dataclass(frozen=True)
class UnpackedReader(Reader):
    """Reads a member from this process's own unpacked copy of the files in `names`."""

    member: Member
    names: tuple[str, ...]
    options: ReadOptions

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        return self.framed(window, bands, window)

    def framed(self, window: Window, bands: Sequence[int], frame: Window) -> np.ndarray:
        def read() -> np.ndarray:
            archive = open_archive(self.member.archive)  # The copy lasts while this is held.
            return self.unpacked_scene(archive).reader.framed(window, bands, frame)

        return with_retries(self.member.path, read)

    def unpacked_scene(self, archive: Archive) -> Scene:
        """Return the scene of the copy, which is made if this process has none."""
        image, *_ = [archive.unpack(name) for name in self.names]
        try:
            return _open_copy(image, self.options)
        except SceneError as error:  # It would name the scratch folder.
            scratch = display_path(os.path.dirname(image)) + os.sep
            folder = display_path(self.member.path).removesuffix(os.path.basename(image))
            raise SceneError(str(error).replace(scratch, folder)) from error


_open_copy = lru_cache(maxsize=64)(_open_directly)
