"""Telling whether files have changed, without reading them."""

import hashlib
import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from hsiscale.errors import ChangedFileError, HsiscaleError, SettingsError
from hsiscale.storage.archives import outer_file, readable_path
from hsiscale.storage.paths import display_path, suffix
from hsiscale.storage.remote import filesystem, is_url

_WAITS = (0.2, 0.5)  # Seconds after each failure to ask a server.
_VERSION_KEYS = ("size", "ETag", "etag", "Last-Modified")
_ZARR_ROOT_METADATA = (".zmetadata", "zarr.json")
_KEPT_BY_A_GIS = (".aux.xml", ".ovr")  # It writes these while it merely shows a file.


class Version(NamedTuple):
    """A file as it was when it was opened.

    Attributes:
        stamps: Sizes and times of change, or what a server says. Empty if nothing is known.
        identity: A local file's inode and the time at which that changed. Both differ if another
            file took its place, even with the same stamps. Either alone can differ by itself.
    """

    path: str
    stamps: Sequence[object]
    identity: tuple[int, int] | None

    @classmethod
    def of(cls, path: str) -> "Version":
        status = os.stat(path) if os.path.isfile(path) else None
        return cls(path, _stamps(path), status and (status.st_ino, status.st_ctime_ns))

    def has_changed(self) -> bool:
        now = Version.of(self.path)
        if self.identity and now.identity:
            pairs = zip(self.identity, now.identity, strict=True)
            if all(before != after for before, after in pairs):
                return True
        return bool(self.stamps and now.stamps) and self.stamps != now.stamps


def versions_of(paths: Iterable[str]) -> tuple[Version, ...]:
    files = dict.fromkeys(outer_file(path) for path in paths if not path.endswith(_KEPT_BY_A_GIS))
    return tuple(map(Version.of, files))


def require_unchanged(versions: Iterable[Version]) -> None:
    for version in versions:
        if version.has_changed():
            raise ChangedFileError(
                f"{display_path(version.path)} has changed since it was opened. Wait until nothing "
                "writes to it, and start again."
            )


@contextmanager
def unchanged(versions: Iterable[Version]) -> Iterator[None]:
    """Fail a block that reads these files if one has changed, which explains any other failure."""
    try:
        yield
    except HsiscaleError:
        require_unchanged(versions)
        raise
    require_unchanged(versions)


def fingerprint_files(*paths: str) -> str:
    """Return a digest that changes when one of the files does, without reading them."""
    digest = hashlib.sha256()
    for path in paths:
        digest.update(readable_path(path).encode(errors="replace"))
        digest.update(repr(_stamps(outer_file(path))).encode())
    return digest.hexdigest()


def _stamps(path: str) -> Sequence[object]:
    """Return the size and time of change of a file, or of each file in a folder."""
    if is_url(path):
        return _remote_stamps(path)
    in_folder = [os.path.join(root, name) for root, _, names in os.walk(path) for name in names]
    files = sorted(in_folder) or [path]
    statuses = [os.stat(file) for file in files if os.path.exists(file)]
    return [(status.st_size, status.st_mtime_ns) for status in statuses]


def _remote_stamps(url: str) -> list[list[str]]:
    """Return what the server says of the version of a file, or of each file in a store.

    The list is empty if the server cannot be asked. That is no error, since GDAL also reads with
    credentials and from servers that fsspec does not know.
    """
    for wait in _WAITS:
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
