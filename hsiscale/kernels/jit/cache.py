"""Compiled kernels on disk. A cache that is full, damaged or read-only costs only time.

Numba's own cache stops a job at a full disk or an empty file. It also numbers its entries, so two
nodes can take one number, and the first then runs the code for the other's processor.
"""

import functools
import hashlib
import logging
import os
import pickle
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.typing import Signature
from numba.misc.appdirs import AppDirs

from hsiscale.locks import try_to_lock

log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).parent.parent
# A kernel holds the code of the parts that it calls, which may be in any of these files.
_SOURCES = b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
_SOURCES_DIGEST = hashlib.sha256(_SOURCES).hexdigest()
_LONGEST_WAIT = 120  # Seconds, for a process that has the turn to compile and may be suspended.
_SECONDS_BETWEEN_TRIES = 0.02
_turns: set[str] = set()  # The kernels whose turn this process has.


class KernelCache(caching.NullCache):
    """One kernel's entries: one for each signature, processor, source and release of Numba.

    It loads a kernel without readying Numba's compiler, which takes a third of a second. Kernels
    call nothing in Numba's runtime, so they need none of it.
    """

    def __init__(self, name: str) -> None:
        self.name = name

    def is_kept(self) -> bool:
        """Whether it has been compiled for this machine, for some signature."""
        pattern = f"{self.name}-{_machine()}-*.nbc"
        return any(any(folder.glob(pattern)) for folder in _folders_to_read())

    @contextmanager
    def turn(self, wait: bool = True) -> Iterator[bool]:
        """Keep other processes from compiling this kernel, so that they load it afterwards.

        Yields False if another has the turn. Where the folder has no locks, each compiles its own.
        """
        folder = writable_folder()
        if folder is None or self.name in _turns or self.is_kept():
            yield True
            return
        with ExitStack() as stack:
            is_ours, deadline = True, time.monotonic() + _LONGEST_WAIT * wait
            with suppress(OSError):
                file = stack.enter_context(open(folder / f"{self.name}-{_machine()}.lock", "ab"))
                while not (is_ours := try_to_lock(file)) and time.monotonic() < deadline:
                    time.sleep(_SECONDS_BETWEEN_TRIES)
            _turns.add(self.name)
            stack.callback(_turns.discard, self.name)
            yield is_ours

    def load_overload(self, signature: Signature, context: Any) -> CompileResult | None:
        key = repr(signature)
        for folder in _folders_to_read():
            try:
                checksum, content = self._entry(folder, key).load(key)
                if checksum == _checksum(content):
                    return CompileResult._rebuild(context, *pickle.loads(content))
            except Exception as error:  # There is none, or it is damaged in any of many ways.
                log.debug(f"{self.name} is not in {folder}: {error!r}")
        return None

    def save_overload(self, signature: Signature, compiled: Any) -> None:
        folder = writable_folder()
        # Dynamic globals are addresses, which hold in this process alone.
        if folder is None or compiled.library.has_dynamic_globals:
            return
        key = repr(signature)
        content = serialize.dumps(compiled._reduce())
        entry = self._entry(folder, key)
        try:
            entry.flush()  # Saving reads the index, which may be the file that was damaged.
            entry.save(key, (_checksum(content), content))
        except OSError as error:
            log.debug(f"{self.name} could not be kept: {error!r}")

    def _entry(self, folder: Path, key: str) -> caching.IndexDataCacheFile:
        name = f"{self.name}-{_machine()}-{_checksum(key.encode())[:12]}"
        return caching.IndexDataCacheFile(str(folder), name, source_stamp=None)


@functools.cache
def _machine() -> str:
    """Return a digest of all that decides a kernel's machine code, but for its signature."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    deciding = processor, _SOURCES_DIGEST, numba.__version__, sys.version
    return _checksum(repr(deciding).encode())[:16]


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _folders() -> list[Path]:
    named = os.environ.get("NUMBA_CACHE_DIR")
    chosen = [Path(named).absolute()] if named else []
    personal = Path(AppDirs("hsiscale", appauthor=False).user_cache_dir)
    return [*chosen, _PACKAGE / "__pycache__", personal]


@functools.cache
def writable_folder() -> Path | None:
    """Return where new kernels are kept."""
    return next(filter(_can_write, _folders()), None)


def _folders_to_read() -> Iterator[Path]:
    """Yield that folder, after any before it that are read-only, as in a container's image."""
    for folder in _folders():
        yield folder
        if folder == writable_folder():
            return


def _can_write(folder: Path) -> bool:
    # Not with `tempfile`, which on Windows answers a refusal by trying another name.
    probe = folder / uuid.uuid4().hex
    try:
        os.makedirs(folder, exist_ok=True)
        probe.touch()
        probe.unlink()
    except OSError:
        return False
    return True
