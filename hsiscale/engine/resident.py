"""Data that is loaded once, stays where it is, and is summed over again and again."""

import math
import os
import pickle
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import IO, TYPE_CHECKING, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from hsiscale.engine.progress import stage
from hsiscale.engine.scheduling import (
    Job,
    Pickled,
    active_client,
    cluster_faults,
    local_threads,
    preferring,
    run_stage,
)
from hsiscale.errors import InterruptionError

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item", covariant=True)
Argument = TypeVar("Argument")
Loads = Sequence[Job[Sequence[Item]]]  # Each job returns a batch of items.

memory_limit: ContextVar[int | None] = ContextVar("memory_limit", default=None)

_ALWAYS_FITS = 1 << 28  # Bytes that are kept without asking how much memory there is.
_SECONDS_A_BYTE = 5e-10  # That a thread takes over the default model's rows in a round.
_SECONDS_A_TASK = 0.01  # That a task adds to a round, with its weights and its sum.
_ENOUGH_BATCHES = 128
_MOST_BUNDLE_BYTES = 128 << 20
_MEMORY_FOR_ITEMS = 0.4  # Of a worker's limit. Dask starts to spill at 0.6.
# A task's inputs must be in memory together, so small tasks leave a full worker room to spill.
_TASKS_IN_THREAD_MEMORY = 8


class Total(Protocol[Item]):
    """Adds up term(item, argument), which is a float32 vector, over all the resident items."""

    def __call__(
        self, term: Callable[[Item, Argument], np.ndarray], argument: Argument
    ) -> np.ndarray: ...


@contextmanager
def keep_resident(title: str, jobs: Loads[Item], sizes: Sequence[int]) -> Iterator[Total[Item]]:
    """Run jobs that each return a batch of items, keep the items, and yield a way to sum over them.

    `sizes` has each batch's bytes, roughly. Sums are in float64, where adding float32 values is
    all but exact. So they do not depend on how the items are shared out, and neither does a model.
    """
    if client := active_client():
        with cluster_faults():
            on_workers = _OnWorkers(client, title, *_bundled(jobs, sizes))
            try:
                yield on_workers.total
            finally:
                on_workers.batches.clear()  # The cluster forgets results whose futures are gone.
    else:
        with closing(_OnThreads(title, jobs, sizes)) as on_threads:
            yield on_threads.total


def _sum_terms(
    term: Callable[[Item, Argument], np.ndarray], argument: Argument, *batches: Sequence[Item]
) -> np.ndarray:
    return _add(term(item, argument).astype(np.float64) for batch in batches for item in batch)


def _add(sums: Iterable[np.ndarray]) -> np.ndarray:
    return sum(sums, start=np.zeros((), np.float64))


def _partition(sizes: Sequence[int], count: int) -> list[list[int]]:
    """Split the indices of `sizes` into `count` shares of about equal size.

    The largest goes first, and each goes to the share that has the least so far.
    """
    shares: list[list[int]] = [[] for _ in range(count)]
    share_sizes = np.zeros(count)
    largest_first = np.argsort(sizes, kind="stable")[::-1]
    for index in largest_first.tolist():
        smallest = int(share_sizes.argmin())
        shares[smallest].append(index)
        share_sizes[smallest] += sizes[index]
    return shares


class _OnThreads(Generic[Item]):
    """Batches in this process. Those that outgrow the memory limit go to a temporary file."""

    def __init__(self, title: str, jobs: Loads[Item], sizes: Sequence[int]) -> None:
        self.loaders: list[Callable[[], Sequence[Item]]] = []  # One for each batch.
        self.spill_file: IO[bytes] | None = None
        self.spill_lock = threading.Lock()
        self.closing = False
        free_bytes = _memory_budget(wanted=sum(sizes))
        for batch, size in zip(run_stage(title, jobs), sizes, strict=True):
            free_bytes -= size
            self.loaders.append(partial(list, batch) if free_bytes >= 0 else self._spill(batch))
        self.shares = [share for share in _partition(sizes, local_threads()) if share]
        self.pool = ThreadPoolExecutor(len(self.shares), thread_name_prefix="hsiscale")

    def close(self) -> None:
        self.closing = True
        self.pool.shutdown(cancel_futures=True)
        if self.spill_file:
            self.spill_file.close()

    def _spill(self, batch: Sequence[Item]) -> Callable[[], Sequence[Item]]:
        """Append a batch to the temporary file, and return a function that loads it again."""
        try:
            if self.spill_file is None:
                self.spill_file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            start = self.spill_file.seek(0, os.SEEK_END)
            descriptor = self.spill_file.fileno()
            with open(descriptor, "wb", closefd=False) as file:
                pickle.dump(batch, file, protocol=5)  # The first that does not copy arrays.
        except OSError as error:
            raise InterruptionError(
                f"Cannot spill training data to {tempfile.gettempdir()}: {error.strerror}. "
                "Point TMPDIR at a larger disk, or raise --memory."
            ) from error
        return partial(self._reload, descriptor, start)

    def _reload(self, descriptor: int, start: int) -> Sequence[Item]:
        with self.spill_lock, open(descriptor, "rb", closefd=False) as file:
            file.seek(start)
            return pickle.load(file)

    def total(self, term: Callable[[Item, Argument], np.ndarray], argument: Argument) -> np.ndarray:
        def sum_share(share: list[int]) -> np.ndarray:
            # After an interrupt, nobody waits for the sum.
            loaders = (self.loaders[index] for index in share if not self.closing)
            return _add(_sum_terms(term, argument, load()) for load in loaders)

        return _add(self.pool.map(sum_share, self.shares))


