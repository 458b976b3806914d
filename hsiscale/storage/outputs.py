"""Outputs appear whole or not at all. Each is made in a workspace beside it, and then renamed."""

import errno
import hashlib
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from hsiscale.errors import ChangedFileError, HsiscaleError, InterruptionError, OutputError
from hsiscale.storage import handles
from hsiscale.storage.paths import (
    display_path,
    file_name,
    filesystem,
    is_url,
)

if TYPE_CHECKING:
    from filelock import BaseFileLock

RASTER_SUFFIXES = (".tif", ".tiff", ".zarr")
GDAL_SIDECARS = (".aux.xml", ".ovr", ".msk")  # Added to a GeoTIFF's whole name.
_ZARR_METADATA = (".zgroup", ".zarray", ".zattrs", ".zmetadata")
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_IN_USE = (errno.EACCES, errno.EPERM, errno.EBUSY, errno.ETXTBSY)
_WAITS = (0.0, 0.1, 0.4, 1.0)  # Seconds after each refusal in turn.
UNFINISHED_SUFFIX = ".partial"
_JOURNAL_SUFFIX = ".resume"
_LOCK_NAME = "lock"


@contextmanager
def writing(target: str) -> Iterator[None]:
    """Turn a failure to write into an error for users."""
    try:
        yield
    except OSError as error:
        is_full = error.errno in _DISK_FULL
        reason = "the disk is full" if is_full else (error.strerror or error.__cause__ or error)
        raise InterruptionError(
            f"Cannot write {display_path(target)}: {reason}. Free some disk space, and run again."
        ) from error


@contextmanager
def uploading(target: str) -> Iterator[None]:
    """Do the same for a URL. Each store's library has errors of its own."""
    try:
        yield
    except HsiscaleError:
        raise
    except Exception as error:
        raise InterruptionError(
            f"Cannot write {target}: {error}. Run again with --resume."
        ) from None


def workspace_of(target: str) -> Path:
    """Return the folder for a target's unfinished work: beside it, or for a URL in this folder."""
    if not is_url(target):
        return Path(target + UNFINISHED_SUFFIX)
    digest = hashlib.sha256(target.encode()).hexdigest()[:12]
    here = os.getcwd() if os.access(os.curdir, os.W_OK) else tempfile.gettempdir()
    return Path(here, f"{file_name(target)}.{digest}{UNFINISHED_SUFFIX}")


@contextmanager
def workspace(target: str, resume: bool = False) -> Iterator[Path]:
    """Yield a locked folder for unfinished work, and remove it at the end.

    Its journals stay if the work stops in a way that `--resume` could carry on from.
    """
    folder = workspace_of(target)
    with writing(target):
        folder.mkdir(exist_ok=True)
        lock = _lock(folder, target)
    resumable = True
    try:
        _clear(folder, keep_journals=resume)
        with writing(target):
            yield folder
        resumable = False
    except HsiscaleError as error:
        is_spoilt = isinstance(error, ChangedFileError)
        resumable = (resume and not is_spoilt) or isinstance(error, InterruptionError)
        raise
    finally:
        _clear(folder, keep_journals=resumable)
        if not any(folder.glob(f"*{_JOURNAL_SUFFIX}")):
            # While it is still ours. Windows keeps the lock's file until it is released.
            shutil.rmtree(folder, ignore_errors=True)
        lock.release()
        with suppress(OSError):
            folder.rmdir()


def _lock(folder: Path, target: str) -> "BaseFileLock":
    """Take the folder's lock, or refuse if another run has it."""
    from filelock import FileLock, Timeout

    lock = FileLock(folder / _LOCK_NAME)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise OutputError(f"Another run is writing {display_path(target)}. Wait for it.") from None
    except NotImplementedError:  # Some cluster file systems have no locks.
        pass
    return lock


