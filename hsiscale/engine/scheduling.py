"""Where jobs run: on the active `distributed.Client` if there is one, and otherwise on threads."""

import os
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

from hsiscale.engine.progress import stage
from hsiscale.errors import InterruptionError

if TYPE_CHECKING:
    import distributed
    from dask.delayed import Delayed

Result = TypeVar("Result", covariant=True)

thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)

# Jobs in flight for each that can run. A cluster needs more, to hide the network's delay.
_IN_FLIGHT_ON_THREADS = 2
_IN_FLIGHT_ON_WORKERS = 4
_JOBS_BETWEEN_COUNTS = 16  # Workers come and go, so they are counted again this often.

# Dask's names for its schedulers that need no cluster.
_SERIAL_SCHEDULERS = ("sync", "synchronous", "single-threaded")
_THREADED_SCHEDULERS = ("threads", "threading")


class Job(NamedTuple, Generic[Result]):
    """A call of function(*args), to be made on a thread or on a worker.

    If it is `lazy`, the lists among `args` hold Dask arrays, which are computed first.
    """

    function: Callable[..., Result]
    args: tuple[Any, ...]
    lazy: bool = False

    def __call__(self) -> Result:
        """Run the job on this thread."""
        if self.lazy:
            return self.delayed().compute(scheduler="sync")
        return self.function(*self.args)

    def delayed(self) -> "Delayed":
        """Return the job as a Dask graph."""
        import dask

        # Only lists are searched: Dask would otherwise rebuild every dataclass and tuple.
        args = [
            arg if isinstance(arg, list) else dask.delayed(arg, traverse=False) for arg in self.args
        ]
        return dask.delayed(self.function, pure=False)(*args)

    def submit(
        self, client: "distributed.Client", worker: str | None = None
    ) -> "distributed.Future":
        """Start the job on a cluster, by preference on the worker at this address."""
        if self.lazy:
            return client.compute(self.delayed(), **preferring(worker))
        name = getattr(self.function, "__name__", "job").strip("_")
        unique_key = f"{name}-{os.urandom(12).hex()}"
        return client.submit(_call, _Opaque(self), key=unique_key, **preferring(worker))


def preferring(worker: str | None) -> dict[str, object]:
    """Return Dask's arguments for a task that should run on this worker, if one is given."""
    if worker is None:
        return {}
    # A strict pin would wait for ever on a worker that has died.
    return {"workers": [worker], "allow_other_workers": True}


class _Opaque(Generic[Result]):
    """Keeps Dask from looking for futures and keys inside a job."""

    def __init__(self, job: Job[Result]) -> None:
        self.job = job


def _call(wrapped: _Opaque[Result]) -> Result:
    return wrapped.job()


def active_client() -> "distributed.Client | None":
    """Return the caller's client, unless they have told Dask to work in this process."""
    if "distributed" not in sys.modules:  # Then there is no client, and importing it is slow.
        return None
    if _dask_setting("scheduler") in (*_SERIAL_SCHEDULERS, *_THREADED_SCHEDULERS):
        return None
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


def _dask_setting(key: str) -> str | int | None:
    """Return a value from Dask's configuration, without importing Dask for it."""
    dask = sys.modules.get("dask")
    return dask.config.get(key, None) if dask else None


def local_threads() -> int:
    """Return how many threads to use: our limit, or else Dask's, or else one for each core."""
    if _dask_setting("scheduler") in _SERIAL_SCHEDULERS:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(thread_limit.get() or _dask_setting("num_workers") or cores or 1)


def task_slots() -> int:
    """Return how many jobs can run at once."""
    client = active_client()
    if client is None:
        return local_threads()
    with cluster_faults():
        return max(sum(client.nthreads().values()), 1)


@contextmanager
def cluster_faults() -> Iterator[None]:
    """Turn the loss of a cluster into an error for users."""
    try:
        yield
    except (Exception, CancelledError) as error:
        # By name, so that `distributed` need not be imported.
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


def stream_results(jobs: Iterable[Job[Result]]) -> Generator[Result, None, None]:
    """Yield the jobs' results in order. Only a few jobs exist at a time, however many there are."""
    client = active_client()
    in_flight_per_slot = _IN_FLIGHT_ON_WORKERS if client else _IN_FLIGHT_ON_THREADS
    pending: deque[Future[Result] | distributed.Future] = deque()
    with _job_starter(client) as start:
        try:
            for count, job in enumerate(jobs):
                if count % _JOBS_BETWEEN_COUNTS == 0:
                    most_pending = in_flight_per_slot * task_slots()
                pending.append(start(job))
                while len(pending) > most_pending:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pending.clear()  # A cluster forgets the tasks whose futures are gone.


@contextmanager
def _job_starter(
    client: "distributed.Client | None",
) -> Iterator[Callable[[Job], "Future | distributed.Future"]]:
    """Yield a function that starts a job on the client's workers, or else on a pool of threads."""
    with cluster_faults():
        if client:
            yield lambda job: job.submit(client)
            return
        pool = ThreadPoolExecutor(local_threads(), thread_name_prefix="hsiscale")
        try:
            yield lambda job: pool.submit(job.__call__)
        finally:
            pool.shutdown(cancel_futures=True)


def run_stage(title: str, jobs: Sequence[Job[Result]]) -> Iterator[Result]:
    """Yield the jobs' results in order, and show their progress under this title."""
    with stage(title, len(jobs)) as advance, closing(stream_results(jobs)) as results:
        for result in results:
            advance()
            yield result
