"""Where jobs run: on the active `distributed.Client` if there is one, and otherwise on threads."""

import os
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from hsiscale.engine.progress import stage
from hsiscale.errors import InterruptionError

thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


class Job(NamedTuple):
    """function(*args), after the Dask arrays among the lists in `args` have been computed."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    lazy: bool = False

    def delayed(self) -> Any:
        import dask

        # Only lists are searched: Dask would otherwise rebuild every dataclass and tuple.
        args = [a if isinstance(a, list) else dask.delayed(a, traverse=False) for a in self.args]
        return dask.delayed(self.function, pure=False)(*args)

    def __call__(self) -> Any:
        return self.delayed().compute(scheduler="sync") if self.lazy else self.function(*self.args)

    def submit(self, client: Any, **placement: Any) -> Any:
        if self.lazy:
            return client.compute(self.delayed(), **placement)
        name = getattr(self.function, "__name__", "job").strip("_")
        key = f"{name}-{os.urandom(12).hex()}"
        return client.submit(_call, _Opaque(self), key=key, **placement)


class _Opaque:
    """Keeps Dask from looking for futures and keys inside a job."""

    def __init__(self, job: Job) -> None:
        self.job = job


def _call(wrapped: _Opaque) -> Any:
    return wrapped.job()


def active_client() -> Any:
    """The caller's client. There can be none while `distributed` has not been imported."""
    if "distributed" not in sys.modules or _configured("scheduler") in ("threads", "sync"):
        return None
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


def _configured(key: str) -> Any:
    value = sys.modules["dask"].config.get(key, None) if "dask" in sys.modules else None
    aliases = {"synchronous": "sync", "single-threaded": "sync", "threading": "threads"}
    return aliases.get(value, value) if isinstance(value, str) else value


def local_threads() -> int:
    if _configured("scheduler") == "sync":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return thread_limit.get() or _configured("num_workers") or cores or 1


def task_slots() -> int:
    """How many jobs can run at once."""
    client = active_client()
    with cluster_faults():
        return max(sum(client.nthreads().values()), 1) if client else local_threads()


@contextmanager
def cluster_faults() -> Iterator[None]:
    """Turn the loss of a cluster into an error for users."""
    try:
        yield
    except (Exception, CancelledError) as error:
        kinds = {kind.__name__ for kind in type(error).__mro__}
        if "KilledWorker" in kinds:
            raise InterruptionError(
                "Several workers died on the same task, most likely for lack of memory. "
                "Give them more, or a smaller --chunk, and run again with --resume."
            ) from error
        if kinds & {"CancelledError", "CommClosedError", "ClosedClientError"}:
            raise InterruptionError(
                "The connection to the scheduler was lost. Run again with --resume."
            ) from error
        raise


def stream_results(jobs: Iterable[Job]) -> Generator[Any, None, None]:
    """The jobs' results in order. Only a few jobs exist at a time, however many there are."""
    client = active_client()
    pool = None if client else ThreadPoolExecutor(local_threads(), "hsiscale")
    pending: deque[Any] = deque()
    try:
        with cluster_faults():
            for count, job in enumerate(jobs):
                if count % 16 == 0:  # Workers come and go.
                    limit = (4 if client else 2) * task_slots()
                pending.append(pool.submit(job.__call__) if pool else job.submit(client))
                while len(pending) > limit:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
    finally:
        pending.clear()  # A cluster forgets the tasks whose futures are gone.
        if pool:
            pool.shutdown(cancel_futures=True)


def run_stage(title: str, jobs: Sequence[Job]) -> Iterator[Any]:
    """`stream`, shown as a stage."""
    with stage(title, len(jobs)) as advance, closing(stream_results(jobs)) as results:
        for result in results:
            advance()
            yield result
