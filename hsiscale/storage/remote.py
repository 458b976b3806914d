"""Files on servers and in buckets: logging in, and reading parts of them.

GDAL reads a TIFF, and fsspec reads HDF5, netCDF, ENVI and Zarr. Users set their logins once, in
GDAL's terms, and every process reads them from its own environment, so none travels with a job.
"""

import gc
import io
import os
import re
import string
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING
from urllib.parse import quote, urlsplit

from hsiscale.errors import SettingsError

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer
    from fsspec import AbstractFileSystem

_EXTRAS = {"gs": "gcs", "gcs": "gcs", "az": "azure", "abfs": "azure"}  # By the URL's scheme.
_READ_AHEAD_SHARE = 0.5
_MOST_READ_AHEAD_BYTES = 16 << 20
_PAGE_BYTES = 8 << 10
_MOST_PAGES = 4096
_FALSE_WORDS = ("NO", "FALSE", "OFF", "0")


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

    def __init__(self, url: str) -> None:
        size = details_of(url).get("size")
        if not isinstance(size, int):
            raise OSError("the server does not give the file's size")
        super().__init__(size)
        self.url = url
        self.system, self.path = filesystem(url)
        self.ahead = memoryview(b"")  # The bytes that follow the last read.
        self.run = range(0)  # The positions that consecutive reads have covered.

    def read_range(self, start: int, end: int) -> bytes:
        answers = _answers.get()
        if answers and end - start <= _PAGE_BYTES and len(answers.pages) < _MOST_PAGES:
            return self._read_from_pages(start, end, answers)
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

    def _read_from_pages(self, start: int, end: int, answers: _Answers) -> bytes:
        first_page, skipped = divmod(start, _PAGE_BYTES)
        content = b""
        for page in range(first_page, (end - 1) // _PAGE_BYTES + 1):
            if (self.url, page) not in answers.pages:
                page_end = min((page + 1) * _PAGE_BYTES, self.size)
                answers.pages[self.url, page] = self._fetch(page * _PAGE_BYTES, page_end)
            content += answers.pages[self.url, page]
        return content[skipped : skipped + end - start]

    def _fetch(self, start: int, end: int) -> bytes:
        content = self.system.cat_file(self.path, start=start, end=end)
        if len(content) != end - start:
            raise OSError("the server did not send the range that was asked for")
        return content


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


def storage_options(url: str, writing: bool = False) -> dict[str, object]:
    """Return the options for the file system that serves a URL.

    Writes are always signed, so that a job can read a public bucket and write to a private one.
    """
    scheme = urlsplit(url).scheme
    if scheme in ("http", "https"):
        from hsiscale.storage.http_client import http_client

        client = http_client(url, not is_on("GDAL_HTTP_UNSAFESSL"), netrc_file())
        return {"get_client": client, "encoded": True}  # `remote.escaped` has seen to that.
    options: dict[str, object] = {}
    if scheme in ("s3", "s3a"):
        options = _s3_options()
        if is_on("AWS_NO_SIGN_REQUEST") and not writing:
            options["anon"] = True
    elif scheme in ("gs", "gcs"):
        options = _from_environment(
            endpoint_url="CPL_GS_ENDPOINT", requester_pays="GS_USER_PROJECT"
        )
        if is_on("GS_NO_SIGN_REQUEST") and not writing:
            options["token"] = "anon"
    elif scheme in ("az", "abfs"):
        options = _from_environment(
            connection_string="AZURE_STORAGE_CONNECTION_STRING",
            account_name="AZURE_STORAGE_ACCOUNT",
            account_key="AZURE_STORAGE_ACCESS_KEY",
            sas_token="AZURE_STORAGE_SAS_TOKEN",
        )
        options["anon"] = is_on("AZURE_NO_SIGN_REQUEST") and not writing
    return options


def netrc_file() -> str | None:
    """Return the file of logins by host. On Windows, libraries disagree about its name."""
    if named := os.environ.get("GDAL_HTTP_NETRC_FILE") or os.environ.get("NETRC"):
        return named
    homes = (os.environ.get("HOME"), os.path.expanduser("~"))
    files = (os.path.join(home, name) for home in homes if home for name in (".netrc", "_netrc"))
    return next(filter(os.path.isfile, files), None)


def is_on(variable: str, default: bool = False) -> bool:
    """Return a switch in the environment as GDAL reads it: on unless it is a word for no."""
    value = os.environ.get(variable)
    return value.upper() not in _FALSE_WORDS if value else default


def _from_environment(**variables: str) -> dict[str, object]:
    """Return each option whose variable is set."""
    return {option: os.environ[name] for option, name in variables.items() if os.environ.get(name)}


def _s3_options() -> dict[str, object]:
    """Return what botocore would not find by itself, as it does keys and AWS_ENDPOINT_URL."""
    options: dict[str, object] = {}
    if os.environ.get("AWS_REQUEST_PAYER", "").lower() == "requester":
        options["requester_pays"] = True
    if endpoint := os.environ.get("AWS_S3_ENDPOINT"):
        scheme = "https" if is_on("AWS_HTTPS", default=True) else "http"
        options["endpoint_url"] = endpoint if "://" in endpoint else f"{scheme}://{endpoint}"
    if os.environ.get("AWS_VIRTUAL_HOSTING"):
        style = "virtual" if is_on("AWS_VIRTUAL_HOSTING") else "path"
        options["config_kwargs"] = {"s3": {"addressing_style": style}}
    client = _from_environment(region_name="AWS_REGION", verify="CURL_CA_BUNDLE")
    if is_on("GDAL_HTTP_UNSAFESSL"):
        client["verify"] = False
    if client:
        options["client_kwargs"] = client
    return options
