"""Outputs appear whole or not at all. Each is made in a workspace beside it, and then renamed."""

import errno
import hashlib
import os
import shutil
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from hsiscale.errors import ChangedFileError, HsiscaleError, InterruptionError, OutputError
from hsiscale.locks import try_to_lock
from hsiscale.storage import handles
from hsiscale.storage.paths import display_path, file_name, filesystem, is_url, suffix

RASTER_SUFFIXES = (".tif", ".tiff", ".zarr")
# An output cannot be read without its parts, whose endings take the place of its own.
_PARTS = {".shp": (".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx"), ".sli": (".hdr",)}
# A sidecar's ending is added to the whole name. An old one would misdescribe a new file.
_GDAL_SIDECARS = (".aux.xml", ".ovr", ".msk")
_SIDECARS = {".tif": _GDAL_SIDECARS, ".tiff": _GDAL_SIDECARS, ".gpkg": ("-journal", "-wal", "-shm")}
_ZARR_METADATA = (".zgroup", ".zarray", ".zattrs", ".zmetadata")
_REMEDIES = {
    errno.ENOSPC: "Free some disk space",
    errno.EDQUOT: "Free some disk space",
    errno.EFBIG: "Choose a disk that takes larger files",
    errno.EACCES: "Get the right to write there",
    errno.EPERM: "Get the right to write there",
    errno.EROFS: "Choose a disk that can be written",
}
_NEXT_TO_NO_BYTES = 4 << 20  # SQLite gives back what its failed transaction took.
_IN_USE = (errno.EACCES, errno.EPERM, errno.EBUSY, errno.ETXTBSY)
_WAITS = (0.0, 0.1, 0.4, 1.0)  # Seconds after each refusal in turn.
UNFINISHED_SUFFIX = ".partial"
_JOURNAL_SUFFIX = ".resume"
_LOCK_NAME = "lock"
# In the workspace of a destination that the job may create, but not replace.
VACANCY_NOTE = "vacant"


def parts_of(destination: str) -> list[str]:
    """Return the files without which this one cannot be read, whether or not they exist."""
    stem, _ = os.path.splitext(destination)
    return [stem + ending for ending in _PARTS.get(suffix(destination), ())]


def side_files_of(destination: str) -> list[str]:
    """Return every further file that writing this one replaces or removes."""
    sidecars = [destination + ending for ending in _SIDECARS.get(suffix(destination), ())]
    return parts_of(destination) + sidecars


@contextmanager
def writing(destination: str) -> Iterator[None]:
    """Turn a failure to write into an error for users."""
    try:
        yield
    except OSError as error:
        reason = error.strerror or error.__cause__ or error
        # A bucket's refusal has no number.
        number = errno.EACCES if isinstance(error, PermissionError) else error.errno
        if number is None and _is_full(workspace_of(destination)):  # GDAL gives no cause.
            number, reason = errno.ENOSPC, os.strerror(errno.ENOSPC)
        remedy = _REMEDIES.get(number or 0, "Check the disk")
        path = str(error.filename or "")
        if path and UNFINISHED_SUFFIX not in path and path != destination:
            reason = f"{reason} at {display_path(path)}"
        raise InterruptionError(
            f"Cannot write {display_path(destination)}: {reason}. {remedy}, and run again."
        ) from error


def _is_full(folder: Path) -> bool:
    return folder.exists() and shutil.disk_usage(folder).free < _NEXT_TO_NO_BYTES


@contextmanager
def uploading(destination: str) -> Iterator[tuple[Any, str]]:
    """Do the same for a URL, and yield its file system and the path in that."""
    try:
        yield filesystem(destination, writing=True)
    except HsiscaleError:
        raise
    except Exception as error:  # Each store's library has errors of its own.
        is_refusal = isinstance(error, PermissionError)
        remedy = _REMEDIES[errno.EACCES] if is_refusal else "Check the network"
        raise InterruptionError(
            f"Cannot write {destination}: {error}. {remedy}, and run again."
        ) from None


