"""Outputs appear whole or not at all."""

import errno
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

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

RASTER_SUFFIXES = (".tif", ".tiff", ".zarr")
_METADATA = (".zgroup", ".zarray", ".zattrs", ".zmetadata")


def check_output(
    path: PathLike, overwrite: bool, suffixes: tuple[str, ...], taken: Sequence[str] = ()
) -> str:
    """The absolute path, if it can be written. `taken` lists the inputs and other outputs."""
    target = absolute(path)
    name = display_path(target)
    if os.path.isdir(target) and not (is_zarr(target) and suffix(target) == ".zarr"):
        raise OutputError(f"{name} is a folder. Give a new name that ends in {suffixes[0]}.")
    if suffix(target) not in suffixes:
        raise OutputError(f"The output {name} must end in {' or '.join(suffixes)}.")
    if target in taken or (os.path.exists(target) and any(_same(target, t) for t in taken)):
        raise OutputError(f"{name} is also an input or another output. Choose another name.")
    if _exists(target) and not overwrite:
        raise OutputError(f"{name} already exists. Add --overwrite to replace it.")
    return target


def check_folder(target: str) -> None:
    if not is_url(target) and not os.path.isdir(folder := os.path.dirname(target)):
        raise OutputError(f"The folder {display_path(folder)} does not exist. Create it first.")


def _same(target: str, other: str) -> bool:
    return os.path.exists(other) and os.path.samefile(target, other)


def _exists(target: str) -> bool:
    """Also proves that the place can be written to."""
    try:
        if is_url(target):
            system, inner = filesystem(target)
            system.invalidate_cache()
            system.pipe_file(inner + ".partial", b"")
            with suppress(PermissionError):
                system.rm_file(inner + ".partial")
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
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        reason = "the disk is full" if full else error.strerror or error.__cause__ or error
        raise InterruptionError(
            f"Cannot write {display_path(target)}: {reason}. Free some disk space, and run again."
        ) from error


def workspace_of(target: str) -> Path:
    if is_url(target):
        digest = hashlib.sha256(target.encode()).hexdigest()[:12]
        return Path(absolute(f"{file_name(target)}.{digest}.partial"))
    return Path(target + ".partial")


@contextmanager
def workspace(target: str, resume: bool = False) -> Iterator[Path]:
    """A folder for unfinished work, which goes at the end unless `--resume` could use it."""
    from filelock import FileLock, Timeout

    folder = workspace_of(target)
    with writing(target):
        folder.mkdir(exist_ok=True)
        lock = FileLock(folder / "lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise OutputError(
                f"Another run is writing {display_path(target)}. Wait for it."
            ) from None
        except NotImplementedError:  # Some cluster file systems have no locks.
            pass
    keep = True
    try:
        _clear(folder, keep_journals=resume)
        with writing(target):
            yield folder
        keep = False
    except HsiscaleError as error:
        keep = resume or isinstance(error, InterruptionError)
        raise
    finally:
        _clear(folder, keep_journals=keep)
        lock.release()
        if not any(folder.glob("*.resume")):
            shutil.rmtree(folder, ignore_errors=True)


def _clear(folder: Path, keep_journals: bool) -> None:
    for entry in folder.iterdir():
        if entry.is_dir():
            shutil.rmtree(entry)
        elif entry.name != "lock" and not (keep_journals and entry.suffix == ".resume"):
            entry.unlink()


def publish(source: Path, target: str) -> None:
    """Move a finished file or Zarr store into place, in one step where that is possible."""
    if is_url(target):
        return _upload(source, target)
    if source.stat().st_dev != os.stat(os.path.dirname(target)).st_dev:
        with tempfile.TemporaryDirectory(".partial", dir=os.path.dirname(target)) as beside:
            return publish(Path(shutil.move(source, beside)), target)
    if source.is_file():
        with open(source, "rb+") as file:
            os.fsync(file.fileno())
    elif os.path.isdir(target):
        os.replace(target, source.with_name("replaced"))
    os.replace(source, target)


def _upload(source: Path, target: str) -> None:
    system, inner = filesystem(target)
    try:
        if source.is_file():
            return system.put_file(str(source), inner)
        if system.exists(inner):
            system.rm(inner, recursive=True)
        files = [path for path in source.rglob("*") if path.is_file()]
        for last in (False, True):  # A store opens only once its metadata is there.
            batch = [path for path in files if (path.name in _METADATA) == last]
            names = [f"{inner}/{path.relative_to(source).as_posix()}" for path in batch]
            system.put(list(map(str, batch)), names)
    except Exception as error:
        raise InterruptionError(
            f"Cannot write {target}: {error}. Run again with --resume."
        ) from None


def remove(target: str) -> None:
    system, inner = filesystem(target) if is_url(target) else (None, target)
    with suppress(FileNotFoundError):
        system.rm_file(inner) if system else os.remove(inner)


def write_bytes(target: str, content: bytes) -> None:
    folder = None if is_url(target) else os.path.dirname(target)
    with writing(target), tempfile.TemporaryDirectory(".partial", dir=folder) as scratch:
        source = Path(scratch, "file")
        source.write_bytes(content)
        publish(source, target)
