"""The files inside a ZIP or tar archive, which are called its members.

A member's path is spelt as GDAL spells it, `/vsizip/{archive}/name`, so it means the same on every
worker. A member that is stored as it is gets read in place. A compressed one cannot be read out
of order, so each process that needs it unpacks it into a scratch folder of its own.
"""

import hashlib
import os
import posixpath
import re
import shutil
import struct
import tarfile
import tempfile
import threading
import weakref
import zipfile
from collections.abc import Iterator
from functools import lru_cache
from typing import IO, NamedTuple, cast

from hsiscale.errors import InterruptionError, SceneError, redact
from hsiscale.storage.remote import RangeFile, SeekableFile, details_of, is_url

MOST_MEMBERS = 100_000
MOST_UNPACKED_BYTES = 64 << 30
# Past the first gibibyte, an archive may grow by this factor. Scenes grow by 2 or 3.
MOST_GROWTH = 200
_ALWAYS_ALLOWED_BYTES = 1 << 30
_KEPT_ARCHIVES = 8
_COPY_BYTES = 1 << 20

_ARCHIVE_NAME = re.compile(r"\.(zip|tar|tgz|tar\.(gz|bz2|xz))$", re.IGNORECASE)
_MEMBER_PATH = re.compile(r"/vsi(?:zip|tar)/\{(?P<archive>.+)\}/(?P<name>.+)")
_COMPRESSION_SIGNATURES = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ")
# A ZIP member's own header ends with the lengths of the two fields that follow it.
_ZIP_HEADER = struct.Struct("<26xHH")
_ZIP_ENCRYPTED_BIT = 1
_opening = threading.RLock()


class Member(NamedTuple):
    """A file in an archive. `name` is its path in there, with forward slashes."""

    archive: str
    name: str

    @property
    def path(self) -> str:
        kind = "zip" if _is_zip(self.archive) else "tar"
        return f"/vsi{kind}/{{{self.archive}}}/{self.name}"


class MemberEntry(NamedTuple):
    """What an archive's index says of a member. `stored` means not compressed."""

    size: int
    stored: bool
    record: zipfile.ZipInfo | tarfile.TarInfo


def is_archive(path: str) -> bool:
    """Return whether the name is that of a ZIP or tar archive."""
    return _ARCHIVE_NAME.search(readable_path(path)) is not None


def as_member(path: str) -> Member | None:
    """Return the member that a path names, if it names one."""
    match = _MEMBER_PATH.fullmatch(path)
    return Member(match["archive"], match["name"]) if match else None


def outer_file(path: str) -> str:
    """Return the file on disk or on a server that holds a member. Any other path is its own."""
    member = as_member(path)
    return outer_file(member.archive) if member else path


def readable_path(path: str) -> str:
    """Return a path without credentials, and a member's as if its archive were a folder."""
    member = as_member(path)
    return f"{readable_path(member.archive)}/{member.name}" if member else redact(path)


def open_archive(path: str) -> "Archive":
    """Return an archive with its index read. The process keeps the last few."""
    version = _version(outer_file(path))
    with _opening:
        return _cached_archive(path, version)


@lru_cache(maxsize=_KEPT_ARCHIVES)
def _cached_archive(path: str, version: str) -> "Archive":
    return Archive(path)


def _version(path: str) -> str:
    """Return text that changes when the file does."""
    if is_url(path):
        details = details_of(path)
        return repr([details.get(key) for key in ("size", "ETag", "etag", "Last-Modified")])
    status = os.stat(path)
    return f"{status.st_size} {status.st_mtime_ns}"


def open_seekable(path: str) -> IO[bytes]:
    """Open a local file, a remote one or a member, for reads that are scattered over it."""
    if member := as_member(path):
        return open_archive(member.archive).open(member.name)
    return cast(IO[bytes], RangeFile(path)) if is_url(path) else open(path, "rb")


