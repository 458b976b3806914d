"""Several scenes under way at once, so that small ones keep all the threads or workers busy."""

import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

from hsiscale.engine.progress import stage
from hsiscale.engine.scheduling import Sharing, active_client, sharing, task_slots, thread_pool

Item = TypeVar("Item")
Result = TypeVar("Result")

# A scene also spends time on the client, so it takes more scenes than slots to fill the slots.
_LANES_PER_SLOT = 2
_LEAST_LANES_ON_WORKERS = 16  # A cluster may yet grow.
_SECONDS_IN_A_SPELL = 0.1
_MOST_LANES = 64  # Each holds a result in memory, and a few open files.


@contextmanager
def run_batch(
    title: str, function: Callable[[Item], Result], items: Sequence[Item]
) -> Iterator[list[Future[Result]]]:
    """Call a function on each item, several at a time, and yield the calls' futures in order.

    Each call has a thread, or lane, that only starts jobs and takes their results. All the calls
    share one set of threads or workers, one limit on the jobs in flight, and one stage of progress.
    Leaving the block stops the calls that are under way, and waits for them to tidy up.
    """
    slots = task_slots()
    least_lanes = _LEAST_LANES_ON_WORKERS if active_client() else 1
    lane_count = min(max(_LANES_PER_SLOT * slots, least_lanes), _MOST_LANES, len(items) or 1)
    lock = threading.Lock()
    outside = contextvars.copy_context()

    with (
        stage(title, len(items)) as advance,
        thread_pool() as pool,
        ThreadPoolExecutor(lane_count, thread_name_prefix="hsiscale-scene") as lanes,
    ):
        batch = Sharing(
            scenes=len(items), lanes=lane_count, unfinished=len(items), slots=slots, pool=pool
        )

        def call(item: Item) -> Result:
            sharing.set(batch)
            try:
                return function(item)
            finally:
                with lock:
                    batch.unfinished -= 1
                    advance()

        try:
            yield [lanes.submit(outside.copy().run, call, item) for item in items]
        finally:
            batch.stopping.set()
            lanes.shutdown(wait=False, cancel_futures=True)
            _cancel_jobs(batch)


def result_of(call: Future[Result]) -> Result:
    """Wait for a call in short spells, since on Windows Ctrl-C cannot end a wait."""
    while not call.done():
        wait([call], _SECONDS_IN_A_SPELL)
    return call.result()


def _cancel_jobs(batch: Sharing) -> None:
    """Cancel the jobs in flight, which wakes the lanes that wait for them."""
    futures = [future for pending in list(batch.in_flight.values()) for future in list(pending)]
    client = active_client()
    if client is None:
        for future in futures:
            future.cancel()
    elif futures and client.status == "running":
        client.cancel(futures)
