"""Local paths and URLs alike."""

import glob
import hashlib
import os
import re
import time
from collections.abc import Callable, Iterable
from typing import IO, Any, TypeVar

from hsiscale.errors import HsiscaleError, InterruptionError, SceneError, SettingsError, redact

PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]
T = TypeVar("T")
_WAITS = (0.2, 0.5, 1.0, 2.0, 4.0)
_VERSION_KEYS = ("size", "ETag", "etag", "Last-Modified")
_ZARR_MARKS = (".zgroup", ".zarray", "zarr.json")
_ZARR_FILES = (".zmetadata", "zarr.json")


def is_url(path: str) -> bool:
    return re.match(r"[a-z][a-z0-9+]+://", path) is not None


def is_local(path: str) -> bool:
    """False for URLs and for GDAL's own names, such as /vsizip/... and NETCDF:file:variable."""
    special = is_url(path) or path.startswith("/vsi") or re.match(r"[A-Z]\w+:[^\\]", path)
    return os.path.exists(path) or not special


def is_zarr(path: str) -> bool:
    return any(os.path.exists(os.path.join(path, mark)) for mark in _ZARR_MARKS)


def absolute(path: PathLike) -> str:
    """Workers have working folders of their own, so paths are fixed where they were typed."""
    text = os.fspath(path)
    return os.path.abspath(os.path.expanduser(text)) if is_local(text) else text.rstrip("/")


def expand(paths: Paths) -> list[str]:
    """Absolute paths, with patterns replaced by their matches in sorted order."""
    found = []
    for path in map(absolute, [paths] if isinstance(paths, str | os.PathLike) else paths):
        pattern = is_local(path) and not os.path.exists(path) and re.search(r"[*?[]", path)
        found += (sorted(glob.glob(path)) if pattern else []) or [path]
    if not found:
        raise SettingsError("No file was given.")
    return found


def file_name(path: str) -> str:
    return re.split(r"[/\\]", redact(path))[-1]


def stem_of(path: str) -> str:
    return os.path.splitext(file_name(path))[0]


def suffix(path: str) -> str:
    return os.path.splitext(file_name(path))[1].lower()


def display_path(path: str) -> str:
    """The path as a message gives it: short, and with no credentials."""
    here = os.getcwd() + os.sep
    return redact(path.removeprefix(here))


def filesystem(url: str) -> tuple[Any, str]:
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
    """None if there is no such file."""
    if not is_url(path):
        return os.path.getsize(path) if os.path.isfile(path) else None
    system, inner = filesystem(path)
    try:
        return system.size(inner)
    except FileNotFoundError:
        return None


def fingerprint_files(*paths: str) -> str:
    """A digest that changes when one of the files does."""
    digest = hashlib.sha256()
    for path in paths:
        digest.update(redact(path).encode(errors="replace"))
        if is_url(path):
            digest.update(repr(_versions(path)).encode())
            continue
        inside = (os.path.join(root, name) for root, _, names in os.walk(path) for name in names)
        for file in sorted(inside) or [path]:
            if os.path.exists(file):
                status = os.stat(file)
                digest.update(repr((status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


def _versions(url: str) -> list[list[str]]:
    """What the server says of a file, or of each file in a store. Empty if it cannot be asked,
    since GDAL also reads with credentials and from servers that fsspec does not know."""
    for wait in _WAITS[:2]:
        try:
            system, inner = filesystem(url)
            system.invalidate_cache()
            if suffix(url) != ".zarr":
                entries = [system.info(inner)]
            elif url.startswith("http"):  # There is no listing, so the metadata must speak for it.
                files = (f"{inner}/{name}" for name in _ZARR_FILES)
                entries = [system.info(file) for file in files if system.exists(file)]
            else:
                entries = [entry for _, entry in sorted(system.find(inner, detail=True).items())]
            return [[str(entry.get(key)) for key in _VERSION_KEYS] for entry in entries]
        except (SettingsError, PermissionError):
            break
        except Exception:  # Each store's library fails in its own way.
            time.sleep(wait)
    return []


def with_retries(path: str, read: Callable[[], T], reset: Callable[[], None] = lambda: None) -> T:
    """Read, trying again after a failure that may pass. A failure never becomes data."""
    waits = list(_WAITS[:1] if is_local(path) else _WAITS)
    while True:
        try:
            return read()
        except (HsiscaleError, MemoryError):
            raise
        except Exception as error:  # Each format's library fails in its own way.
            reset()
            cause = error.__cause__ or error
            reason = " ".join(str(getattr(cause, "strerror", None) or cause).split()).rstrip(".")
            reason = reason.replace(path, file_name(path))
            if waits and not re.search(r"response code: 40[0-4]|does not exist", reason):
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
