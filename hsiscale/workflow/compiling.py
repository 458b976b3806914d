"""Compiling the kernels on all the cores: beside a first job, or ahead of it with `compile`."""

import os
import subprocess
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hsiscale.engine.progress import stage
from hsiscale.engine.scheduling import in_dask_task, local_threads
from hsiscale.errors import warn
from hsiscale.kernels import rehearsal
from hsiscale.kernels.jit.cache import KernelCache, writable_folder
from hsiscale.workflow import JsonObject

# The kernels of each kind of job. Helpers begin with the first, which the job needs last.
_KERNELS = {
    "mapping": ["_smooth", "_forward_strip", "_project"],
    "training": [name for name in rehearsal.REHEARSALS if name != "_shard_gradient"],
    "any": list(rehearsal.REHEARSALS),
}
_MOST_HELPERS = 3  # The slowest kernel takes as long as the others shared among so many.


def compile_kernels() -> JsonObject:
    """Compile every kernel that is not kept yet, and check that those which are can be loaded."""
    names = _KERNELS["any"]
    with stage("Compiling", len(names)) as advance, compiling_beside("any"):
        rehearsal.rehearse_unclaimed(names)
        for name in names:
            rehearsal.REHEARSALS[name]()
            advance()
    kept_in = writable_folder()
    if kept_in is None:
        warn("No folder can keep the kernels. Set NUMBA_CACHE_DIR to one that can be written.")
    return {"output": kept_in and str(kept_in)}


@contextmanager
def compiling_beside(job: str) -> Iterator[None]:
    """Have other processes compile the job's missing kernels, while the block runs.

    Numba compiles one function at a time in a process. A helper that fails costs only time.
    """
    missing = [name for name in _KERNELS[job] if not KernelCache(name).is_kept()]
    # Inside another program, such as QGIS, `sys.executable` may be that program.
    has_python = Path(sys.executable or "").name.lower().startswith("python")
    helpers: list[subprocess.Popen[bytes]] = []
    try:
        if missing and has_python and writable_folder() and not in_dask_task():
            with suppress(OSError):
                for _ in range(min(local_threads() - 1, len(missing), _MOST_HELPERS)):
                    helpers.append(_start_helper(missing))
        yield
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()


def _start_helper(names: Collection[str]) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        # With -P, no module is taken from the folder in which the user happens to be.
        [sys.executable, "-P", "-m", rehearsal.__name__, *names],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
