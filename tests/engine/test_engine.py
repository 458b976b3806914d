import os
import socket
import threading

import numpy as np
import pytest

import hsiscale
from hsiscale.api.labels import as_labels
from hsiscale.engine import resident
from hsiscale.engine.cluster import check_workers, resources
from hsiscale.engine.scheduling import Job, stream_results
from hsiscale.options import Settings
from hsiscale.scenes.arrays.dataarray import from_dataarray
from hsiscale.targets import TARGETS
from hsiscale.training.data.training_set import prepare_training
from hsiscale.training.learners.windowed.objective import shard_term
from hsiscale.training.learners.windowed.shards import shard_jobs
from tests import definition, samples


@pytest.fixture(scope="module")
def work():
    """Jobs for a scene of several shards, and some weights."""
    farm = samples.farm(150, 200)
    scene = from_dataarray(farm.cube, "farm")
    labels = as_labels(farm.train, scene.grid)
    problem = prepare_training(scene, labels, Settings(), TARGETS["classes"])
    jobs, sizes = shard_jobs(problem, labels, 5)
    return (
        jobs,
        [100 * size for size in sizes],  # As if they were worth two workers.
        definition.random_weights(np.random.default_rng(0), 24, 5, 20, 4).layers("sigmoid"),
    )


def total(work, **options):
    jobs, sizes, net = work
    with resources(**options), resident.keep_resident("", jobs, sizes) as summed:
        return summed(shard_term, net)


def test_loss_and_gradient_are_the_same_on_one_thread_and_on_two_workers(work, cluster):
    from distributed import Client, get_task_stream

    alone = total(work, threads=1)
    with Client(cluster) as client, get_task_stream(client) as tasks:
        np.testing.assert_allclose(total(work), alone, rtol=1e-9)
    rounds = [task["worker"] for task in tasks.data if "sum_on_threads" in str(task["key"])]
    assert len(rounds) == len(set(rounds)) == 2


def test_shards_that_outgrow_memory_spill_and_give_the_same_sum(work, monkeypatch):
    reloads, reload = [], resident._OnThreads._reload
    monkeypatch.setattr(resident._OnThreads, "_reload", lambda *a: reloads.append(1) or reload(*a))
    np.testing.assert_allclose(
        total(work, threads=2, memory="200MiB"), total(work, threads=1), rtol=1e-9
    )
    assert 0 < len(reloads) < len(work[0])


@pytest.mark.parametrize(("size", "tasks"), [(1000, 1), (10 << 20, 2), (1 << 40, 20)])
def test_a_round_takes_a_task_for_each_worker_that_pays_unless_its_share_must_spill(
    client, size, tasks
):
    from distributed import get_task_stream

    jobs = [Job(list, ((np.float32([n, 1]),),)) for n in range(20)]
    with resident.keep_resident("", jobs, [size] * 20) as summed, get_task_stream() as stream:
        assert summed(np.multiply, 2).tolist() == [380, 40]
    assert sum("sum" in task["key"] for task in stream.data) == tasks


def test_shards_outlive_a_worker_and_spread_out_when_it_is_back(work, client):
    from distributed import get_task_stream

    jobs, sizes, net = work
    with resident.keep_resident("", jobs, sizes) as summed:
        before, (victim, pid) = summed(shard_term, net), client.run(os.getpid).popitem()
        os.kill(pid, 9)
        while victim in client.nthreads():
            np.testing.assert_allclose(summed(shard_term, net), before, rtol=1e-9)
        client.wait_for_workers(2, timeout=60)
        with get_task_stream(client) as tasks:
            np.testing.assert_allclose(summed(shard_term, net), before, rtol=1e-9)
    assert len({task["worker"] for task in tasks.data if "sum_on_threads" in str(task["key"])}) == 2


def test_the_callers_client_trains_the_same_model_and_draws_the_same_map(
    client, farm, model, expected
):
    for cube in (farm.cube, farm.cube.chunk({"y": 25, "x": 31}).persist()):
        again = hsiscale.Rank1FNN(**samples.FIXED | {"smoothing": 2}).fit(cube, farm.train)
        assert again.describe()["id"] == model.describe()["id"]
        hsiscale.write_map(again.predict(cube), "map.tif", overwrite=True)
        assert np.array_equal(samples.read("map.tif"), expected)
        assert np.array_equal(again.predict(cube), expected)


def test_few_jobs_exist_at_a_time():
    made = []
    with resources(threads=2):
        results = stream_results(made.append(n) or Job(abs, (-n,)) for n in range(1000))
        ahead = [len(made) - value for value in results]
    assert len(ahead) == 1000 and max(ahead) <= 5


def test_the_threads_option_is_a_limit():
    with resources(threads=1):
        assert len(set(stream_results(Job(threading.get_ident, ()) for _ in range(50)))) == 1


def test_a_worker_with_another_version_is_named(client, monkeypatch):
    monkeypatch.setattr("hsiscale.engine.cluster.__version__", "9.9")
    with pytest.raises(
        hsiscale.HsiscaleError, match=r"Worker tcp://127.0.0.1:\d+ has hsiscale .* 9.9"
    ):
        check_workers(os.getpid)


def test_local_workers_listen_on_loopback_alone_and_leave_nothing_behind():
    import psutil

    me, environment = psutil.Process(), dict(os.environ)
    with socket.create_server(("127.0.0.1", 0)):
        if not any(one.status == "LISTEN" for one in me.net_connections()):
            pytest.skip("Wine does not tell which sockets listen")
    earlier = set(me.children(True))
    with resources(workers=2):
        started = [
            p
            for p in set(me.children(True)) - earlier
            if "resource_tracker" not in str(p.cmdline())
        ]
        sockets = [c for p in (me, *started) for c in p.net_connections() if c.status == "LISTEN"]
    assert len(started) == 2 and {one.laddr.ip for one in sockets} == {"127.0.0.1"}
    assert not psutil.wait_procs(started, timeout=10)[1] and dict(os.environ) == environment


def test_local_workers_admit_nobody_without_the_jobs_key():
    from distributed import Client, Security, get_client

    with resources(workers=1):
        address = get_client().scheduler.address
        assert address.startswith("tls://")
        with pytest.raises(Exception, match=r"(?i)tls|certificate|timed out"):
            Client(address, security=Security.temporary(), timeout=2, set_as_default=False)


def test_very_many_batches_are_bundled_and_all_count(client):
    jobs = [Job(list, ((np.float32([n, 1]),),)) for n in range(301)]
    with resident.keep_resident("", jobs, [1000] * 301) as summed:
        assert summed(np.multiply, 2).tolist() == [301 * 300, 602]
        assert sum(map(len, client.has_what().values())) < 200
