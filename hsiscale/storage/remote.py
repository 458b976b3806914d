"""Files on servers and in buckets: their file systems, and reading parts of them."""

import gc
import io
import re
import string
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import IO, TYPE_CHECKING, cast
from urllib.parse import quote

from hsiscale.errors import SettingsError
from hsiscale.storage.logins import storage_options

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer
    from fsspec import AbstractFileSystem

_EXTRAS = {"gs": "gcs", "gcs": "gcs", "az": "azure", "abfs": "azure"}  # By the URL's scheme.
_READ_AHEAD_SHARE = 0.5
_MOST_READ_AHEAD_BYTES = 16 << 20
_PAGE_BYTES = 8 << 10
_MOST_PAGES = 4096


@dataclass
class _Answers:
    """What servers have said of their files, and the pages fetched, by URL and page number."""

    details: dict[str, Mapping[str, object]] = field(default_factory=dict)
    pages: dict[tuple[str, int], bytes] = field(default_factory=dict)


_answers: ContextVar[_Answers | None] = ContextVar("answers", default=None)


@contextmanager
def caching_metadata() -> Iterator[None]:
    """Serve small reads from pages that are fetched once, while a file is being opened.

    Several formats look at the file in turn, each with hundreds of reads of a few bytes. Nothing
    is kept afterwards, so a file that changes is seen anew.
    """
    token = _answers.set(_Answers())
    try:
        yield
    finally:
        _answers.reset(token)


def is_url(path: str) -> bool:
    return re.match(r"[a-z][a-z0-9+]+://", path) is not None


def escaped(path: str) -> str:
    """Escape only what a web address cannot hold, such as spaces, so that a signature holds."""
    if not path.startswith(("http://", "https://")):
        return path
    scheme, _, address = path.partition("://")
    server, slash, rest = address.partition("/")
    rest = re.sub(r"%(?![0-9A-Fa-f]{2})", "%25", rest)
    return f"{scheme}://{server}{slash}{quote(rest, safe=string.punctuation)}"


def filesystem(url: str, writing: bool = False) -> tuple["AbstractFileSystem", str]:
    """Return the file system that serves a URL, logged in as GDAL would be, and the path in it."""
    import fsspec

    try:
        return fsspec.url_to_fs(escaped(url), **storage_options(url, writing))
    except ImportError as error:
        scheme, _, _ = url.partition("://")
        extra = _EXTRAS.get(scheme, "remote")
        raise SettingsError(f"{url} needs the extra hsiscale[{extra}]. Install it.") from error
    except ValueError as error:
        raise SettingsError(f"{url} is no URL that hsiscale knows ({error}).") from error


def details_of(url: str) -> Mapping[str, object]:
    """Return what the server says of a file, such as its `size`."""
    answers = _answers.get() or _Answers()
    if url not in answers.details:
        system, inner = filesystem(url)
        answers.details[url] = system.info(inner)
    return answers.details[url]


class SeekableFile(io.RawIOBase):
    """A file of known size that is only read. A subclass implements `read_range`."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.position = 0

    def read_range(self, start: int, end: int) -> bytes:
        """Return these bytes, which lie inside the file."""
        raise NotImplementedError

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        base = {io.SEEK_SET: 0, io.SEEK_CUR: self.position, io.SEEK_END: self.size}[whence]
        if base + offset < 0:
            raise OSError("the file is too short")
        self.position = base + offset
        return self.position

    def readall(self) -> bytes:
        return self.read(max(self.size - self.position, 0))

    def readinto(self, buffer: "WriteableBuffer") -> int:
        target = memoryview(buffer).cast("B")
        end = min(self.position + len(target), self.size)
        content = self.read_range(self.position, end) if end > self.position else b""
        target[: len(content)] = content
        self.position += len(content)
        return len(content)


class RangeFile(SeekableFile):
    """A remote file that fetches little more than is read.

    fsspec's own files read megabytes ahead after every seek, and HDF5 seeks to each chunk. This
    one reads ahead only while reads follow one another, by half of what they have used so far.
    """

    def __init__(self, url: str, size: int) -> None:
        super().__init__(size)
        self.url = url
        self.system, self.path = filesystem(url)
        self.ahead = memoryview(b"")  # The bytes that follow the last read.
        self.run = range(0)  # The positions that consecutive reads have covered.

    def read_range(self, start: int, end: int) -> bytes:
        answers = _answers.get()
        if answers and end - start <= _PAGE_BYTES and len(answers.pages) < _MOST_PAGES:
            return self._read_from_pages(start, end, answers)
        return self._read_ahead(start, end)

    def _read_from_pages(self, start: int, end: int, answers: _Answers) -> bytes:
        first_page, skipped = divmod(start, _PAGE_BYTES)
        content = b""
        for page in range(first_page, (end - 1) // _PAGE_BYTES + 1):
            if (self.url, page) not in answers.pages:
                page_end = min((page + 1) * _PAGE_BYTES, self.size)
                answers.pages[self.url, page] = self._fetch(page * _PAGE_BYTES, page_end)
            content += answers.pages[self.url, page]
        return content[skipped : skipped + end - start]

    def _read_ahead(self, start: int, end: int) -> bytes:
        if start != self.run.stop:
            self.run = range(start, start)
            self.ahead = memoryview(b"")
        length = end - start
        if len(self.ahead) < length:
            extra = min(int(len(self.run) * _READ_AHEAD_SHARE), _MOST_READ_AHEAD_BYTES)
            fetched = self._fetch(start + len(self.ahead), min(end + extra, self.size))
            self.ahead = memoryview(bytes(self.ahead) + fetched)
        content = bytes(self.ahead[:length])
        self.ahead = self.ahead[length:]
        self.run = range(self.run.start, end)
        return content

    def _fetch(self, start: int, end: int) -> bytes:
        content = self.system.cat_file(self.path, start=start, end=end)
        if len(content) != end - start:
            raise OSError("the server did not send the range that was asked for")
        return content


def open_ranges(url: str) -> IO[bytes]:
    """Open a remote file for reads that are scattered over it."""
    size = details_of(url).get("size")
    if not isinstance(size, int):
        raise OSError("the server does not give the file's size")
    return cast(IO[bytes], RangeFile(url, size))


class _Pauses:
    """Counts the threads that have paused the garbage collector."""

    lock = threading.Lock()
    count = 0
    was_enabled = True


@contextmanager
def collector_paused() -> Iterator[None]:
    """Keep garbage from being collected in fsspec's thread, while h5py reads a remote file.

    h5py holds its one lock as it waits for that thread. Were the thread to collect an object of
    h5py's, it would wait for the lock in turn, for ever.
    """
    with _Pauses.lock:
        if not _Pauses.count:
            _Pauses.was_enabled = gc.isenabled()
            gc.disable()
        _Pauses.count += 1
    try:
        yield
    finally:
        gc.collect(generation=1)  # The pauses of several threads may overlap for a whole job.
        with _Pauses.lock:
            _Pauses.count -= 1
            if not _Pauses.count and _Pauses.was_enabled:
                gc.enable()
