"""Open files, kept by each thread between reads."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import TypeVar, cast
from weakref import WeakSet

File = TypeVar("File")

_MOST_FILES = 4  # Each can hold a decoded block.
# A scene with a file for each band is slow unless they all stay open, and their blocks are small.
_MOST_BAND_FILES = 16
_MOST_IN_ALL_THREADS = 128  # macOS lets a process open 256 files.


class _OpenFiles:
    def __init__(self) -> None:
        self.files: OrderedDict[Hashable, object] = OrderedDict()  # The last used comes last.


class _ThreadState(threading.local):
    def __init__(self) -> None:
        self.open = _OpenFiles()
        with _joining:
            _of_all_threads.add(self.open)


_joining = threading.Lock()
_of_all_threads: WeakSet[_OpenFiles] = WeakSet()
_this_thread = _ThreadState()


def handle(key: Hashable, opener: Callable[[], File], one_band: bool = False) -> File:
    """Return this thread's open file for the key, and call `opener` if it has none.

    The key must change when the file does. A file closes when newer ones push it out.
    """
    files = _this_thread.open.files
    if key not in files:
        files[key] = opener()
        own_share = _MOST_IN_ALL_THREADS // len(_of_all_threads)
        most = max(_MOST_FILES, min(_MOST_BAND_FILES, own_share)) if one_band else _MOST_FILES
        while len(files) > most:
            files.popitem(last=False)
    files.move_to_end(key)
    return cast(File, files[key])


def forget() -> None:
    """Drop this thread's files, whose state a failed read may have spoilt."""
    _this_thread.open.files = OrderedDict()


def forget_all() -> None:
    """Drop every thread's files. One that is being read closes when that read ends."""
    with _joining:
        threads = list(_of_all_threads)
    for thread in threads:
        thread.files = OrderedDict()
