"""The files that a job uses, under all their names, so that no output harms one."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from xml.etree import ElementTree

from hsiscale.errors import redact
from hsiscale.storage.paths import PathLike, absolute, is_local, is_url, is_zarr, suffix

_SIGNATURE_BYTES = 1024
_VRT_SIGNATURES = (b"<VRTDataset", b"<OGRVRTDataSource")
_VRT_SOURCE_TAGS = ("SourceFilename", "SourceDataset", "SrcDataSource")
_STORE_SUFFIXES = (".zarr", ".gdb")  # Folders that are one data set, and hold nothing else.
_GDAL_URLS = {"/vsis3/": "s3://", "/vsigs/": "gs://", "/vsiaz/": "az://", "/vsicurl/": ""}


class FilesInUse:
    """Paths and URLs. A look-up takes the same time however many there are."""

    def __init__(self, inputs: Iterable[PathLike] = ()) -> None:
        self._inputs: set[str] = set()
        self._identities: set[str | tuple[int, int]] = set()
        self._file_in_folder: dict[str | tuple[int, int], str] = {}
        self._folders: set[str] = set()
        self.add_inputs(inputs)

    def add_inputs(self, paths: Iterable[PathLike]) -> None:
        """Add files that are read, and the files that they refer to in turn."""
        waiting = [absolute(path) for path in paths]
        while waiting:
            path = waiting.pop()
            if path not in self._inputs:
                self._inputs.add(path)
                self.add(path)
                waiting += _files_named_by(path)

    def add(self, path: str) -> None:
        self._identities.update(_identities(path))
        for folder in _folders_around(path):
            if folder not in self._folders:
                self._folders.add(folder)
                self._file_in_folder.update(dict.fromkeys(_identities(folder), path))

    def has(self, path: str) -> bool:
        return not self._identities.isdisjoint(_identities(path))

    def file_within(self, folder: str) -> str | None:
        """Return a file in use that lies in this folder, at any depth."""
        found = (self._file_in_folder.get(identity) for identity in _identities(folder))
        return next(filter(None, found), None)

    def store_around(self, path: str) -> str | None:
        """Return a store in use, such as a Zarr cube, that the path lies in."""
        for folder in _folders_around(path):
            if self.has(folder) and (suffix(folder) in _STORE_SUFFIXES or is_zarr(folder)):
                return folder
        return None


def _identities(path: str) -> list[str | tuple[int, int]]:
    """Return what two names of one file have in common: the real path, or the disk and inode."""
    if not is_local(path):
        return [redact(path)]
    identities: list[str | tuple[int, int]] = [os.path.normcase(os.path.realpath(path))]
    with suppress(OSError):
        status = os.stat(path)
        if status.st_ino:  # Some network drives give 0 for every file.
            identities.append((status.st_dev, status.st_ino))
    return identities


def _folders_around(path: str) -> Iterator[str]:
    """Yield the folders that hold a path, both as it is spelt and where its links lead."""
    spellings = {path, os.path.realpath(path)} if is_local(path) else {redact(path)}
    for spelling in spellings:
        while (folder := os.path.dirname(spelling)) and folder != spelling:
            if is_url(path) and not is_url(folder):
                break
            yield folder
            spelling = folder


def _files_named_by(path: str) -> list[str]:
    """Return the sources of a VRT, or the file within one of GDAL's own names."""
    if is_local(path):
        return _vrt_sources(path)
    for prefix, scheme in _GDAL_URLS.items():
        if path.startswith(prefix):
            return [scheme + path.removeprefix(prefix)]
    if is_url(path) and not path.startswith(("file://", "vrt://")):
        return []
    # As in NETCDF:"scene.nc":radiance, GTIFF_DIR:1:scene.tif or vrt://scene.tif?bands=1.
    parts = re.split(r'"|\?|://|:(?!\\)|^/vsi\w+/', path)
    return [absolute(part) for part in parts if part and os.path.exists(part)]


def _vrt_sources(path: str) -> list[str]:
    if not os.path.isfile(path):
        return []
    try:
        with open(path, "rb") as file:
            start = file.read(_SIGNATURE_BYTES)
        if not any(signature in start for signature in _VRT_SIGNATURES):
            return []
        root = ElementTree.parse(path).getroot()
    except (OSError, ValueError, LookupError, ElementTree.ParseError):
        return []  # Whoever opens it will say what is wrong.
    sources = []
    for element in root.iter():
        if element.tag in _VRT_SOURCE_TAGS and (name := (element.text or "").strip()):
            attributes = {key.lower(): value for key, value in element.attrib.items()}
            if attributes.get("relativetovrt") == "1" and is_local(name):
                name = os.path.join(os.path.dirname(os.path.realpath(path)), name)
            sources.append(absolute(name))
    return sources
