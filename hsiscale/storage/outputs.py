"""Outputs appear whole or not at all."""

import errno
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from hsiscale.errors import HsiscaleError, InterruptionError, OutputError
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
_ZARR_METADATA = (".zgroup", ".zarray", ".zattrs", ".zmetadata")
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_UNFINISHED_SUFFIX = ".partial"
_JOURNAL_SUFFIX = ".resume"
_LOCK_NAME = "lock"


def check_output(
    path: PathLike, overwrite: bool, suffixes: tuple[str, ...], taken: Sequence[str] = ()
) -> str:
    """Return the absolute path, if it can be written. `taken` has the inputs and other outputs."""
    target = absolute(path)
    name = display_path(target)
    is_zarr_store = suffix(target) == ".zarr" and is_zarr(target)
    if os.path.isdir(target) and not is_zarr_store:
        raise OutputError(f"{name} is a folder. Give a new name that ends in {suffixes[0]}.")
    if suffix(target) not in suffixes:
        raise OutputError(f"The output {name} must end in {' or '.join(suffixes)}.")
    if any(_same_file(target, other) for other in taken):
        raise OutputError(f"{name} is also an input or another output. Choose another name.")
    if _probe(target) and not overwrite:
        raise OutputError(f"{name} already exists. Add --overwrite to replace it.")
    return target


def check_folder(target: str) -> None:
    """Refuse a local target whose folder does not exist."""
    if not is_url(target) and not os.path.isdir(folder := os.path.dirname(target)):
        raise OutputError(f"The folder {display_path(folder)} does not exist. Create it first.")


def _same_file(target: str, other: str) -> bool:
    if target == other:
        return True
    return os.path.exists(target) and os.path.exists(other) and os.path.samefile(target, other)


def _probe(target: str) -> bool:
    """Prove that a file can be written beside the target, and return whether the target exists."""
    try:
        if is_url(target):
            system, inner = filesystem(target)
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
        if entry.is_dir():
            shutil.rmtree(entry)
        elif not is_kept:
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
    elif os.path.isdir(target):  # A rename cannot replace a store, so the old one moves aside.
        os.replace(target, source.with_name("replaced"))
    os.replace(source, target)


def _upload(source: Path, target: str) -> None:
    system, inner = filesystem(target)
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


def remove(target: str) -> None:
    """Delete a file, if there is one."""
    with suppress(FileNotFoundError):
        if is_url(target):
            system, inner = filesystem(target)
            system.rm_file(inner)
        else:
            os.remove(target)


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
