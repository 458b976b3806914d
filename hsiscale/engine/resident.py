"""Data that is loaded once, stays where it is, and is summed over again and again."""

import os
import pickle
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from hsiscale.engine.progress import stage
from hsiscale.engine.scheduling import Job, active_client, cluster_faults, local_threads, run_stage
from hsiscale.errors import InterruptionError

memory_limit: ContextVar[int | None] = ContextVar("memory_limit", default=None)
_FAN_IN = 8

# term(item, argument) gives a float32 vector, and a Total adds them up over all the items.
Term = Callable[[Any, Any], np.ndarray]
Total = Callable[[Term, Any], np.ndarray]


@contextmanager
def keep_resident(title: str, jobs: Sequence[Job], sizes: Sequence[int]) -> Iterator[Total]:
    """Run jobs that each return a list of items, of about `sizes` bytes, and keep the items.

    Sums are in float64, where adding float32 values is all but exact. So they do not depend on
    how the items are shared out, and neither does a model.
    """
    client = active_client()
    if client:
        with cluster_faults():
            held = _OnWorkers(client, title, jobs, sizes)
            try:
                yield held.total
            finally:
                held.futures.clear()
    else:
        with _OnThreads(title, jobs, sizes) as local:
            yield local.total


def _sum_terms(term: Term, argument: Any, *lists: Sequence[Any]) -> Any:
    total: Any = np.float64(0)
    for items in lists:
        for item in items:
            total = total + term(item, argument).astype(np.float64)
    return total


def _add(*parts: np.ndarray) -> Any:
    return sum(parts)


def _deal(sizes: Sequence[int], hands: int) -> list[list[int]]:
    """Share out indices so that the hands' sizes are even."""
    dealt: list[list[int]] = [[] for _ in range(hands)]
    loads = np.zeros(hands)
    for index in np.argsort(sizes, kind="stable")[::-1]:
        hand = int(loads.argmin())
        dealt[hand].append(int(index))
        loads[hand] += sizes[index]
    return dealt


class _OnThreads:
    """Items in this process. What outgrows the memory limit goes to a file with no name."""

    def __init__(self, title: str, jobs: Sequence[Job], sizes: Sequence[int]) -> None:
        self.parts: list[Callable[[], Sequence[Any]]] = []
        self.spill: Any = None
        self.lock = threading.Lock()
        room = _room(sum(sizes))
        for items, size in zip(run_stage(title, jobs), sizes, strict=True):
            room -= size
            self.parts.append(partial(list, items) if room >= 0 else self._spill(items))
        self.hands = [hand for hand in _deal(sizes, local_threads()) if hand]
        self.pool = ThreadPoolExecutor(len(self.hands), "hsiscale")

    def __enter__(self) -> "_OnThreads":
        return self

    def __exit__(self, *exception: object) -> None:
        self.hands.clear()  # Tells a round that is under way to stop.
        self.pool.shutdown(cancel_futures=True)
        if self.spill:
            self.spill.close()

    def _spill(self, items: Sequence[Any]) -> Callable[[], Sequence[Any]]:
        try:
            self.spill = self.spill or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            start = self.spill.seek(0, os.SEEK_END)
            with open(self.spill.fileno(), "wb", closefd=False) as file:
                pickle.dump(items, file, protocol=5)
        except OSError as error:
            raise InterruptionError(
                f"Cannot spill training data to {tempfile.gettempdir()}: {error.strerror}. "
                "Point TMPDIR at a larger disk, or raise --memory."
            ) from error
        return partial(self._reload, start)

    def _reload(self, start: int) -> Sequence[Any]:
        with self.lock, open(self.spill.fileno(), "rb", closefd=False) as file:
            file.seek(start)
            return pickle.load(file)

    def total(self, term: Term, argument: Any) -> np.ndarray:
        def play(hand: list[int]) -> Any:
            return sum(_sum_terms(term, argument, self.parts[i]()) for i in hand if self.hands)

        return _add(*self.pool.map(play, self.hands))


def _room(wanted: int) -> int:
    """Half of the memory limit, which is the machine's or the container's unless it was set."""
    if limit := memory_limit.get():
        return limit // 2
    if wanted < 1 << 28:
        return wanted
    from distributed.system import MEMORY_LIMIT

    return MEMORY_LIMIT // 2


class _OnWorkers:
    """Items as the futures of their jobs, which Dask runs again if a worker dies."""

    def __init__(self, client: Any, title: str, jobs: Sequence[Job], sizes: Sequence[int]) -> None:
        from distributed import as_completed

        self.client, self.sizes = client, sizes
        self.workers: dict[str, int] = {}
        self.tasks: list[tuple[dict[str, Any], list[int]]] = []
        self._plan()
        placed = {index: placement for placement, indices in self.tasks for index in indices}
        self.futures = [job.submit(client, **placed[index]) for index, job in enumerate(jobs)]
        with stage(title, len(jobs)) as advance:
            for future in as_completed(self.futures):
                if future.status in ("error", "cancelled"):
                    future.result()
                advance()

    def _plan(self) -> None:
        """A task for each worker thread, drawn up anew whenever workers have come or gone."""
        workers = self.client.nthreads()
        if workers == self.workers and self.tasks:
            return
        self.workers, self.tasks = workers, []
        details = self.client.scheduler_info(n_workers=-1)["workers"].values()
        # A task's inputs must be in memory together, so smaller tasks leave room to spill.
        most = min(
            (w["memory_limit"] // (8 * w["nthreads"]) for w in details if w["memory_limit"]),
            default=1 << 30,
        )
        threads = [name for turn in range(max(workers.values(), default=0))
                   for name in sorted(workers) if turn < workers[name]]  # fmt: skip
        for name, hand in zip(threads or [None], _deal(self.sizes, len(threads) or 1), strict=True):
            # A strict pin would wait for ever on a worker that has died.
            placement = {"workers": [name], "allow_other_workers": True} if name else {}
            count = min(-(-sum(self.sizes[index] for index in hand) // most), len(hand))
            self.tasks += [(placement, hand[start::count]) for start in range(count)]

    def total(self, term: Term, argument: Any) -> np.ndarray:
        self._plan()
        bound = partial(_sum_terms, term, argument)
        submit = partial(self.client.submit, pure=False)
        parts = [
            submit(bound, *(self.futures[index] for index in indices), **placement)
            for placement, indices in self.tasks
        ]
        while len(parts) > _FAN_IN:
            parts = [submit(_add, *parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
        return _add(*self.client.gather(parts))
