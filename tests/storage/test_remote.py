"""Reading over HTTP from a server of our own that fails when told to."""

import re
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from hsiscale.writers.staging import Staging
from tests.samples import QUICK, ROOT, WAVELENGTHS, interrupted, read, run, write_envi, write_tif


@pytest.fixture
def server(files, farm, monkeypatch):
    """A function from how often requests fail to the server's URL."""
    monkeypatch.setattr("hsiscale.storage.paths._WAITS", (0.01,) * 5)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    write_tif(
        "cog.tif",
        farm.pixels,
        WAVELENGTHS,
        tiled=True,
        blockxsize=32,
        blockysize=32,
        compress="deflate",
    )
    run("convert scene.tif -o cube.zarr --chunk 32")
    write_envi("raw.img", farm.pixels)
    started = []

    def start(mode):
        # GDAL holds the GIL while it opens a URL, so the server needs a process of its own.
        script = ROOT / "tests" / "flaky_server.py"
        started.append(
            subprocess.Popen([sys.executable, script, mode], stdout=subprocess.PIPE, text=True)
        )
        return f"http://127.0.0.1:{started[-1].stdout.readline().strip()}"

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.mark.parametrize("name", ["cog.tif", "cube.zarr", "raw.img"])
def test_passing_failures_are_retried(server, expected, name):
    run("predict --model model.npz -o map.tif --threads 1", f"{server('once')}/{name}")
    assert np.array_equal(read("map.tif"), expected) and "503" in Path("served.log").read_text()


@pytest.mark.parametrize("name", ["cog.tif", "cube.zarr"])
def test_a_lasting_failure_never_becomes_nodata(server, name):
    message = run(
        "predict --model model.npz -o map.tif", f"{server('always')}/{name}", code=2
    ).stderr
    assert "Cannot read" in message and not Path("map.tif").exists()


def test_no_credential_reaches_a_log_a_tag_a_report_or_a_model(server, monkeypatch):
    url = server("never").replace("//", "//me:hunter2@") + "/{}?token=hunter2"
    line = f"classify {url.format('cog.tif')} --labels labels.tif -o out.tif --save-model out.npz --report out.html {QUICK}"
    monkeypatch.setattr(sys, "argv", ["hsiscale", *line.split()])
    said = (
        run(line).output
        + run("info", url.format("cog.tif")).output
        + run("info", url.format("no.tif"), code=2).output
    )
    stored = (
        b"".join(path.read_bytes() for path in Path().glob("out*"))
        + np.load("out.npz")["header"].tobytes()
    )
    assert (
        re.search("127.0.0.1.*no.tif", said) and "hunter2" not in said and b"hunter2" not in stored
    )


@pytest.mark.parametrize("name", ["raw.img", "large.tif", "cube.h5"])
def test_a_server_that_ignores_ranges_is_named_and_not_asked_again(server, farm, name):
    write_tif("large.tif", np.tile(farm.pixels, (1, 4, 4)))  # GDAL makes do with a small one.
    with h5py.File("cube.h5", "w") as file:
        file["cube"] = farm.pixels
    line = f"predict --model model.npz -o map.tif --chunk 16 --threads 1 {server('whole')}/{name}"
    assert "no ranges of bytes. Download the file" in run(line, code=2).stderr
    assert Path("served.log").read_text().count(f"GET /{name} ") <= 2


@pytest.mark.parametrize("changed", [False, True])
def test_resuming_notices_a_remote_scene_with_other_pixels(server, farm, monkeypatch, changed):
    line = f"predict {server('never')}/raw.img --model model.npz -o map.tif --chunk 16"
    interrupted(monkeypatch, line, Staging, "append", 8)
    write_envi("raw.img", farm.pixels[:, ::-1] if changed else farm.pixels)
    said = run(line, "--resume", code=2 * changed).stderr
    assert ("the scene changed" if changed else "already done") in said
