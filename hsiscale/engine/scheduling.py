"""Where jobs run: on the active `distributed.Client` if there is one, and otherwise on threads."""

import math
import os
import pickle
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from functools import partial
from itertools import islice, takewhile
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeAlias, TypeVar

from hsiscale.engine.processors import usable_processors
from hsiscale.engine.progress import stage, unshown
from hsiscale.errors import InterruptionError

if TYPE_CHECKING:
    import distributed
    from dask.delayed import Delayed

Result = TypeVar("Result", covariant=True)
Started: TypeAlias = "Future | distributed.Future"

thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)

# Jobs in flight for each that can run. A cluster needs more, to hide the network's delay.
_IN_FLIGHT_ON_THREADS = 2
_IN_FLIGHT_ON_WORKERS = 4
_LEAST_IN_FLIGHT_ON_WORKERS = 32  # An adaptive cluster grows only for tasks that are waiting.
_JOBS_IN_A_MESSAGE = 16
_GATHERED_BYTES = 8 << 20  # Results are fetched together up to about this size.
_SECONDS_BETWEEN_COUNTS = 1.0  # Workers come and go, so they are counted again this often.

# Dask's names for its schedulers that need no cluster.
_SERIAL_SCHEDULERS = ("sync", "synchronous", "single-threaded")
_THREADED_SCHEDULERS = ("threads", "threading")


class Job(NamedTuple, Generic[Result]):
    """A call of function(*args), to be made on a thread or on a worker.

    If it is `lazy`, the lists among `args` hold Dask arrays, which are computed first.
    """

    function: Callable[..., Result]
    args: tuple[object, ...]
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
        return client.submit(
            _call, Pickled.of(self.__call__), key=self.unique_key(), **preferring(worker)
        )

    def unique_key(self) -> str:
        name = getattr(self.function, "__name__", "job").strip("_")
        return f"{name}-{os.urandom(12).hex()}"


def preferring(worker: str | None) -> dict[str, object]:
    """Return Dask's arguments for a task that should run on this worker, if one is given."""
    if worker is None:
        return {}
    # A strict pin would wait for ever on a worker that has died.
    return {"workers": [worker], "allow_other_workers": True}


class Pickled:
    """A function's bytes. So it is not searched for futures, nor unpickled by the scheduler.

    Dask would look plain bytes up among its keys, and print them in its logs.
    """

    def __init__(self, content: bytes) -> None:
        self.content = content

    @classmethod
    def of(cls, function: Callable[..., object]) -> "Pickled":
        from distributed.protocol.pickle import dumps

        return cls(dumps(function))

    def load(self) -> Callable[..., Any]:
        return pickle.loads(self.content)


def _call(job: Pickled) -> object:
    return job.load()()


@dataclass
class Sharing:
    """What the scenes of a batch share while each is driven by a thread of its own.

    Attributes:
        scenes: How many the batch has.
        lanes: How many of them may be under way at once.
        unfinished: How many are under way or waiting.
        slots: How many jobs could run at once, at the time `counted_at`.
        pool: The threads that run the jobs of all the scenes, unless there is a cluster.
        stopping: Set when no scene may start another job.
        in_flight: The jobs that each stream of results is waiting for, by its `id`.
    """

    scenes: int
    lanes: int
    unfinished: int
    slots: int
    pool: ThreadPoolExecutor
    counted_at: float = field(default_factory=time.monotonic)
    stopping: threading.Event = field(default_factory=threading.Event)
    in_flight: dict[int, deque[Started]] = field(default_factory=dict)


sharing: ContextVar[Sharing | None] = ContextVar("sharing", default=None)


def scenes_at_once() -> int:
    """Return how many scenes are now sharing the threads or workers, and the client's memory."""
    batch = sharing.get()
    return max(min(batch.lanes, batch.unfinished), 1) if batch else 1


def active_client() -> "distributed.Client | None":
    """Return the caller's client, unless they have told Dask to work in this process.

    A Dask task has none: if it waited for other tasks, they might be waiting for its thread.
    """
    if "distributed" not in sys.modules:  # Then there is no client, and importing it is slow.
        return None
    if _dask_setting("scheduler") in (*_SERIAL_SCHEDULERS, *_THREADED_SCHEDULERS):
        return None
    if in_dask_task():
        return None
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


def in_dask_task() -> bool:
    if "distributed" not in sys.modules:
        return False
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def _dask_setting(key: str) -> str | int | None:
    """Return a value from Dask's configuration, without importing Dask for it."""
    dask = sys.modules.get("dask")
    return dask.config.get(key, None) if dask else None


def local_threads() -> int:
    """Return how many threads to use: our limit, or else Dask's, or else one for each processor.

    A Dask task keeps to one, which is its share of the worker.
    """
    if _dask_setting("scheduler") in _SERIAL_SCHEDULERS:
        return 1
    if limit := thread_limit.get() or _dask_setting("num_workers"):
        return int(limit)
    return 1 if in_dask_task() else usable_processors()


