"""Surviving a file that is cut short while it is mapped into memory.

Touching a lost page raises SIGBUS, which would end the process. Python's own handlers run too late
to help, so this is a C handler. It puts a page of zeros in the lost one's place, and the read is
then refused. Windows does not let a mapped file be cut, and the layouts here are those of Linux.
"""

import ctypes
import mmap
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from hsiscale.errors import ChangedFileError

_SA_SIGINFO = 4
_MAP_FIXED = 0x10
_ADDRESS_OFFSET = 16  # Of si_addr in siginfo_t.
_Handler = ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)


class _Sigaction(ctypes.Structure):
    _fields_ = (
        ("handler", _Handler),
        ("mask", ctypes.c_byte * 128),
        ("flags", ctypes.c_int),
        ("restorer", ctypes.c_void_p),
    )


class _ThreadState(threading.local):
    guards = 0
    lost_pages = 0


_this_thread = _ThreadState()


@contextmanager
def surviving_cuts() -> Iterator[None]:
    """Raise an error at the end of the block if it touched a page that its file no longer has."""
    lost_before = _this_thread.lost_pages
    _this_thread.guards += 1
    try:
        yield
    finally:
        _this_thread.guards -= 1
        if _this_thread.lost_pages > lost_before:
            raise ChangedFileError("A file was cut short while it was read. Copy it again.")


@_Handler
def _on_bus_error(number: int, details: int, context: int) -> None:
    if _this_thread.guards:
        address = ctypes.c_size_t.from_address(details + _ADDRESS_OFFSET).value
        page = ctypes.c_void_p(address - address % mmap.PAGESIZE)
        flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_FIXED
        size, offset = ctypes.c_size_t(mmap.PAGESIZE), ctypes.c_long(0)
        if _libc.mmap(page, size, mmap.PROT_READ, flags, -1, offset) == page.value:
            _this_thread.lost_pages += 1
            return
    _libc.sigaction(number, ctypes.byref(_earlier), None)  # The fault is someone else's.
    signal.raise_signal(number)


if sys.platform == "linux" and sys.maxsize > 2**32:
    _libc = ctypes.CDLL(None)
    _libc.mmap.restype = ctypes.c_void_p
    _earlier = _Sigaction()
    _ours = _Sigaction(handler=_on_bus_error, flags=_SA_SIGINFO)
    _libc.sigaction(signal.SIGBUS, ctypes.byref(_ours), ctypes.byref(_earlier))
