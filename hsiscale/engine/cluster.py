"""Starting or joining a cluster, and checking its workers before long work."""

import importlib.metadata
import logging
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from hsiscale.engine.resident import memory_limit
from hsiscale.engine.scheduling import active_client, cluster_faults, local_threads, thread_limit
from hsiscale.errors import InterruptionError, SettingsError, listed
from hsiscale.version import __version__

log = logging.getLogger(__name__)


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
    with ExitStack() as stack:
        stack.callback(thread_limit.reset, thread_limit.set(threads))
        stack.callback(memory_limit.reset, memory_limit.set(_bytes(memory) if memory else None))
        if workers:
            stack.enter_context(_local_cluster(workers, threads))
        elif scheduler:
            stack.enter_context(_join(scheduler))
        yield


def _bytes(size: str) -> int:
    from dask.utils import parse_bytes

    try:
        if (count := parse_bytes(size)) >= 1 << 20:
            return count
    except ValueError:
        pass
    raise SettingsError(f"--memory cannot take {size!r}. Give a size such as 4GiB.")


@contextmanager
def _local_cluster(workers: int, threads: int | None) -> Iterator[None]:
    import dask
    from distributed import Client, LocalCluster

    limit, environment = memory_limit.get(), dict(os.environ)
    with (
        tempfile.TemporaryDirectory(prefix="hsiscale-") as folder,
        dask.config.set({"temporary-directory": folder}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=threads or max(local_threads() // workers, 1),
            host="127.0.0.1",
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
            for name in set(os.environ) - set(environment):  # It sets OMP_NUM_THREADS and more.
                del os.environ[name]


@contextmanager
def _join(scheduler: str) -> Iterator[None]:
    from distributed import Client

    where = {"scheduler_file" if scheduler.endswith(".json") else "address": scheduler}
    if "scheduler_file" in where and not os.path.exists(scheduler):
        raise SettingsError(f"The scheduler file {scheduler} does not exist. Check --scheduler.")
    try:
        client = Client(**where)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InterruptionError(
            f"Cannot reach the scheduler at {scheduler} ({error}). Check --scheduler, and for "
            "tls:// the certificates in Dask's distributed.comm.tls settings."
        ) from error
    with client, cluster_faults():
        if not client.nthreads():
            log.info("Waiting for the cluster's first worker.")
            client.wait_for_workers(1)
        yield


def check_workers(probe: Callable[[], object]) -> None:
    """Refuse a cluster in which a worker has another version of hsiscale, or fails the probe."""
    client = active_client()
    if client is None:
        return
    with cluster_faults():
        # This function comes from the standard library, so a worker without hsiscale can run it.
        versions = client.run(importlib.metadata.version, "hsiscale", on_error="return")
        for address, version in _answers(versions):
            if version != __version__:
                found = "no hsiscale" if isinstance(version, Exception) else f"hsiscale {version}"
                raise SettingsError(
                    f"Worker {address} has {found}, and this client has {__version__}. "
                    "Install the same version everywhere."
                )
        answers = _answers(client.run(_in_thread, probe, on_error="return"))
    failed = {address: answer for address, answer in answers if isinstance(answer, Exception)}
    if failed:
        raise SettingsError(
            f"Worker {listed(failed, 3)} cannot read the scene. Workers need it at the same path "
            f"or URL, with their own credentials. {next(iter(failed.values()))}"
        )


def _answers(by_worker: dict[str, Any]) -> list[tuple[str, Any]]:
    """A worker that dies while it is being asked is no reason to stop."""
    from distributed.comm import CommClosedError

    return [
        (address, answer)
        for address, answer in by_worker.items()
        if not isinstance(answer, CommClosedError) and type(answer) is not OSError
    ]


async def _in_thread(probe: Callable[[], object]) -> None:
    """A slow read on the worker's event loop would stop its heartbeat."""
    import asyncio

    await asyncio.to_thread(probe)
