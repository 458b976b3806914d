"""A job is whole or resumable at every moment, and never takes another job's files."""

import errno
import itertools
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import hsiscale
from hsiscale.prediction import maps, tiling
from hsiscale.storage.outputs import workspace
from hsiscale.training.learners import committee
from hsiscale.writers.staging import Staging
from tests.samples import FIXED, QUICK, interrupted, read, refused, run, run_json

TRAINING = f"scene.tif --labels labels.tif {QUICK}"
CLASSIFY = f"classify {TRAINING} -o out/map.tif --probabilities out/p.zarr --save-model out/m.npz --report out/r.html"
PREDICT = "predict scene.tif --model model.npz -o map.tif"
BATCH = "predict scene.tif later.tif --model model.npz -o out/ --confidence out/ --threads 1"
DYING = """
import os, sys, threading
from hsiscale.cli import main
steps, lock = int(sys.argv.pop(1)), threading.Lock()
def dying(move):
    def moved(source, target):
        global steps
        with lock:
            move(source, target)
            steps -= "out" in {os.path.basename(os.path.dirname(path)) for path in (source, target)}
            if not steps:
                os._exit(9)
    return moved
os.replace, os.rename = dying(os.replace), dying(os.rename)
main()
"""


def contents(folder):
    """Each file's bytes. A model's archive has dates in it, and a report its command line."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path: path.suffix in (".npz", ".html") or path.read_bytes() for path in files}


@pytest.mark.parametrize(("line", "least_steps"), [(CLASSIFY, 9), (BATCH, 12)])
def test_a_job_that_dies_after_any_step_resumes_to_the_same_files(files, line, least_steps):
    shutil.copy("scene.tif", "later.tif")
    os.mkdir("out")
    run(line, "--min-confidence", 0.9)
    shutil.copytree("out", "earlier")
    run(line, "--overwrite")
    whole = contents("out")
    for step in itertools.count(1):
        shutil.rmtree("out")
        shutil.copytree("earlier", "out")
        dying = [sys.executable, "-c", DYING, str(step), *line.split(), "--overwrite"]
        status = subprocess.run(dying, capture_output=True).returncode
        if status == 0:
            break
        assert status == 9
        run(line, "--overwrite", "--resume")
        assert contents("out") == whole, f"after step {step}"
        assert not list(Path("out").glob("*.partial"))
    assert step > least_steps


SIGNAL_IN_A_FINALISER = """
import signal, sys, time
from hsiscale.cli import main
from hsiscale.prediction import maps
number = int(sys.argv.pop(1))
class Released:
    def __del__(self):
        signal.raise_signal(number)
def plan_tiles(*args, **options):
    Released()
    for _ in range(1000):
        time.sleep(0.01)
maps.plan_tiles = plan_tiles
main()
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_that_lands_in_a_finaliser_still_stops_the_job(files, number):
    line = [sys.executable, "-c", SIGNAL_IN_A_FINALISER, str(number.value), *PREDICT.split()]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == 128 + number
    assert "Stopped." in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("line", [CLASSIFY, PREDICT, f"train {TRAINING} -o out/m.npz"])
def test_a_finished_job_resumes_to_the_same_result_and_maps_nothing(files, line):
    os.mkdir("out")
    first = run_json(line)
    with mock.patch.object(maps, "plan_tiles", side_effect=AssertionError):
        assert run_json(line, "--resume") == first


@pytest.mark.parametrize("change", ["--seed 1", "--min-confidence 0.5", "--nodata 7"])
def test_resuming_replaces_nothing_of_another_job(files, change):
    os.mkdir("out")
    run(CLASSIFY)
    before = contents("out")
    assert "is not from this job" in run(f"{CLASSIFY} {change} --resume", code=2).stderr
    assert contents("out").items() >= before.items()


@pytest.mark.parametrize("name", ["map.tif", "m.npz", "r.html"])
def test_resuming_replaces_no_file_of_the_users(files, name):
    os.mkdir("out")
    Path("out", name).write_text("mine")
    assert name in refused(CLASSIFY, "--resume")


def test_a_run_that_resumes_may_replace_only_what_the_first_was_told_to(
    files, expected, monkeypatch
):
    for name in ("old.tif", "c.tif", "precious.tif"):
        Path(name).write_text("earlier")
    line = f"{PREDICT} -o old.tif --chunk 16 --confidence"
    interrupted(monkeypatch, f"{line} c.tif --overwrite", Staging, "append", 8)
    assert "precious.tif already exists" in refused(line, "precious.tif", "--resume")
    run(line, "c.tif", "--resume")
    assert np.array_equal(read("old.tif"), expected)


@pytest.mark.parametrize(
    ("line", "held"),
    [
        (f"{PREDICT} --confidence c.tif", "c.tif"),
        (f"classify {TRAINING} -o map.tif --save-model m.npz", "m.npz"),
        (f"classify {TRAINING} -o map.tif --report r.html", "r.html"),
        ("explain model.npz --report r.html", "r.html"),
    ],
)
def test_no_output_is_shared_with_a_job_that_is_running(files, line, held):
    with workspace(os.path.abspath(held)):
        assert f"Another run is writing {held}" in refused(line, "--overwrite")


