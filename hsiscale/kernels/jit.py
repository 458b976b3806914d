"""The one place for Numba's options."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numba.extending
from numba.core import caching, event

log = logging.getLogger(__name__)

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:8]


# Without Numba's runtime, inner loops carry no atomic reference counts.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# Untyped, because an intrinsic is not called with the arguments that it is defined with.
intrinsic: Any = numba.extending.intrinsic


class _Cache(caching.FunctionCache):
    """Numba readies its whole compiler before it looks in the cache, which takes a third of a
    second. Kernels call nothing in Numba's runtime, so they load without it."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return self._load_overload(signature, context)
        except Exception:  # Numba's own way deals with it, or reports it.
            return super().load_overload(signature, context)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use. A kernel cannot allocate: its caller passes all scratch space."""
    # Numba's cache watches only the kernel's own file, but names its entries by __qualname__.
    function.__qualname__ += f"_{_DIGEST}"
    compiled: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # No folder is writable, so each process compiles for itself.
        compiled._cache = _Cache(function)
    return compiled


def part(function: Callable[..., Any], **more: Any) -> Callable[..., Any]:
    """A function for kernels alone. With no entry from Python, it compiles much sooner."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, **more}
    return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part that runs for each pixel, where passing it an array would cost more than its work."""
    return part(function, forceinline=True)


class _CompileNotice(event.Listener):
    """Explains the pause on a first run, once."""

    told = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith(__package__) and not self.told:
            self.told = True
            log.info("Compiling the kernels for this processor; later runs reuse them.")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
