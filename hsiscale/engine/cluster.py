"""Starting or joining a cluster, and checking its workers before long work."""

import importlib.metadata
import logging
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from hsiscale.engine.resident import memory_limit
from hsiscale.engine.scheduling import active_client, cluster_faults, local_threads, thread_limit
from hsiscale.errors import InterruptionError, SettingsError, listed
from hsiscale.version import __version__

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)

_LEAST_MEMORY = 1 << 20  # Anything less is a size whose unit was forgotten.
_NO_WEB_PAGES: dict[str, list[str]] = {  # They ask for no login.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}


@contextmanager
def resources(
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    memory: str | None = None,
) -> Iterator[None]:
    """Run the jobs of this block on threads, on local processes or on a scheduler's workers."""
    if workers and scheduler:
        raise SettingsError("--workers starts a cluster and --scheduler joins one. Give just one.")
    memory_bytes = _parse_memory(memory) if memory else None
    with ExitStack() as stack:
        stack.callback(thread_limit.reset, thread_limit.set(threads))
        stack.callback(memory_limit.reset, memory_limit.set(memory_bytes))
        if workers:
            stack.enter_context(_local_cluster(workers, threads))
        elif scheduler:
            stack.enter_context(_join(scheduler))
        yield


def _parse_memory(size: str) -> int:
    """Return the bytes in a size such as `4GiB`."""
    from dask.utils import parse_bytes

    with suppress(ValueError):
        if (count := parse_bytes(size)) >= _LEAST_MEMORY:
            return count
    raise SettingsError(f"--memory cannot take {size!r}. Give a size such as 4GiB.")


@contextmanager
def _local_cluster(workers: int, threads: int | None) -> Iterator[None]:
    import dask
    from distributed import Client, LocalCluster, Security

    limit = memory_limit.get()
    earlier_variables = set(os.environ)
    with (
        tempfile.TemporaryDirectory(prefix="hsiscale-") as folder,
        dask.config.set({"temporary-directory": folder, **_NO_WEB_PAGES}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=threads or max(local_threads() // workers, 1),
            host="127.0.0.1",
            # Every account on the machine can reach loopback, and so could run code as this one.
            security=Security.temporary(),
            # With no address at all, the scheduler's web server listens on every interface.
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=limit // workers if limit else "auto",
            silence_logs=logging.CRITICAL,
            # Ctrl-C reaches the whole process group; the client then closes the workers in order.
            preload=["import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"],
        ) as cluster,
        Client(cluster),
    ):
        try:
            yield
        finally:
            # The cluster has set OMP_NUM_THREADS and more in this process.
            for name in set(os.environ) - earlier_variables:
                del os.environ[name]


@contextmanager
def _join(scheduler: str) -> Iterator[None]:
    from distributed import Client

    is_file = scheduler.endswith(".json")
    if is_file and not os.path.exists(scheduler):
        raise SettingsError(f"The scheduler file {scheduler} does not exist. Check --scheduler.")
    try:
        client = Client(scheduler_file=scheduler) if is_file else Client(address=scheduler)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InterruptionError(
            f"Cannot reach the scheduler at {scheduler} ({error}). Check --scheduler, and for "
            "tls:// the certificates in Dask's distributed.comm.tls settings."
        ) from error
    with client, cluster_faults():
        if not client.nthreads():
            log.info("Waiting for the cluster's first worker.")
            # An adaptive cluster grows only when it has a task, so one is needed to wait for.
            client.submit(int, pure=False).result()
        yield


def check_workers(probe: Callable[[], object]) -> None:
    """Refuse a cluster in which a worker has another version of hsiscale, or fails the probe."""
    client = active_client()
    if client is None:
        return
    with cluster_faults():
        _check_versions(client)
        answers = _of_live_workers(client.run(_in_thread, probe, on_error="return"))
    errors = {address: error for address, error in answers.items() if isinstance(error, Exception)}
    if errors:
        first_error = next(iter(errors.values()))
        raise SettingsError(
            f"Worker {listed(errors, most=3)} cannot read the scene. Workers need it at the same "
            f"path or URL, with their own credentials. {first_error}"
        )


def _check_versions(client: "Client") -> None:
    # This function comes from the standard library, so a worker without hsiscale can run it.
    versions = client.run(importlib.metadata.version, "hsiscale", on_error="return")
    for address, version in _of_live_workers(versions).items():
        if version != __version__:
            found = "no hsiscale" if isinstance(version, Exception) else f"hsiscale {version}"
            raise SettingsError(
                f"Worker {address} has {found}, and this client has {__version__}. "
                "Install the same version everywhere."
            )


def _of_live_workers(answers: Mapping[str, object]) -> dict[str, object]:
    """Drop the answers of workers that died while being asked, which is no reason to stop."""
    from distributed.comm import CommClosedError

    # A plain OSError is a failed connection. Its subclasses, such as a missing file, are answers.
    return {
        address: answer
        for address, answer in answers.items()
        if not isinstance(answer, CommClosedError) and type(answer) is not OSError
    }


async def _in_thread(probe: Callable[[], object]) -> None:
    """Run the probe off the worker's event loop, where a slow read would stop its heartbeat."""
    import asyncio

    await asyncio.to_thread(probe)