def _clear(folder: Path, keep_journals: bool) -> None:
    for entry in folder.iterdir():
        is_kept = entry.name == _LOCK_NAME or (keep_journals and entry.suffix == _JOURNAL_SUFFIX)
        if is_kept:
            continue
        if entry.is_dir():
            # A worker may still be writing there, for a job that has stopped.
            shutil.rmtree(entry, ignore_errors=True)
        else:
            entry.unlink()


def publish(source: Path, target: str) -> None:
    """Move a finished file or Zarr store into place, in one step where that is possible."""
    if is_url(target):
        _upload(source, target)
        return
    if source.is_file():
        with open(source, "rb+") as file:
            os.fsync(file.fileno())
    # A rename cannot replace a store, so the old one moves aside.
    old_store = [target] if os.path.isdir(target) else []
    with _replacing(target), _set_aside(old_store, source.parent):
        _rename(source, target)


def _rename(source: str | Path, target: str | Path) -> None:
    """Windows moves no file that is open: by our own readers, or briefly by a virus scanner."""
    for seconds in _WAITS:
        with suppress(PermissionError):
            os.replace(source, target)
            return
        handles.forget_all()
        time.sleep(seconds)
    os.replace(source, target)


def publish_with_sidecars(
    source: Path,
    target: str,
    sidecars: Mapping[str, Path],
    complete: Callable[[], None] | None = None,
) -> None:
    """Publish a file, and replace each sidecar by its new file, or remove it if there is none.

    If the earlier file cannot be replaced, it keeps its sidecars. If the file has been uploaded in
    parts, `complete` makes it appear.
    """
    if is_url(target):
        (complete or partial(publish, source, target))()
        for stale in sidecars:
            _remove_remote(stale)
    else:
        stale_sidecars = [path for path in sidecars if os.path.isfile(path)]
        with _replacing(target), _set_aside(stale_sidecars, source.parent):
            publish(source, target)
    for destination, sidecar in sidecars.items():
        if sidecar.exists():
            publish(sidecar, destination)


@contextmanager
def _set_aside(paths: list[str], folder: Path) -> Iterator[None]:
    """Move files into a workspace, from which they are put back if the block fails."""
    places = {path: folder / f"earlier-{os.path.basename(path)}" for path in paths}
    try:
        for path, place in places.items():
            _rename(path, place)
        yield
    except BaseException:
        for path, place in places.items():
            if os.path.lexists(place) and not os.path.lexists(path):
                os.rename(place, path)
        raise


@contextmanager
def _replacing(target: str) -> Iterator[None]:
    """Name the usual reason why a file cannot be replaced in a folder that can be written."""
    try:
        yield
    except OSError as error:
        if not isinstance(error, PermissionError) and error.errno not in _IN_USE:
            raise
        raise InterruptionError(
            f"Cannot replace {display_path(target)}: it is open in another program, such as a "
            "GIS, or is protected. Close it there and run again, or choose another name."
        ) from error


def _upload(source: Path, target: str) -> None:
    system, inner = filesystem(target, writing=True)
    with uploading(target):
        if source.is_file():
            system.put_file(str(source), inner)
            return
        if system.exists(inner):
            system.rm(inner, recursive=True)
        files = [path for path in source.rglob("*") if path.is_file()]
        chunks = [path for path in files if path.name not in _ZARR_METADATA]
        metadata = [path for path in files if path.name in _ZARR_METADATA]
        for batch in (chunks, metadata):  # A store opens only once its metadata is there.
            destinations = [f"{inner}/{path.relative_to(source).as_posix()}" for path in batch]
            system.put([str(path) for path in batch], destinations)


def _remove_remote(url: str) -> None:
    system, inner = filesystem(url, writing=True)
    with suppress(FileNotFoundError):
        system.rm_file(inner)


def write_bytes(target: str, content: bytes) -> None:
    """Write an output that the job holds."""
    with writing(target):
        source = workspace_of(target) / "whole"
        source.write_bytes(content)
        publish(source, target)
