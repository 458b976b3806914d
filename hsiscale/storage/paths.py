"""Local paths, URLs and the members of archives alike."""

import fnmatch
import glob
import os
import posixpath
import re
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import IO, TypeVar

from hsiscale.errors import HsiscaleError, InterruptionError, SceneError, SettingsError, no_ranges
from hsiscale.storage.archives import (
    Member,
    as_member,
    is_archive,
    open_archive,
    open_seekable,
    outer_file,
    readable_path,
)
from hsiscale.storage.remote import filesystem, is_url

PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]
Result = TypeVar("Result")

_WAITS = (0.2, 0.5, 1.0, 2.0, 4.0)  # Seconds after each failure in turn.
_LOCAL_RETRIES = 1
_LASTING_FAILURE = (
    r"response code: 40[0-4]|does not exist"  # As GDAL puts it.
    r"|^40[0-4], message="  # As aiohttp does.
    r"|Forbidden|Access Denied|Unable to locate credentials"  # As botocore does.
)
# The statuses by which a web server says that it has no such file for us, now or later.
_REFUSALS = set(range(400, 500)) - {408, 425, 429}
_GDAL_NO_RANGES = "Range downloading not supported"
_ZARR_MARKERS = (".zgroup", ".zarray", "zarr.json")  # A folder with one of these is a store.
_START_BYTES = 2048
_PREAMBLE = rb"(?is)(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)?"
_BY_START = {
    rb"\Z": "empty. Copy or download it again.",
    rb"version https://git-lfs": "a Git LFS pointer. Run `git lfs pull` in its repository.",
    _PREAMBLE + rb"<(!doctype html|html|head|body|error)": (
        "a web page, most likely a login or error page in place of the download. "
        "Log in, or put the login in ~/.netrc, and fetch it again."
    ),
}


class UnreadableError(SceneError):
    """A format's library failed on a local file, which may be damaged or of another kind."""


def is_local(path: str) -> bool:
    """False for URLs and for GDAL's own names, such as /vsizip/... and NETCDF:file:variable."""
    has_driver_prefix = re.match(r"[A-Z]\w+:[^\\]", path) is not None
    is_gdal_name = path.startswith("/vsi") or has_driver_prefix
    return os.path.exists(path) or not (is_url(path) or is_gdal_name)


def is_zarr(path: str) -> bool:
    """Whether the path is a local Zarr store, whatever its name."""
    return any(os.path.exists(os.path.join(path, marker)) for marker in _ZARR_MARKERS)


def absolute(path: PathLike) -> str:
    """Return a path that means the same on a worker, whose working folder is its own."""
    text = os.fspath(path)
    if is_local(text):
        return os.path.abspath(os.path.expanduser(text))
    return text if "?" in text else text.rstrip("/")  # A signature may end in a slash.


def expand(paths: Paths) -> list[str]:
    """Return absolute paths, with patterns replaced by their matches in sorted order."""
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    found = []
    for path in map(absolute, paths):
        is_pattern = re.search(r"[*?[]", path) and is_local(path) and not os.path.exists(path)
        matches = sorted(glob.glob(path) or _matching_members(path)) if is_pattern else []
        if re.match(r"(s3|gs|az)://[^?]*\*", path):
            matches = with_retries(path, partial(_matching_objects, path))
        found += matches or [path]  # Whoever opens a pattern with no match will name it.
    if not found:
        raise SettingsError("No file was given.")
    return found


def only_file(given: Paths) -> str:
    """Return the absolute path of a file, or of a pattern's only match."""
    first, *others = expand(given)
    if others:
        raise SettingsError(f"{len(others) + 1} files were given or matched. Give just one here.")
    return first


def _matching_objects(pattern: str) -> list[str]:
    system, _ = filesystem(pattern)
    scheme, _, inner = pattern.partition("://")
    system.invalidate_cache()
    return sorted(f"{scheme}://{name}" for name in system.glob(inner))


def _matching_members(pattern: str) -> list[str]:
    """Return the matches of a pattern such as `scene.tar/*_B?.TIF`."""
    member = member_at(pattern)
    if member is None:
        return []
    archive = with_retries(member.archive, lambda: open_archive(member.archive))
    return [f"{member.archive}/{name}" for name in fnmatch.filter(archive.entries, member.name)]


def member_at(path: str) -> Member | None:
    """Return the member that a path names by taking its archive for a folder: `a.zip/b.tif`."""
    if not is_url(path) and (not is_local(path) or os.path.exists(path)):
        return None
    for separator in re.finditer(r"[/\\]", path):
        archive = path[: separator.start()]
        is_host = re.fullmatch(r"\w+://[^/]*", archive)  # A host's name can end in .zip.
        if is_archive(archive) and not is_host and size_of(archive):
            return Member(archive, path[separator.end() :].replace("\\", "/"))
    return None


