"""What must happen before anything else is imported or printed."""

import codecs
import gc
import io
import os
import sys
from importlib.abc import MetaPathFinder

_HANDLER = "hsiscale.plain"
_PLAIN = {"×": "x", "−": "-", "–": "-", "σ": "sigma", "µ": "u", "±": "+/-", "²": "2", "°": " deg"}


class _NoDataFramesForPyogrio(MetaPathFinder):
    """pyogrio imports pandas and its kin only to see if they are there. We use none through it."""

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        asker = sys.modules.get("pyogrio._compat")
        is_asking = asker and getattr(asker.__spec__, "_initializing", False)
        if is_asking and name in ("geopandas", "pandas", "pyarrow", "pyproj"):
            raise ModuleNotFoundError(name)


def start_quickly() -> None:
    # Jobs supply the threads; a pool of BLAS's own would only cost time to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.meta_path.insert(0, _NoDataFramesForPyogrio())
    # Imports make many objects and no garbage, so the first search for it comes after them.
    gc.set_threshold(1_000_000)
    gc.callbacks.append(lambda phase, details: gc.set_threshold(100_000))


def tolerate_any_encoding() -> None:
    """Spell out what a code page lacks, as Windows uses one for output that goes to a file."""
    codecs.register_error(_HANDLER, _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    lacking = error.object[error.start : error.end]
    plain = "".join(_PLAIN.get(character, character) for character in lacking)
    return plain.encode("ascii", "backslashreplace").decode(), error.end
