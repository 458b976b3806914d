"""Less waiting for imports. These suit a process of our own, and not a user's Python."""

import gc
import os
import sys
from importlib.abc import MetaPathFinder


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
