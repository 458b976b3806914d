"""Outputs appear whole or not at all."""

import errno
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from hsiscale.errors import HsiscaleError, InterruptionError, OutputError
from hsiscale.storage.inputs import FilesInUse
from hsiscale.storage.paths import (
    PathLike,
    absolute,
    display_path,
    file_name,
    filesystem,
    is_url,
    is_zarr,
    suffix,
)

if TYPE_CHECKING:
    from filelock import BaseFileLock

RASTER_SUFFIXES = (".tif", ".tiff", ".zarr")
GDAL_SIDECARS = (".aux.xml", ".ovr", ".msk")  # Added to a GeoTIFF's whole name.
_ZARR_METADATA = (".zgroup", ".zarray", ".zattrs", ".zmetadata")
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_IN_USE = (errno.EACCES, errno.EPERM, errno.EBUSY, errno.ETXTBSY)
_UNFINISHED_SUFFIX = ".partial"
_JOURNAL_SUFFIX = ".resume"
_LOCK_NAME = "lock"


def check_output(
    path: PathLike,
    overwrite: bool,
    suffixes: tuple[str, ...],
    taken: Iterable[str] | FilesInUse = (),
) -> str:
    """Return the absolute path, if it can be written. `taken` has the inputs and other outputs."""
    target = absolute(path)
    name = display_path(target)
    is_zarr_store = suffix(target) == ".zarr" and is_zarr(target)
    if os.path.isdir(target) and not is_zarr_store:
        raise OutputError(f"{name} is a folder. Give a new name that ends in {suffixes[0]}.")
    if suffix(target) not in suffixes:
        raise OutputError(f"The output {name} must end in {' or '.join(suffixes)}.")
    _check_spares(target, taken if isinstance(taken, FilesInUse) else FilesInUse(taken))
    if _probe(target) and not overwrite:
        raise OutputError(f"{name} already exists. Add --overwrite to replace it.")
    return target


def check_folder(target: str) -> None:
    """Refuse a local target whose folder does not exist."""
    if not is_url(target) and not os.path.isdir(folder := os.path.dirname(target)):
        raise OutputError(f"The folder {display_path(folder)} does not exist. Create it first.")


def _check_spares(target: str, taken: FilesInUse) -> None:
    """Refuse a target if writing it would replace, remove or alter a file that is in use."""
    name = display_path(target)
    if taken.has(target):
        raise OutputError(f"{name} is also an input or another output. Choose another name.")
    if store := taken.store_around(target):
        raise OutputError(
            f"{name} lies inside {display_path(store)}, which is an input or another output. "
            "Choose another place."
        )
    sidecars = [target + ending for ending in GDAL_SIDECARS]
    for replaced in (target, str(workspace_of(target)), *sidecars):
        lost = replaced if taken.has(replaced) else taken.file_within(replaced)
        if lost:
            raise OutputError(
                f"Writing {name} would remove {display_path(lost)}, which is an input or another "
                "output. Choose another name."
            )


def _probe(target: str) -> bool:
    """Prove that a file can be written beside the target, and return whether the target exists."""
    try:
        if is_url(target):
            system, inner = filesystem(target, writing=True)
            system.invalidate_cache()
            system.pipe_file(inner + _UNFINISHED_SUFFIX, b"")
            with suppress(PermissionError):
                system.rm_file(inner + _UNFINISHED_SUFFIX)
            return system.exists(inner)
        check_folder(target)
        tempfile.TemporaryFile(dir=os.path.dirname(target)).close()
        return os.path.lexists(target)
    except HsiscaleError:
        raise
    except Exception as error:  # S3's libraries have errors of their own.
        reason = getattr(error, "strerror", None) or error
        raise OutputError(
            f"Cannot write {display_path(target)}: {reason}. Choose another place."
        ) from None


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


def workspace_of(target: str) -> Path:
    """Return the folder for a target's unfinished work: beside it, or for a URL in this folder."""
    if is_url(target):
        digest = hashlib.sha256(target.encode()).hexdigest()[:12]
        return Path(absolute(f"{file_name(target)}.{digest}{_UNFINISHED_SUFFIX}"))
    return Path(target + _UNFINISHED_SUFFIX)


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
        resumable = resume or isinstance(error, InterruptionError)
        raise
    finally:
        _clear(folder, keep_journals=resumable)
        lock.release()
        if not any(folder.glob(f"*{_JOURNAL_SUFFIX}")):
            shutil.rmtree(folder, ignore_errors=True)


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
            # A worker may still be writing a chunk there, for a job that has stopped.
            shutil.rmtree(entry, ignore_errors=True)
        else:
            entry.unlink()


def publish(source: Path, target: str) -> None:
    """Move a finished file or Zarr store into place, in one step where that is possible."""
    if is_url(target):
        _upload(source, target)
        return
    folder = os.path.dirname(target)
    if source.stat().st_dev != os.stat(folder).st_dev:  # A rename works only within one disk.
        with tempfile.TemporaryDirectory(suffix=_UNFINISHED_SUFFIX, dir=folder) as beside:
            publish(Path(shutil.move(source, beside)), target)
        return
    if source.is_file():
        with open(source, "rb+") as file:
            os.fsync(file.fileno())
    # A rename cannot replace a store, so the old one moves aside.
    old_store = [target] if os.path.isdir(target) else []
    with _replacing(target), _set_aside(old_store):
        os.replace(source, target)


def publish_with_sidecars(source: Path, target: str, sidecars: Mapping[str, Path]) -> None:
    """Publish a file, and replace each sidecar by its new file, or remove it if there is none.

    If the earlier file cannot be replaced, it keeps its sidecars.
    """
    if is_url(target):
        publish(source, target)
        for stale in sidecars:
            _remove_remote(stale)
    else:
        with _replacing(target), _set_aside([path for path in sidecars if os.path.isfile(path)]):
            publish(source, target)
    for destination, sidecar in sidecars.items():
        if sidecar.exists():
            publish(sidecar, destination)


@contextmanager
def _set_aside(paths: list[str]) -> Iterator[None]:
    """Move files of one folder out of the way. They are deleted, or put back if the block fails."""
    if not paths:
        yield
        return
    aside = tempfile.mkdtemp(suffix=_UNFINISHED_SUFFIX, dir=os.path.dirname(paths[0]))
    places = {path: os.path.join(aside, os.path.basename(path)) for path in paths}
    try:
        for path, place in places.items():
            os.rename(path, place)
        yield
    except BaseException:
        for path, place in places.items():
            if os.path.lexists(place) and not os.path.lexists(path):
                os.rename(place, path)
        shutil.rmtree(aside, ignore_errors=True)
        raise
    shutil.rmtree(aside, ignore_errors=True)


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
    try:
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
    except Exception as error:
        raise InterruptionError(
            f"Cannot write {target}: {error}. Run again with --resume."
        ) from None


def _remove_remote(url: str) -> None:
    system, inner = filesystem(url, writing=True)
    with suppress(FileNotFoundError):
        system.rm_file(inner)


def write_bytes(target: str, content: bytes) -> None:
    """Write a file so that it appears whole or not at all."""
    folder = None if is_url(target) else os.path.dirname(target)
    with (
        writing(target),
        tempfile.TemporaryDirectory(suffix=_UNFINISHED_SUFFIX, dir=folder) as scratch,
    ):
        source = Path(scratch, "file")
        source.write_bytes(content)
        publish(source, target)
