"""Local paths and URLs alike."""

import glob
import hashlib
import os
import re
import time
from collections.abc import Callable, Iterable, Mapping
from typing import IO, TYPE_CHECKING, TypeVar

from hsiscale.errors import HsiscaleError, InterruptionError, SceneError, SettingsError, redact

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]
Result = TypeVar("Result")

_WAITS = (0.2, 0.5, 1.0, 2.0, 4.0)  # Seconds after each failure in turn.
_LOCAL_RETRIES = 1
_VERSION_ATTEMPTS = 2
_LASTING_FAILURE = r"response code: 40[0-4]|does not exist"
_VERSION_KEYS = ("size", "ETag", "etag", "Last-Modified")
_ZARR_MARKERS = (".zgroup", ".zarray", "zarr.json")  # A folder with one of these is a store.
_ZARR_ROOT_METADATA = (".zmetadata", "zarr.json")


def is_url(path: str) -> bool:
    return re.match(r"[a-z][a-z0-9+]+://", path) is not None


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
    return os.path.abspath(os.path.expanduser(text)) if is_local(text) else text.rstrip("/")


def expand(paths: Paths) -> list[str]:
    """Return absolute paths, with patterns replaced by their matches in sorted order."""
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    found = []
    for path in map(absolute, paths):
        matches = sorted(glob.glob(path)) if _is_pattern(path) else []
        found += matches or [path]  # Whoever opens a pattern with no match will name it.
    if not found:
        raise SettingsError("No file was given.")
    return found


def _is_pattern(path: str) -> bool:
    has_wildcard = re.search(r"[*?[]", path) is not None
    return has_wildcard and is_local(path) and not os.path.exists(path)


def file_name(path: str) -> str:
    """Return the last part of a path or URL, without the query."""
    return re.split(r"[/\\]", redact(path))[-1]


def stem_of(path: str) -> str:
    return os.path.splitext(file_name(path))[0]


def suffix(path: str) -> str:
    """Return the ending of the file's name in lower case, such as `.tif`."""
    return os.path.splitext(file_name(path))[1].lower()


def display_path(path: str) -> str:
    """Return the path as a message gives it: short, and with no credentials."""
    here = os.getcwd() + os.sep
    return redact(path.removeprefix(here))


def filesystem(url: str) -> tuple["AbstractFileSystem", str]:
    """Return the file system that serves a URL, and the path inside it."""
    import fsspec

    try:
        return fsspec.url_to_fs(url)
    except ImportError as error:
        raise SettingsError(f"{url} needs the extra hsiscale[remote]. Install it.") from error
    except ValueError as error:
        raise SettingsError(f"{url} is no URL that hsiscale knows ({error}).") from error


def open_binary(path: str) -> IO[bytes]:
    if not is_url(path):
        return open(path, "rb")
    system, inner = filesystem(path)
    return system.open(inner, "rb")


def size_of(path: str) -> int | None:
    """Return the file's size in bytes, or None if there is no such file."""
    if not is_url(path):
        return os.path.getsize(path) if os.path.isfile(path) else None
    system, inner = filesystem(path)
    try:
        return system.size(inner)
    except FileNotFoundError:
        return None


def fingerprint_files(*paths: str) -> str:
    """Return a digest that changes when one of the files does, without reading them."""
    digest = hashlib.sha256()
    for path in paths:
        digest.update(redact(path).encode(errors="replace"))
        if is_url(path):
            digest.update(repr(_remote_versions(path)).encode())
        else:
            for version in _local_versions(path):
                digest.update(repr(version).encode())
    return digest.hexdigest()


def _local_versions(path: str) -> list[tuple[int, int]]:
    """Return the size and time of change of a file, or of each file in a folder."""
    in_folder = [os.path.join(root, name) for root, _, names in os.walk(path) for name in names]
    files = sorted(in_folder) or [path]
    statuses = [os.stat(file) for file in files if os.path.exists(file)]
    return [(status.st_size, status.st_mtime_ns) for status in statuses]


def _remote_versions(url: str) -> list[list[str]]:
    """Return what the server says of the version of a file, or of each file in a store.

    The list is empty if the server cannot be asked. That is no error, since GDAL also reads with
    credentials and from servers that fsspec does not know.
    """
    for wait in _WAITS[:_VERSION_ATTEMPTS]:
        try:
            return [[str(entry.get(key)) for key in _VERSION_KEYS] for entry in _listing(url)]
        except (SettingsError, PermissionError):
            break
        except Exception:  # Each store's library fails in its own way.
            time.sleep(wait)
    return []


def _listing(url: str) -> list[Mapping[str, object]]:
    """Return the server's details of a file, or of each file in a store."""
    system, inner = filesystem(url)
    system.invalidate_cache()
    if suffix(url) != ".zarr":
        return [system.info(inner)]
    if url.startswith("http"):  # HTTP cannot list a store, so its metadata must speak for it.
        files = [f"{inner}/{name}" for name in _ZARR_ROOT_METADATA]
        return [system.info(file) for file in files if system.exists(file)]
    details = system.find(inner, detail=True)
    return [details[file] for file in sorted(details)]


def with_retries(
    path: str, read: Callable[[], Result], reset: Callable[[], None] = lambda: None
) -> Result:
    """Return read(), trying again after a failure that may pass. A failure never becomes data.

    `reset` is called after each failure, and `path` is the file that `read` reads.
    """
    waits = list(_WAITS[:_LOCAL_RETRIES] if is_local(path) else _WAITS)
    while True:
        try:
            return read()
        except (HsiscaleError, MemoryError):
            raise
        except Exception as error:  # Each format's library fails in its own way.
            reset()
            reason = _short_reason(error, path)
            if waits and not re.search(_LASTING_FAILURE, reason):
                time.sleep(waits.pop(0))
            elif is_local(path):
                raise SceneError(
                    f"Cannot read {display_path(path)}: {reason}. "
                    "Check that it is whole, and a raster."
                ) from error
            else:
                # The cause is left out because it can quote a signed URL.
                raise InterruptionError(
                    f"Cannot read {path}: {reason}. Check the URL, the credentials and the network."
                ) from None


def _short_reason(error: Exception, path: str) -> str:
    """Return the cause of a failure on one line, with the file's name in place of its path."""
    cause = error.__cause__ or error
    text = str(getattr(cause, "strerror", None) or cause)
    one_line = " ".join(text.split()).rstrip(".")
    return one_line.replace(path, file_name(path))