def test_a_file_that_appears_after_it_was_claimed_is_kept(files, monkeypatch):
    match_bands = maps.match_bands

    def meanwhile(*arguments):
        Path("c.tif").write_text("another job's")
        return match_bands(*arguments)

    monkeypatch.setattr(maps, "match_bands", meanwhile)
    assert "c.tif already exists" in run(PREDICT, "--confidence", "c.tif", code=2).stderr
    assert Path("c.tif").read_text() == "another job's"


@pytest.mark.parametrize(
    "line",
    [
        "sample labels.tif -o out/points.gpkg",
        "convert scene.tif -o out/cube.zarr",
        "explain model.npz --report out/r.html",
        "qgis-plugin -o out/plugin.zip",
        f"{PREDICT} -o out/map.tif --probabilities out/p.zarr",
    ],
)
@pytest.mark.parametrize("size", [2000, 12_000])
def test_a_full_disk_is_an_error_and_leaves_no_output(files, line, size):
    resource = pytest.importorskip("resource", reason="only POSIX can limit a file's size")
    os.mkdir("out")
    run(line)  # So that the kernels are compiled.
    shutil.rmtree("out")
    os.mkdir("out")
    done = subprocess.run(
        [sys.executable, "-m", "hsiscale", *line.split()],
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},  # It would be cut short too.
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
    )
    assert done.returncode == 2, done.stderr
    assert "Cannot write" in done.stderr
    assert {path.suffix for path in Path("out").iterdir()} <= {".partial"}


def failing_after(count, function):
    calls = itertools.count(1)

    def failing(*arguments):
        if next(calls) > count:
            raise OSError(errno.ENOSPC, "No space left on device")
        return function(*arguments)

    return failing


@pytest.mark.parametrize("layer", ["classes", "from a derived cube", "confidence"])
def test_python_resumes_a_map_from_its_tiles(files, layer):
    def array():
        model, cube = hsiscale.load_model("model.npz"), hsiscale.open_cube("scene.tif", chunk=16)
        if layer == "confidence":
            return model.predict_proba(cube).max("class")
        return model.predict(cube if layer == "classes" else cube.clip(0))

    with (
        mock.patch.object(Staging, "append", failing_after(1, Staging.append)),
        mock.patch("hsiscale.scenes.chunks._MOST_PIXELS", 256),
        mock.patch("hsiscale.scenes.chunks._LEAST_PIXELS", 256),
    ):
        with pytest.raises(hsiscale.HsiscaleError, match="No space left"):
            hsiscale.write_map(array(), "map.tif")
        done = []
        note = Staging._note
        with (
            mock.patch.object(Staging, "append", side_effect=KeyboardInterrupt),
            mock.patch.object(Staging, "_note", lambda *found: done.append(note(*found))),
            pytest.raises(KeyboardInterrupt),
        ):
            hsiscale.write_map(array(), "map.tif", resume=True)
    assert len(done) == 1


def test_python_finishes_an_interrupted_map_and_accepts_a_finished_one(files, model, expected):
    classes = model.predict(hsiscale.open_cube("scene.tif", chunk=16))
    with (
        mock.patch.object(Staging, "append", failing_after(12, Staging.append)),
        pytest.raises(hsiscale.HsiscaleError),
    ):
        hsiscale.write_map(classes, "map.tif")
    with mock.patch.object(tiling, "predict_chunk", wraps=tiling.predict_chunk) as predicted:
        for _ in range(2):
            hsiscale.write_map(classes, "map.tif", resume=True)
    assert predicted.call_count == 20 - 12
    assert np.array_equal(read("map.tif"), expected)


def test_python_resumes_training_from_a_checkpoint(farm):
    with mock.patch.object(committee, "trial_terms", wraps=committee.trial_terms) as all_calls:
        whole = hsiscale.Rank1FNN(**FIXED).fit(farm.cube, farm.train)
    with (
        mock.patch.object(committee, "trial_terms", failing_after(200, committee.trial_terms)),
        pytest.raises(hsiscale.HsiscaleError),
    ):
        hsiscale.Rank1FNN(**FIXED).fit(farm.cube, farm.train, checkpoint="rounds")
    with pytest.raises(hsiscale.HsiscaleError, match="the scene changed"):
        hsiscale.Rank1FNN(**FIXED).fit(farm.cube + 1, farm.train, checkpoint="rounds")
    with mock.patch.object(committee, "trial_terms", wraps=committee.trial_terms) as later_calls:
        resumed = hsiscale.Rank1FNN(**FIXED).fit(farm.cube, farm.train, checkpoint="rounds")
    assert resumed.describe() == whole.describe()
    assert later_calls.call_count <= all_calls.call_count - 190
    assert os.listdir() == []


def test_an_array_in_memory_is_recorded_by_its_values(farm, model):
    changed = farm.cube.copy(deep=True)
    changed[5, 30, 30] += 1
    cubes = farm.cube, farm.cube.copy(deep=True), changed, farm.cube[:, ::-1], farm.cube.chunk()
    first, same, *others = (model.predict(cube).attrs["hsiscale_scene"] for cube in cubes)
    assert first == same
    assert len({first, *others}) == 4


def test_the_report_repeats_the_command_unless_the_plugin_says_otherwise(files, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["hsiscale", "explain", "model.npz"])
    run("explain model.npz --report a.html")
    monkeypatch.setenv("HSISCALE_COMMAND", "processing.run(<it>)")
    run("explain model.npz --report b.html")
    assert "hsiscale explain model.npz" in Path("a.html").read_text()
    assert "processing.run(&lt;it&gt;)" in Path("b.html").read_text()
