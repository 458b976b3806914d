"""The one place for Numba's options.

Python calls a `kernel`. A kernel calls each `part`, `inlined` part and `intrinsic`, and Python
cannot call those.
"""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.extending
import numpy as np
from numba.core import caching, event
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.typing import Signature

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., object])

# Arguments that Numba does not take for literals; the package's docstring says why.
ZERO = cast(int, np.intp(0))
ONE = cast(int, np.intp(1))
TRUE = cast(bool, np.bool_(True))
FALSE = cast(bool, np.bool_(False))

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:8]

# Without Numba's runtime, inner loops carry no atomic reference counts.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class _Cache(caching.FunctionCache):
    """Loads a compiled kernel without starting Numba's compiler.

    Numba readies its whole compiler before it looks in the cache, which takes a third of a
    second. Kernels call nothing in Numba's runtime, so they load without it.
    """

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
        try:
            return self._load_overload(signature, context)
        except Exception:  # Numba's own way deals with it, or reports it.
            return super().load_overload(signature, context)


def kernel(function: Function) -> Function:
    """Compile on first use. A kernel cannot allocate: its caller passes all scratch space."""
    # Numba's cache watches only the kernel's own file, but names its entries by __qualname__.
    function.__qualname__ += f"_{_DIGEST}"
    compiled: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # No folder is writable, so each process compiles for itself.
        compiled._cache = _Cache(function)
    return compiled


def part(function: Function, **more: bool) -> Function:
    """A function for kernels alone. With no entry from Python, it compiles much sooner."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, **more}
    return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """A part that runs for each pixel, where passing it an array would cost more than its work."""
    return part(function, forceinline=True)


def intrinsic(definition: Callable[..., object]) -> Callable[..., Any]:
    """A function for kernels that is written in LLVM instructions.

    The definition runs at compile time. It receives Numba's typing context and then the *types*
    of the arguments, and returns the signature and a function that emits the instructions. A
    kernel calls it with the values alone, so mypy cannot check those calls.
    """
    return numba.extending.intrinsic(definition)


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