def _memory_budget(wanted: int) -> int:
    """Return the bytes to keep in memory: half of the user's limit, or else of the machine's."""
    if limit := memory_limit.get():
        return limit // 2
    if wanted < _ALWAYS_FITS:
        return wanted
    from distributed.system import MEMORY_LIMIT  # It knows a container's limit too.

    return MEMORY_LIMIT // 2


class _Worker(NamedTuple):
    """With no address, it stands for whichever comes first."""

    address: str | None
    threads: int = 1
    memory: float = math.inf


class _Task(NamedTuple):
    """Batches, by their indices, that are summed together on so many of a worker's threads."""

    worker: str | None
    threads: int
    indices: list[int]


class _OnWorkers(Generic[Item]):
    """Batches as the futures of their jobs, which Dask runs again if a worker dies."""

    def __init__(
        self, client: "Client", title: str, jobs: Loads[Item], sizes: Sequence[int]
    ) -> None:
        from distributed import as_completed

        self.client = client
        self.sizes = sizes
        self.threads_by_worker: dict[str, int] = {}
        self.tasks: list[_Task] = []
        self._plan_tasks()
        worker_of = {index: task.worker for task in self.tasks for index in task.indices}
        self.batches = [job.submit(client, worker_of[index]) for index, job in enumerate(jobs)]
        with stage(title, len(jobs)) as advance:
            for future in as_completed(self.batches):
                if future.status in ("error", "cancelled"):
                    future.result()  # Raises the job's error.
                advance()

    def _plan_tasks(self) -> None:
        """Share the batches among the workers, anew whenever some have come or gone."""
        threads_by_worker = self.client.nthreads()
        if self.tasks and threads_by_worker == self.threads_by_worker:
            return
        self.threads_by_worker = threads_by_worker
        described = self.client.scheduler_info(n_workers=-1)["workers"]
        workers = [
            _Worker(address, about["nthreads"], about["memory_limit"] or math.inf)
            for address, about in sorted(described.items())
        ]
        self.tasks = _share_out(self.sizes, _that_pay(workers or [_Worker(None)], sum(self.sizes)))

    def total(self, term: Callable[[Item, Argument], np.ndarray], argument: Argument) -> np.ndarray:
        self._plan_tasks()
        sum_batches = Pickled.of(partial(_sum_terms, term, argument))
        sums = [
            self.client.submit(
                _sum_on_threads,
                sum_batches,
                task.threads,
                *(self.batches[index] for index in task.indices),
                pure=False,
                **preferring(task.worker),
            )
            for task in self.tasks
        ]
        return _add(self.client.gather(sums))


def _bundled(jobs: Loads[Item], sizes: Sequence[int]) -> tuple[Loads[Item], Sequence[int]]:
    """Join very many jobs into fewer, since every round costs the scheduler time for each."""
    step = min(len(jobs) // _ENOUGH_BATCHES, _MOST_BUNDLE_BYTES // max(*sizes, 1))
    if step < 2 or any(job.lazy for job in jobs):
        return jobs, sizes
    firsts = range(0, len(jobs), step)
    bundles = [Job(_load_all, tuple(jobs[first : first + step])) for first in firsts]
    return bundles, [sum(sizes[first : first + step]) for first in firsts]


def _load_all(*jobs: Job[Sequence[Item]]) -> list[Item]:
    return [item for job in jobs for item in job()]


def _that_pay(workers: list[_Worker], size: int) -> list[_Worker]:
    """Return the workers that each save a round more time than they cost, or hold its data."""
    first, *others = sorted(workers, key=lambda worker: -worker.threads)
    chosen, threads, memory = [first], first.threads, first.memory
    for worker in others:
        saved = size * _SECONDS_A_BYTE * (1 / threads - 1 / (threads + worker.threads))
        if saved < _SECONDS_A_TASK and size <= _MEMORY_FOR_ITEMS * memory:
            break
        chosen.append(worker)
        threads += worker.threads
        memory += worker.memory
    return chosen


def _share_out(sizes: Sequence[int], workers: Sequence[_Worker]) -> list[_Task]:
    """Return a task for each worker, or many small ones for a worker whose share must spill."""
    # Every worker's first thread, then every second one, and so on.
    most_threads = max(worker.threads for worker in workers)
    slots = [one for thread in range(most_threads) for one in workers if thread < one.threads]
    shares: dict[_Worker, list[int]] = {}
    for worker, indices in zip(slots, _partition(sizes, len(slots)), strict=True):
        shares.setdefault(worker, []).extend(indices)
    tasks = []
    for (address, threads, memory), share in shares.items():
        size = sum(sizes[index] for index in share)
        if size > _MEMORY_FOR_ITEMS * memory:
            count = min(math.ceil(size * _TASKS_IN_THREAD_MEMORY * threads / memory), len(share))
            tasks += [_Task(address, 1, share[start::count]) for start in range(count)]
        elif share:
            tasks.append(_Task(address, threads, share))
    return tasks


def _sum_on_threads(sum_batches: Pickled, threads: int, *batches: Sequence[object]) -> np.ndarray:
    """Use the worker's other threads too, which have no task in a round."""
    items = [item for batch in batches for item in batch]
    shares = [items[start::threads] for start in range(min(threads, len(items)))]
    with ThreadPoolExecutor(threads, thread_name_prefix="hsiscale") as pool:
        return _add(pool.map(sum_batches.load(), shares))