def task_slots() -> int:
    """Return how many jobs can run at once. It is 1 for a cluster that has no worker yet."""
    batch = sharing.get()
    if batch is None:
        return _count_slots()
    if time.monotonic() - batch.counted_at > _SECONDS_BETWEEN_COUNTS:
        batch.counted_at = time.monotonic()
        batch.slots = _count_slots()
    return batch.slots


def _count_slots() -> int:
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
                "Give them more, or a smaller --chunk, and run again."
            ) from error
        if kinds & {"CancelledError", "CommClosedError", "ClosedClientError"}:
            raise InterruptionError(
                "The connection to the scheduler was lost. Run again."
            ) from error
        raise


def stream_results(
    jobs: Iterable[Job[Result]], most_in_flight: int | None = None
) -> Generator[Result, None, None]:
    """Yield the jobs' results in order. Only a few jobs exist at a time, however many there are.

    `most_in_flight` lowers that number, for jobs whose arguments are large.
    """
    client = active_client()
    unstarted = iter(jobs)
    pending: deque[Started] = deque()
    counted_at = -math.inf
    largest = 0  # Of the results so far, in bytes.
    with cluster_faults(), _job_starter(client, pending) as start:
        while True:
            if time.monotonic() - counted_at > _SECONDS_BETWEEN_COUNTS:
                counted_at = time.monotonic()
                most_pending = _most_pending(client, most_in_flight)
            start(islice(unstarted, max(most_pending + 1 - len(pending), 0)))
            if not pending:
                return
            if client is None:
                results = [pending[0].result()]
            else:
                from dask.sizeof import sizeof

                results = _gather(
                    client, pending, most=_GATHERED_BYTES // largest if largest else 1
                )
                largest = max(largest, sizeof(results[-1]))
            for result in results:
                pending.popleft()  # Until now it could be cancelled.
                yield result


def _most_pending(client: "distributed.Client | None", limit: int | None) -> int:
    if client:
        wanted = max(_IN_FLIGHT_ON_WORKERS * task_slots(), _LEAST_IN_FLIGHT_ON_WORKERS)
    else:
        wanted = _IN_FLIGHT_ON_THREADS * task_slots()
    share = math.ceil(wanted / scenes_at_once())
    return share if limit is None else min(share, limit)


def _gather(client: "distributed.Client", pending: deque, most: int) -> list:
    """Wait for the oldest job, and fetch its result with those after it that are ready too."""
    from distributed import LocalCluster

    oldest, *later = pending
    ready = takewhile(lambda future: future.status == "finished", later[: max(most - 1, 0)])
    # A local scheduler lives in this process, which would handle each result three times.
    # Elsewhere the client may have no route to the workers.
    is_local = isinstance(client.cluster, LocalCluster)
    return client.gather([oldest, *ready], direct=True if is_local else None)


def _submit(client: "distributed.Client", jobs: Iterable[Job]) -> "Iterator[distributed.Future]":
    """Send the jobs in groups, since each message costs as much as several tasks."""
    unsent = iter(jobs)
    while group := list(islice(unsent, _JOBS_IN_A_MESSAGE)):
        if len(group) == 1 or any(job.lazy for job in group):
            yield from (job.submit(client) for job in group)
        else:
            calls = [Pickled.of(job.__call__) for job in group]
            yield from client.map(_call, calls, key=[job.unique_key() for job in group])


@contextmanager
def _job_starter(
    client: "distributed.Client | None", pending: deque[Started]
) -> Iterator[Callable[[Iterable[Job]], None]]:
    """Yield a function that starts jobs, on workers or else on threads, and adds them to `pending`.

    Jobs that are still pending at the end are given up.
    """
    batch = sharing.get()
    # A pool starts no thread until it is given a job.
    pool = batch.pool if batch else thread_pool()

    def start(jobs: Iterable[Job]) -> None:
        on_threads = (pool.submit(job.__call__) for job in jobs)
        for future in _submit(client, jobs) if client else on_threads:
            pending.append(future)
            if batch and batch.stopping.is_set():
                raise CancelledError

    if batch:
        batch.in_flight[id(pending)] = pending
    try:
        yield start
    finally:
        on_threads = [future for future in pending if isinstance(future, Future)]
        for running in [future for future in on_threads if not future.cancel()]:
            running.exception()  # Waits for it, as it may be writing to a folder that is to go.
        pending.clear()  # A cluster forgets the tasks whose futures are gone.
        if batch:
            del batch.in_flight[id(pending)]
        else:
            pool.shutdown()


def thread_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(local_threads(), thread_name_prefix="hsiscale")


@contextmanager
def beside(function: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Call a function while the block runs, if there is a thread to spare, or else when asked.

    It fills the moments in which the block's own jobs leave a core idle, and shows no progress.
    """
    call = partial(copy_context().run, unshown, function)
    if local_threads() == 1:
        yield call
        return
    with ThreadPoolExecutor(1, thread_name_prefix="hsiscale") as pool:
        yield pool.submit(call).result


def run_stage(title: str, jobs: Sequence[Job[Result]]) -> Generator[Result, None, None]:
    """Yield the jobs' results in order, and show their progress under this title."""
    with stage(title, len(jobs)) as advance, closing(stream_results(jobs)) as results:
        for result in results:
            advance()
            yield result