def workspace_of(destination: str) -> Path:
    """Return the folder for an output's unfinished work: beside it, or for a URL in this folder."""
    if not is_url(destination):
        return Path(destination + UNFINISHED_SUFFIX)
    digest = hashlib.sha256(destination.encode()).hexdigest()[:12]
    here = os.getcwd() if os.access(os.curdir, os.W_OK) else tempfile.gettempdir()
    return Path(here, f"{file_name(destination)}.{digest}{UNFINISHED_SUFFIX}")


@contextmanager
def workspace(destination: str, resume: bool = False) -> Iterator[Path]:
    """Yield a locked folder for unfinished work, and remove it at the end.

    Its journals stay if the work stops in a way that `--resume` could carry on from.
    """
    folder = workspace_of(destination)
    with writing(destination):
        folder.mkdir(exist_ok=True)
        lock = open(folder / _LOCK_NAME, "ab")  # noqa: SIM115
        if not try_to_lock(lock):
            lock.close()
            raise OutputError(f"Another run is writing {display_path(destination)}. Wait for it.")
        _hide_like(destination, folder)
    resumable = True
    try:
        _clear(folder, keep_journals=resume)
        with writing(destination):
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
        lock.close()
        with suppress(OSError):
            if sys.platform == "win32":
                (folder / _LOCK_NAME).unlink()
            folder.rmdir()


def _clear(folder: Path, keep_journals: bool) -> None:
    for entry in folder.iterdir():
        if entry.name == _LOCK_NAME or (keep_journals and entry.suffix == _JOURNAL_SUFFIX):
            continue
        if entry.is_dir():
            # A worker may still be writing there, for a job that has stopped.
            shutil.rmtree(entry, ignore_errors=True)
        else:
            entry.unlink()


def _hide_like(destination: str, folder: Path) -> None:
    """Keep those who may not read the earlier output out of its workspace."""
    with suppress(OSError):
        mode = os.stat(destination).st_mode
        hidden = 0 if mode & stat.S_IRGRP else stat.S_IRWXG
        hidden |= 0 if mode & stat.S_IROTH else stat.S_IRWXO
        folder.chmod(folder.stat().st_mode & ~hidden)


def publish(
    source: Path,
    destination: str,
    style: str | None = None,
    complete: Callable[[], None] | None = None,
) -> None:
    """Put a finished file or Zarr store in place, with the side files that lie beside it.

    At no moment does the destination open with a part missing, or with another output's side file.

    Args:
        style: Where its `.qml` goes. An earlier one there is removed, even if it has none.
        complete: Makes the destination appear, if it has been uploaded in parts.
    """
    new_files = map(Path, side_files_of(str(source)))
    sides = dict(zip(side_files_of(destination), new_files, strict=True))
    if style:
        sides[style] = source.with_suffix(".qml")
    if is_url(destination):
        _upload_with(destination, sides, complete or partial(_upload, source, destination))
        return
    vacancy = workspace_of(destination) / VACANCY_NOTE
    if vacancy.exists() and os.path.lexists(destination):
        raise InterruptionError(
            f"{display_path(destination)} appeared while this job ran. "
            "Add --overwrite to replace it."
        )
    arrivals = [(new, Path(place)) for place, new in sides.items() if new.exists()]
    for file in (source, *(new for new, _ in arrivals)):
        _make_ready(file, destination)
    stale = [place for place in sides if os.path.lexists(place)]
    # One rename replaces a file, so that there always is one. Parts and stores move aside.
    is_one_rename = os.path.isfile(destination) and not parts_of(destination)
    leaving = stale if is_one_rename or not os.path.lexists(destination) else [destination, *stale]
    moves = [(Path(old), source.with_name(f"earlier-{os.path.basename(old)}")) for old in leaving]
    try:
        _move_all([*moves, *([] if is_one_rename else arrivals), (source, Path(destination))])
        _move_all(arrivals if is_one_rename else [])
    except OSError as error:
        if not isinstance(error, PermissionError) and error.errno not in _IN_USE:
            raise
        raise InterruptionError(
            f"Cannot replace {display_path(destination)}: it is open in another program, such as a "
            "GIS, or is protected. Close it there and run again, or choose another name."
        ) from error
    vacancy.unlink(missing_ok=True)


