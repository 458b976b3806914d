"""The one place for Numba's options.

Python calls a `kernel`. A kernel calls each `part`, `inlined` part and `intrinsic`, and Python
cannot call those.
"""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numba.extending
import numpy as np
from numba.core import event

from hsiscale.kernels.jit.cache import KernelCache
from hsiscale.kernels.jit.linking import KernelCompiler, PartCompiler

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., object])

# Arguments that Numba does not take for literals; the package's docstring says why.
ZERO = cast(int, np.intp(0))
TRUE = cast(bool, np.bool_(True))
FALSE = cast(bool, np.bool_(False))

# Without Numba's runtime, inner loops carry no atomic reference counts.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
}


def kernel(function: Function) -> Function:
    """Compile on first use. A kernel cannot allocate: its caller passes all scratch space."""
    compiled: Any = numba.njit(nogil=True, pipeline_class=KernelCompiler, **_OPTIONS)(function)
    cache = compiled._cache = KernelCache(function.__name__)
    load_or_compile = compiled.compile

    def compile_in_turn(signature: object) -> object:
        with cache.turn():
            return load_or_compile(signature)

    compiled.compile = compile_in_turn
    return compiled


def part(function: Function, **more: bool) -> Function:
    """A function for kernels alone. With no entry from Python, it compiles much sooner."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, **more}
    return cast(Function, numba.njit(pipeline_class=PartCompiler, **options)(function))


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
        if module.startswith("hsiscale.") and not self.told:
            self.told = True
            log.info("Compiling the kernels for this processor; later runs reuse them.")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