def beside(path: str, name: str) -> str:
    """Return the path of another file in the same folder. A URL keeps its query."""
    if member := as_member(path):
        return Member(member.archive, posixpath.join(posixpath.dirname(member.name), name)).path
    if is_local(path):
        return os.path.join(os.path.dirname(path), name)
    address, mark, query = path.partition("?")
    return posixpath.join(posixpath.dirname(address), name) + mark + query


def names_beside(path: str) -> list[str] | None:
    """Return the names of the files in the same folder, or None on a server, which may not tell."""
    if member := as_member(path):
        folder = posixpath.dirname(member.name)
        names = open_archive(member.archive).entries
        return [posixpath.basename(name) for name in names if posixpath.dirname(name) == folder]
    return sorted(os.listdir(os.path.dirname(path) or os.curdir)) if is_local(path) else None


def find_beside(path: str, names: Iterable[str]) -> str | None:
    """Return the path of the first of these files that lies in the same folder."""
    candidates = (beside(path, name) for name in names)
    return next((file for file in candidates if size_of(file) is not None), None)


def file_name(path: str) -> str:
    """Return the last part of a path or URL, without the query."""
    return re.split(r"[/\\]", readable_path(path))[-1]


def stem_of(path: str) -> str:
    return os.path.splitext(file_name(path))[0]


def suffix(path: str) -> str:
    """Return the ending of the file's name in lower case, such as `.tif`."""
    return os.path.splitext(file_name(path))[1].lower()


def display_path(path: str) -> str:
    """Return the path as a message gives it: short, and with no credentials."""
    return readable_path(path).removeprefix(os.getcwd() + os.sep)


def open_binary(path: str, streamed: bool = False) -> IO[bytes]:
    """Open a file that will be read from its start. `open_seekable` suits scattered reads.

    With `streamed`, a web server is asked for no ranges, and the file cannot seek.
    """
    if not is_url(path):
        return open_seekable(path)
    system, inner = filesystem(path)
    return system.open(inner, "rb", block_size=0 if streamed and path.startswith("http") else None)


def size_of(path: str) -> int | None:
    """Return the file's size in bytes, or None if there is no such file."""
    if member := as_member(path):
        entry = open_archive(member.archive).entries.get(member.name)
        return entry.size if entry else None
    if not is_url(path):
        return os.path.getsize(path) if os.path.isfile(path) else None
    return with_retries(path, lambda: _remote_size(path))


def _remote_size(url: str) -> int | None:
    system, inner = filesystem(url)
    try:
        return system.size(inner)
    except (FileNotFoundError, PermissionError) as error:  # A bucket may deny that it is missing.
        # fsspec calls a web server's file missing whatever went wrong.
        cause = error.__cause__
        if url.startswith("http") and cause and getattr(cause, "status", None) not in _REFUSALS:
            raise
        return None


def with_retries(
    path: str, read: Callable[[], Result], reset: Callable[[], None] = lambda: None
) -> Result:
    """Return read(), trying again after a failure that may pass. A failure never becomes data.

    `reset` is called after each failure, and `path` is the file that `read` reads.
    """
    local = is_local(outer_file(path))
    waits = list(_WAITS[:_LOCAL_RETRIES] if local else _WAITS)
    while True:
        try:
            return read()
        except (HsiscaleError, MemoryError):
            raise
        except Exception as error:  # Each format's library fails in its own way.
            reset()
            reason = _short_reason(error, path)
            if _GDAL_NO_RANGES in reason:
                raise SceneError(no_ranges(file_name(path))) from None
            if waits and not re.search(_LASTING_FAILURE, reason):
                time.sleep(waits.pop(0))
            elif local:
                raise UnreadableError(
                    f"Cannot read {display_path(path)}: {reason}. "
                    "Check that it is a raster. If it is truncated, copy it again."
                ) from error
            else:
                # The cause is left out because it can quote a signed URL.
                raise InterruptionError(
                    f"Cannot read {display_path(path)}: {reason}. "
                    "Check the URL, the credentials and the network."
                ) from None


def _short_reason(error: Exception, path: str) -> str:
    """Return the cause of a failure on one line, with the file's name in place of its path."""
    cause = error.__cause__ or error
    text = str(getattr(cause, "strerror", None) or cause)
    one_line = " ".join(text.split()).rstrip(".")
    return one_line.replace(path, file_name(path))


def failed_download(path: str) -> str | None:
    """Return the cause and the remedy, if that is what the file is."""
    # The failure that is being explained says more than one here would.
    with suppress(Exception), open_binary(path, streamed=True) as file:
        start = file.read(_START_BYTES)
        for pattern, finding in _BY_START.items():
            if re.match(pattern, start):
                return f"{display_path(path)} is {finding}"
    return None
