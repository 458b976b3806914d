import os
import signal
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import rasterio

import hsiscale
from hsiscale.engine.batches import run_batch
from hsiscale.engine.cluster import resources
from hsiscale.engine.processors import cpu_quota, memory_quota
from hsiscale.engine.resident import keep_resident
from hsiscale.engine.scheduling import Job, local_threads, stream_results
from hsiscale.writers.staging import Staging
from tests.samples import TRANSFORM, WAVELENGTHS, read, run, run_json, write_tif

BATCH = "predict s*.tif --model model.npz -o {name}_map.tiff"


@pytest.fixture
def batch(files, farm):
    """scene.tif, s0.tif to s3.tif, and s1b.tif, which lacks bands."""
    for number in range(4):
        place = TRANSFORM @ rasterio.Affine.translation(100 * (number + 1), 0)
        write_tif(f"s{number}.tif", farm.pixels, WAVELENGTHS, transform=place)
    write_tif("s1b.tif", farm.pixels[:5, :9])


def test_scenes_are_under_way_together_on_no_more_threads_than_allowed():
    all_started = threading.Barrier(4, timeout=30)

    def scene(number):
        all_started.wait()
        return set(stream_results(Job(threading.get_ident, ()) for _ in range(30)))

    with resources(threads=2), run_batch("", scene, range(4)) as outcomes:
        assert len(set.union(*(outcome.result() for outcome in outcomes))) <= 2


def test_a_batch_on_workers_goes_past_a_failure_and_is_one_stage(batch, expected, client):
    assert run(BATCH, "--probabilities", "{name}.zarr", code=2).stderr.count("Mapping...") == 1
    result = run_json(BATCH, "--overwrite", "--chunk", 40, code=2)
    names = [f"{stem}_map.tiff" for stem in ("s0", "s1", "s2", "s3", "scene")]
    assert [entry["output"] for entry in result["maps"]] == names
    assert [entry["scene"] for entry in result["failed"]] == ["s1b.tif"]
    assert all(np.array_equal(read(name), expected) for name in names)


def test_an_interrupted_batch_resumes(batch, expected, monkeypatch):
    append, calls = Staging.append, iter(range(1000))

    def stop_midway(self, encoded_batch):
        if next(calls) == 30:
            if sys.platform == "win32":
                signal.raise_signal(signal.SIGINT)  # Ctrl-C comes on a thread of its own there.
            else:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.3)
        append(self, encoded_batch)

    monkeypatch.setattr(Staging, "append", stop_midway)
    line = f"{BATCH} --chunk 16 --threads 1 --resume"
    run(line, code=130)
    assert len(list(Path().glob("*_map.tiff"))) < 5
    assert "tiles are already done" in run(line, code=2).stderr
    maps = [read(path) for path in Path().glob("*_map.tiff")]
    assert len(maps) == 5 and all(np.array_equal(found, expected) for found in maps)


def test_the_api_works_inside_tasks_that_take_every_thread(files, expected, client):
    def task(folder, number):
        from distributed import get_client

        get_client()  # As anything that computes a Dask array does. It makes a default client.
        model = hsiscale.load_model(f"{folder}/model.npz")
        classes = model.predict(hsiscale.open_cube(f"{folder}/scene.tif"))
        hsiscale.write_map(classes, f"{folder}/{number}.tif")
        return local_threads()

    futures = [client.submit(task, os.getcwd(), number) for number in range(2)]
    assert [future.result(timeout=120) for future in futures] == [1, 1]
    assert np.array_equal(read("0.tif"), expected) and np.array_equal(read("1.tif"), expected)


def test_a_cluster_without_workers_grows_for_jobs_and_a_batch_on_it_can_be_left():
    from distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "processes": False,
        "protocol": "tcp://",
    }
    with LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster, Client(cluster):
        with run_batch("", lambda n: list(stream_results([Job(abs, (n,))])), [1]) as (waiting,):
            time.sleep(0.2)
        assert isinstance(waiting.exception(), hsiscale.HsiscaleError)

        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=1000)
        jobs = [Job(list, ((np.float32([n, 1]),),)) for n in range(3)]
        with keep_resident("", jobs, [0, 0, 0]) as summed:
            assert summed(np.multiply, 2).tolist() == [6, 6]
        assert list(stream_results(Job(abs, (-n,)) for n in range(3))) == [0, 1, 2]


@pytest.mark.parametrize(
    ("groups", "limits", "processors"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/pod/job", {"pod/cpu.max": "250000 100000", "pod/job/cpu.max": "max 100000"}, 3),
        (
            "3:cpu,cpuacct:/docker/1",
            {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"},
            1,
        ),
        (
            "3:cpu,cpuacct:/",
            {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"},
            None,
        ),
        ("junk", {"cpu.max": ""}, None),
    ],
)
def test_a_containers_quota_is_read(tmp_path, groups, limits, processors):
    write_control_groups(groups, limits)
    assert cpu_quota(tmp_path) == processors


@pytest.mark.parametrize(
    ("groups", "limits", "allowed"),
    [
        ("0::/job/step", {"job/memory.max": "1000", "job/step/memory.max": "max"}, 1000),
        ("4:memory:/slurm", {"memory/slurm/memory.limit_in_bytes": "2000"}, 2000),
        ("0::/", {"memory.max": "max"}, np.inf),
    ],
)
def test_a_containers_memory_is_read(tmp_path, groups, limits, allowed):
    write_control_groups(groups, limits)
    assert memory_quota(tmp_path) == allowed


def write_control_groups(groups, limits):
    files = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")


def test_the_default_threads_keep_to_the_quota(monkeypatch):
    monkeypatch.setattr("hsiscale.engine.processors.cpu_quota", lambda: 2)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(64)), raising=False)
    assert local_threads() == 2
