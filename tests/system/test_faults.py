"""Real commands, killed in the middle of their work."""

import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests import samples
from tests.samples import QUICK, read, write_tif
from tests.system.waiting import gone, until

JOURNALS = {
    "training": "map.tif.partial/training.resume",
    "prediction": "map.tif.partial/map-0.resume",
}


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A command whose training and prediction each last a few seconds, and its undisturbed map."""
    folder, farm = tmp_path_factory.mktemp("job"), samples.farm(1200, 1200, noise=500)
    scene = write_tif(folder / "scene.tif", farm.pixels)
    labels = write_tif(folder / "labels.tif", farm.train * (np.arange(1200) < 300))
    line = f"classify {scene} --labels {labels} --no-estimate --chunk 24 --smoothing 3 {QUICK} --iterations 60"
    samples.run(line, "-o", folder / "map.tif")
    return ["hsiscale", *line.split(), "-o", "map.tif"], read(folder / "map.tif")


CUT_OFF = """
import sys
if "--multiprocessing-fork" in sys.orig_argv:
    from hsiscale.storage.block_stores import BlockStore
    BlockStore.is_within_reach = lambda self: False
"""


@pytest.fixture(params=["workers write", "through the client"])
def route(request, monkeypatch):
    if request.param == "through the client":
        Path("sitecustomize.py").write_text(CUT_OFF)
        monkeypatch.setenv("PYTHONPATH", os.getcwd())


STEPS = [
    ("training", "workers write"),
    ("prediction", "workers write"),
    ("prediction", "through the client"),
]


def reach(phase):
    until(lambda: os.path.exists(JOURNALS[phase]) and os.path.getsize(JOURNALS[phase]) > 20_000)


@pytest.mark.parametrize(("phase", "route"), STEPS, indirect=["route"])
def test_a_killed_worker_costs_only_time(job, start, phase, route):
    client = start(*job[0], "--workers", 2)
    reach(phase)
    next(child for child in client.children() if "spawn_main" in str(child.cmdline())).kill()
    assert phase == "prediction" or not os.path.exists(JOURNALS["prediction"])
    assert not os.path.exists("map.tif")
    assert client.wait(120) == 0 and np.array_equal(read("map.tif"), job[1])


@pytest.mark.parametrize(("phase", "route"), STEPS, indirect=["route"])
def test_a_killed_client_resumes_to_the_same_map(job, start, phase, route):
    client = start(*job[0], "--workers", 2)
    reach(phase)
    workers = client.children(recursive=True)
    client.kill()
    client.wait()
    assert gone(workers) and not os.path.exists("map.tif")
    again = start(*job[0], "--resume")
    assert again.wait(120) == 0 and np.array_equal(read("map.tif"), job[1])
    assert {"training": "rounds of training", "prediction": "tiles are already"}[
        phase
    ] in again.log.read_text()


@pytest.mark.parametrize(
    ("number", "phase"), [(signal.SIGINT, "training"), (signal.SIGTERM, "prediction")]
)
def test_a_signal_stops_cleanly_and_keeps_the_earlier_map(job, start, number, phase):
    Path("map.tif").write_text("earlier")
    client = start(*job[0], "--overwrite", "--workers", 2, start_new_session=True)
    reach(phase)
    workers = client.children(recursive=True)
    os.killpg(client.pid, number) if number == signal.SIGINT else client.send_signal(number)
    assert client.wait(60) == 128 + number and gone(workers)
    assert Path("map.tif").read_text() == "earlier" and "Traceback" not in client.log.read_text()


@pytest.mark.parametrize("size", [64, 300, 700, 900])
def test_a_full_disk_stops_cleanly_and_keeps_the_earlier_map(files, farm, size, route):
    write_tif("big.tif", np.tile(farm.pixels, (1, 3, 3)), samples.WAVELENGTHS)
    os.mkdir("small")
    script = f"""
        mount -t tmpfs -o size={size}k none small && echo earlier > small/map.tif
        hsiscale predict big.tif --model model.npz -o small/map.tif --probabilities small/p.tif --overwrite -q --workers 2
        echo $? $(cat small/map.tif) $(ls small | grep -v partial)
    """
    done = subprocess.run(
        ["unshare", "--mount", "bash", "-c", script], capture_output=True, text=True
    )
    assert done.stdout.split() == ["2", "earlier", "map.tif"]
    assert "disk space" in done.stderr and "Traceback" not in done.stderr
