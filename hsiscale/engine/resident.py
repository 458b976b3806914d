"""Data that is loaded once, stays where it is, and is summed over again and again."""

import math
import os
import pickle
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import IO, TYPE_CHECKING, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from hsiscale.engine.progress import stage
from hsiscale.engine.scheduling import (
    Job,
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

memory_limit: ContextVar[int | None] = ContextVar("memory_limit", default=None)

_ALWAYS_FITS = 1 << 28  # Bytes that are kept without asking how much memory there is.
_FAN_IN = 8  # The most partial sums that one task, or the client, adds up.
# A task's inputs must be in memory together, so small tasks leave a worker room to spill.
_TASKS_IN_THREAD_MEMORY = 8
_TASK_BYTES_WITHOUT_LIMIT = 1 << 30


class Total(Protocol[Item]):
    """Adds up term(item, argument), which is a float32 vector, over all the resident items."""

    def __call__(
        self, term: Callable[[Item, Argument], np.ndarray], argument: Argument
    ) -> np.ndarray: ...


@contextmanager
def keep_resident(
    title: str, jobs: Sequence[Job[Sequence[Item]]], sizes: Sequence[int]
) -> Iterator[Total[Item]]:
    """Run jobs that each return a batch of items, keep the items, and yield a way to sum over them.

    `sizes` has each batch's bytes, roughly. Sums are in float64, where adding float32 values is
    all but exact. So they do not depend on how the items are shared out, and neither does a model.
    """
    client = active_client()
    if client:
        with cluster_faults():
            on_workers = _OnWorkers(client, title, jobs, sizes)
            try:
                yield on_workers.total
            finally:
                on_workers.batches.clear()  # The cluster forgets results whose futures are gone.
    else:
        with _OnThreads(title, jobs, sizes) as on_threads:
            yield on_threads.total


def _sum_terms(
    term: Callable[[Item, Argument], np.ndarray], argument: Argument, *batches: Sequence[Item]
) -> np.ndarray:
    total: np.ndarray = np.zeros((), np.float64)
    for batch in batches:
        for item in batch:
            total = total + term(item, argument).astype(np.float64)
    return total


def _add(*sums: np.ndarray) -> np.ndarray:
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

    def __init__(
        self, title: str, jobs: Sequence[Job[Sequence[Item]]], sizes: Sequence[int]
    ) -> None:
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

    def __enter__(self) -> "_OnThreads[Item]":
        return self

    def __exit__(self, *exception: object) -> None:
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
            total: np.ndarray = np.zeros((), np.float64)
            for index in share:
                if self.closing:  # After an interrupt, nobody waits for the sum.
                    break
                total = total + _sum_terms(term, argument, self.loaders[index]())
            return total

        return _add(*self.pool.map(sum_share, self.shares))


def _memory_budget(wanted: int) -> int:
    """Return the bytes to keep in memory: half of the user's limit, or else of the machine's."""
    if limit := memory_limit.get():
        return limit // 2
    if wanted < _ALWAYS_FITS:
        return wanted
    from distributed.system import MEMORY_LIMIT  # It knows a container's limit too.

    return MEMORY_LIMIT // 2


class _Task(NamedTuple):
    """Batches, by their indices, that are summed together, and the worker that should do it."""

    worker: str | None
    indices: list[int]


class _OnWorkers(Generic[Item]):
    """Batches as the futures of their jobs, which Dask runs again if a worker dies."""

    def __init__(
        self,
        client: "Client",
        title: str,
        jobs: Sequence[Job[Sequence[Item]]],
        sizes: Sequence[int],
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
        """Share the batches among the workers' threads, anew whenever workers have come or gone."""
        threads_by_worker = self.client.nthreads()
        if self.tasks and threads_by_worker == self.threads_by_worker:
            return
        self.threads_by_worker = threads_by_worker
        self.tasks = []
        task_bytes = _most_task_bytes(self.client)
        workers = _worker_of_each_thread(threads_by_worker)
        for worker, share in zip(workers, _partition(self.sizes, len(workers)), strict=True):
            share_bytes = sum(self.sizes[index] for index in share)
            task_count = min(max(math.ceil(share_bytes / task_bytes), 1), len(share))
            self.tasks += [_Task(worker, share[start::task_count]) for start in range(task_count)]

    def total(self, term: Callable[[Item, Argument], np.ndarray], argument: Argument) -> np.ndarray:
        self._plan_tasks()
        sum_batches = partial(_sum_terms, term, argument)
        submit = partial(self.client.submit, pure=False)
        sums = []
        for task in self.tasks:
            batches = [self.batches[index] for index in task.indices]
            sums.append(submit(sum_batches, *batches, **preferring(task.worker)))
        while len(sums) > _FAN_IN:  # Add them up in a tree, so that few reach the client.
            groups = [sums[start : start + _FAN_IN] for start in range(0, len(sums), _FAN_IN)]
            sums = [submit(_add, *group) for group in groups]
        return _add(*self.client.gather(sums))


def _most_task_bytes(client: "Client") -> int:
    """Return the most input that a task may have, to suit the thread with the least memory."""
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    limits = [
        worker["memory_limit"] // (_TASKS_IN_THREAD_MEMORY * worker["nthreads"])
        for worker in workers
        if worker["memory_limit"]
    ]
    return min(limits, default=_TASK_BYTES_WITHOUT_LIMIT)


def _worker_of_each_thread(threads_by_worker: Mapping[str, int]) -> list[str | None]:
    """List every worker's first thread, then every second one, and so on.

    While there are no workers, a single None stands for whichever comes first.
    """
    workers: list[str | None] = []
    for thread in range(max(threads_by_worker.values(), default=0)):
        workers += sorted(worker for worker, count in threads_by_worker.items() if thread < count)
    return workers or [None]