def _make_ready(file: Path, destination: str) -> None:
    """Have a new file reach the disk, and let only those read it who could read the destination."""
    if file.is_file():
        with open(file, "rb+") as opened:
            os.fsync(opened.fileno())
    if not os.path.exists(destination) or os.path.isdir(destination) != file.is_dir():
        return
    earlier = os.stat(destination)
    with suppress(OSError):  # Some disks keep no permissions.
        shutil.copystat(destination, file)  # With any access list.
        os.utime(file)
        if file.stat().st_gid != earlier.st_gid:
            file.chmod(earlier.st_mode & ~stat.S_IRWXG)  # In case the group cannot be kept.
            shutil.chown(file, group=earlier.st_gid)
            file.chmod(earlier.st_mode)


def _move_all(moves: Sequence[tuple[Path, Path]]) -> None:
    """Rename each file in turn. Unless the last is reached, put them all back."""
    try:
        for source, destination in moves:
            _rename(source, destination)
    except BaseException:
        last_source, _ = moves[-1]
        for source, destination in reversed(moves) if last_source.exists() else ():
            if os.path.lexists(destination) and not os.path.lexists(source):
                os.rename(destination, source)
        raise


def _rename(source: Path, destination: Path) -> None:
    """Windows moves no file that is open: by our own readers, or briefly by a virus scanner."""
    for seconds in _WAITS:
        with suppress(PermissionError):
            os.replace(source, destination)
            return
        handles.forget_all()
        time.sleep(seconds)
    os.replace(source, destination)


def _upload(source: Path, destination: str) -> None:
    with uploading(destination) as (system, inner):
        if source.is_file():
            system.put_file(str(source), inner)
            return
        if system.exists(inner):
            system.rm(inner, recursive=True)
        files = [path for path in source.rglob("*") if path.is_file()]
        for is_metadata in (False, True):  # A store opens only once its metadata is there.
            batch = [path for path in files if (path.name in _ZARR_METADATA) == is_metadata]
            destinations = [f"{inner}/{path.relative_to(source).as_posix()}" for path in batch]
            system.put([str(path) for path in batch], destinations)


def _upload_with(destination: str, sides: Mapping[str, Path], upload: Callable[[], None]) -> None:
    """Upload in the order in which `publish` renames. A bucket may allow no deleting."""

    def remove(url: str) -> None:
        system, inner = filesystem(url, writing=True)
        system.invalidate_cache(inner)
        if system.exists(inner):
            system.rm_file(inner)

    with uploading(destination):
        if parts_of(destination):
            remove(destination)
        else:
            upload()
        for place, new in sides.items():
            if new.exists():
                _upload(new, place)
            else:
                remove(place)
        if parts_of(destination):
            upload()


def unfinished(destination: str) -> Path:
    """Return where to make an output that the job holds, for `publish`."""
    return workspace_of(destination) / f"whole{suffix(destination)}"


def write_bytes(destination: str, content: bytes) -> None:
    """Write an output that the job holds."""
    with writing(destination):
        unfinished(destination).write_bytes(content)
        publish(unfinished(destination), destination)


def starts_with(path: str, mark: bytes) -> bool | None:
    """Whether a file among the outputs begins so, or None if there is no such file."""
    with suppress(FileNotFoundError):
        if not is_url(path):
            with open(path, "rb") as file:
                return file.read(len(mark)) == mark
        system, inner = filesystem(path, writing=True)
        system.invalidate_cache(inner)
        with system.open(inner, "rb") as file:
            return file.read(len(mark)) == mark
    return None