class Archive:
    """An archive's index, and the members unpacked so far, which last as long as this object."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.name = posixpath.basename(readable_path(path).replace(os.sep, "/"))
        self.entries = self._read_index()
        self._scratch: str | None = None
        self._unpacking = threading.Lock()

    def open(self, name: str) -> IO[bytes]:
        """Open a member, in place if it can be."""
        if name not in self.entries:
            raise FileNotFoundError(f"{self.name} holds no {name}")
        size, stored, record = self.entries[name]
        if not stored:
            return open(self.unpack(name), "rb")
        file = open_seekable(self.path)
        if isinstance(record, tarfile.TarInfo):
            start = record.offset_data
        else:
            file.seek(record.header_offset)
            name_length, extra_length = _ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))
            start = file.tell() + name_length + extra_length
        return cast(IO[bytes], _FilePart(file, start, size))

    def unpack(self, name: str) -> str:
        """Return the path of a local copy of a member. Members of one folder stay together."""
        folder, file_name = posixpath.split(name)
        # No folder's name in the archive reaches the disk, so none can lead out of the scratch.
        folder_on_disk = hashlib.sha256(folder.encode(errors="replace")).hexdigest()[:16]
        with self._unpacking:
            if self._scratch is None:
                self._scratch = tempfile.mkdtemp(prefix="hsiscale-archive-")
                weakref.finalize(self, shutil.rmtree, self._scratch, ignore_errors=True)
            target = os.path.join(self._scratch, folder_on_disk, file_name)
            if not os.path.exists(target):
                self._copy_out(self.entries[name], target, self._scratch)
        return target

    def _copy_out(self, entry: MemberEntry, target: str, scratch: str) -> None:
        if entry.size > shutil.disk_usage(scratch).free:
            raise InterruptionError(
                f"Unpacking {self.name} needs {entry.size:,} bytes in {tempfile.gettempdir()}, "
                "which has too little room. Set TMPDIR to a larger disk."
            )
        unfinished = os.path.join(scratch, "unfinished")
        with open_seekable(self.path) as file, open(unfinished, "wb") as copy:
            if isinstance(entry.record, zipfile.ZipInfo):  # Both stop at the size in the index.
                with zipfile.ZipFile(file) as zipped, zipped.open(entry.record) as source:
                    shutil.copyfileobj(source, copy, _COPY_BYTES)
            else:
                with tarfile.open(fileobj=file) as tar:
                    source = cast(IO[bytes], tar.extractfile(entry.record))
                    shutil.copyfileobj(source, copy, _COPY_BYTES)
        os.makedirs(os.path.dirname(target), exist_ok=True)
        os.replace(unfinished, target)

    def _read_index(self) -> dict[str, MemberEntry]:
        """Return the plain files by name, and refuse an archive that is past the limits."""
        entries = {}
        unpacked_bytes = 0
        with open_seekable(self.path) as file:
            allowed_bytes = max(file.seek(0, os.SEEK_END) * MOST_GROWTH, _ALWAYS_ALLOWED_BYTES)
            file.seek(0)
            index = self._zip_index(file) if _is_zip(self.path) else _tar_index(file)
            for count, (name, entry) in enumerate(index, 1):
                unpacked_bytes += 0 if entry.stored else entry.size
                if count > MOST_MEMBERS:
                    raise self._past_limit(f"{MOST_MEMBERS:,} files")
                if unpacked_bytes > MOST_UNPACKED_BYTES:
                    raise self._past_limit(f"{MOST_UNPACKED_BYTES >> 30} GiB")
                if unpacked_bytes > allowed_bytes:
                    raise self._past_limit(f"{MOST_GROWTH} times its own size")
                if plain_name := _plain_name(name):
                    entries[plain_name] = entry
        return entries

    def _zip_index(self, file: IO[bytes]) -> Iterator[tuple[str, MemberEntry]]:
        with zipfile.ZipFile(file) as zipped:
            for record in zipped.infolist():
                if record.flag_bits & _ZIP_ENCRYPTED_BIT:
                    raise SceneError(f"{self.name} needs a password. Unpack it first.")
                stored = record.compress_type == zipfile.ZIP_STORED
                yield record.filename, MemberEntry(record.file_size, stored, record)

    def _past_limit(self, limit: str) -> SceneError:
        return SceneError(
            f"{self.name} unpacks to more than the limit of {limit}. "
            "If you trust it, unpack it yourself and give the scene inside."
        )


def _is_zip(path: str) -> bool:
    return readable_path(path).lower().endswith(".zip")


def _tar_index(file: IO[bytes]) -> Iterator[tuple[str, MemberEntry]]:
    """Yield every record. Links, folders and devices get no name, so they are only counted."""
    start = file.read(max(map(len, _COMPRESSION_SIGNATURES)))
    compressed = start.startswith(_COMPRESSION_SIGNATURES)
    file.seek(0)
    with tarfile.open(fileobj=file) as tar:
        for record in tar:
            stored = not compressed and not record.issparse()
            yield record.name if record.isreg() else "", MemberEntry(record.size, stored, record)
        # Only at the end of a compressed stream is its checksum compared.
        if compressed and tar.fileobj:
            tar.fileobj.read(_COPY_BYTES)


def _plain_name(name: str) -> str | None:
    """Return a member's name in one spelling, or None for a folder or a name that leads outside."""
    name = name.replace("\\", "/")
    if not name or name.endswith("/"):
        return None
    parts = [part for part in name.split("/") if part not in ("", ".")]
    if ".." in parts or any(os.path.splitdrive(part)[0] for part in parts):
        return None
    return "/".join(parts)


class _FilePart(SeekableFile):
    """Some consecutive bytes of a file, as a file of their own."""

    def __init__(self, file: IO[bytes], start: int, size: int) -> None:
        super().__init__(size)
        self.file = file
        self.start = start

    def read_range(self, start: int, end: int) -> bytes:
        self.file.seek(self.start + start)
        content = self.file.read(end - start)
        if len(content) != end - start:
            raise OSError("the archive is truncated")
        return content

    def close(self) -> None:
        self.file.close()
        super().close()
