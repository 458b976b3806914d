import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import rasterio
import xarray as xr

from hsiscale.prediction import maps
from hsiscale.training.learners import committee
from hsiscale.writers.staging import Staging
from tests.samples import (
    QUICK,
    TRANSFORM,
    WAVELENGTHS,
    box,
    interrupted,
    read,
    refused,
    run,
    run_json,
    write_tif,
    write_vector,
)

CLASSIFY = f"classify scene.tif --labels labels.tif -o map.tif {QUICK}"
PREDICT = "predict scene.tif --model model.npz -o map.tif"


def test_help_imports_no_numeric_library():
    command = [sys.executable, "-X", "importtime", "-m", "hsiscale", "classify", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--labels" in done.stdout and "click" in done.stderr
    assert not any(name in done.stderr for name in ("numpy", "numba", "dask", "rasterio"))


def test_the_demo_maps_indian_pines():
    found = run_json("demo -o out")
    assert found["accuracy"]["overall_accuracy"] > 0.92 and "Purdue" in found["credit"]
    assert (
        read("out/map.tif").shape == (145, 145) and Path("out/map.png").read_bytes()[1:4] == b"PNG"
    )
    assert "Soybean no-till" in Path("out/report.html").read_text()


def test_classify_is_train_and_then_predict(files, farm):
    result = run(CLASSIFY)
    assert "Estimated overall accuracy" in result.stdout and "Each pixel is judged" in result.stderr
    assert [line for line in result.stderr.splitlines() if line.startswith("[")] == [
        "[1/5] Reading the scene...",
        "[2/5] Choosing settings...",
        "[3/5] Training...",
        "[4/5] Calibrating...",
        "[5/5] Mapping...",
    ]
    assert run(f"train scene.tif --labels labels.tif -o m.npz --quiet {QUICK}").stderr == ""
    run("predict scene.tif --model m.npz -o again.tif --workers 2")
    assert (
        np.array_equal(read("map.tif"), read("again.tif"))
        and (read("map.tif") == farm.truth).mean() > 0.9
    )


def test_info_and_explain_give_the_promised_fields(files):
    wanted = {"width": 72, "height": 60, "bands": 24, "crs": "EPSG:32633", "bad_bands": []}
    wanted |= {"transform": list(TRANSFORM[:6]), "wavelengths": WAVELENGTHS.tolist()}
    assert wanted.items() <= run_json("info scene.tif").items()
    assert (
        "400 to 975 nm" in run("info model.npz").stdout
        and "72 × 60" in run("info scene.tif").stdout
    )
    bands = run_json("explain model.npz --top 3")["bands"]
    assert (
        len(bands) == 3
        and bands[0]["importance"] == 1
        and bands[0]["wavelength"] == WAVELENGTHS[bands[0]["band"] - 1]
    )
    assert "--bands" in run("explain model.npz --select 4 --report r.html").stdout


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("classify none.tif --labels labels.tif -o map.tif", "none.tif does not exist"),
        ("classify junk.tif --labels labels.tif -o map.tif", "Cannot read junk.tif"),
        ("classify scene.tif --labels none.gpkg -o map.tif", "none.gpkg does not exist"),
        ("classify scene.tif --labels junk.gpkg -o map.tif", "Cannot read junk.gpkg"),
        ("classify scene.tif --labels far.gpkg -o map.tif", "outside the scene"),
        ("regress scene.tif --labels one.gpkg -o map.tif", "not all the same"),
        ("classify scene.tif --labels scene.tif -o map.tif", "24 bands"),
        (f"{CLASSIFY} --window 4", "--window must be odd"),
        (f"{CLASSIFY} --bands 0-3", "--bands"),
        (f"{CLASSIFY} --preset best", "auto or paper"),
        (f"{CLASSIFY} --labels-crs nonsense", "--labels-crs"),
        (f"{CLASSIFY} --workers 1 --scheduler tcp://127.0.0.1:1", "just one"),
        (
            "predict few.tif --model model.npz -o map.tif",
            "few.tif has 9 bands, where the model has 24",
        ),
        ("predict scene.tif --model junk.tif -o map.tif", "damaged"),
        ("predict scene.tif --model none.npz -o map.tif", "does not exist"),
        (f"{PREDICT} --min-confidence 80", "from 0 to 1"),
        ("assess scene.tif --labels labels.tif", "a scene or a picture"),
    ],
)
def test_a_mistake_exits_2_names_its_cause_and_leaves_nothing(files, farm, line, words):
    for name in ("junk.tif", "junk.gpkg"):
        Path(name).write_text("junk")
    write_tif("few.tif", farm.pixels[:9])
    write_vector("far.gpkg", [box(100, 105, 0, 5), box(200, 205, 0, 5)], code=[1, 2])
    write_vector("one.gpkg", [box(0, 5, 0, 5), box(20, 25, 0, 5)], code=[1, 1])
    message = refused(line)
    assert words in message and len(message.splitlines()) <= 2


def test_a_batch_reports_a_bad_scene_and_finishes_the_others(files, expected):
    os.mkdir("maps")
    shutil.copy("scene.tif", "later.tif")
    Path("bad.tif").write_text("junk")
    line = "predict scene.tif bad.tif later.tif --model model.npz -o maps --confidence maps/{name}_c.tif"
    found = run_json(line, code=2)
    assert [entry["scene"] for entry in found["failed"]] == ["bad.tif"]
    assert all(np.array_equal(read(f"maps/{name}.tif"), expected) for name in ("scene", "later"))
    shutil.copy("scene.tif", "bad.tif")
    maps = run_json(line, "--resume")["maps"]
    assert [Path(entry["output"]) for entry in maps] == [Path("maps/bad.tif")]


def test_a_batch_says_once_that_its_folder_is_missing(files):
    shutil.copy("scene.tif", "later.tif")
    message = refused("predict scene.tif later.tif --model model.npz -o maps/")
    assert message.count("The folder maps does not exist") == 1


def test_training_resumes_from_its_last_round_to_the_same_model(files, monkeypatch):
    with mock.patch.object(committee, "trial_terms", wraps=committee.trial_terms) as every_call:
        whole = run_json(f"{CLASSIFY} --no-estimate -o whole.tif")["model"]
    calls = interrupted(monkeypatch, f"{CLASSIFY} --no-estimate", committee, "trial_terms", 60)
    assert "the settings changed" in refused(CLASSIFY, "--resume", "--seed", 3)
    assert run_json(f"{CLASSIFY} --no-estimate --resume")["model"] == whole
    assert 0 < len(calls) <= every_call.call_count - 50
    assert not Path("map.tif.partial").exists()


@pytest.mark.parametrize("change", ["nothing", "scene", "model", "settings"])
def test_prediction_resumes_unless_something_changed(files, farm, expected, monkeypatch, change):
    line = f"{PREDICT} --chunk 16"
    interrupted(monkeypatch, line, Staging, "append", 8)
    if change == "nothing":
        assert "of 20 tiles are already done" in run(line, "--resume").stderr
        assert np.array_equal(read("map.tif"), expected)
        return
    if change == "scene":
        with rasterio.open("scene.tif", "r+") as file:
            file.write(farm.pixels[:, ::-1])
    if change == "model":
        run(f"train scene.tif --labels labels.tif -o model.npz --overwrite {QUICK}")
    min_confidence = 0.5 if change == "settings" else 0.0
    assert f"the {change}" in refused(line, "--resume", "--min-confidence", min_confidence)


def test_a_batch_keeps_its_names_and_knows_which_variable_it_mapped(files, farm):
    for name in "abc":
        os.mkdir(name)
        xr.Dataset({"one": farm.cube, "two": farm.cube + 1}).to_netcdf(
            f"{name}/s.nc", engine="h5netcdf"
        )
    Path("a/s.nc").write_text("junk")
    line = "predict */s.nc --model model.npz -o {name}.zarr --resume --overwrite --variable"
    written = [
        [m["output"] for m in run_json(line, v, code=2)["maps"]] for v in ("one", "one", "two")
    ]
    assert written == [["s_2.zarr", "s_3.zarr"], [], ["s_2.zarr", "s_3.zarr"]]


def test_classify_resumes_past_a_map_that_it_finished(files, farm, monkeypatch):
    write_tif("other.tif", farm.pixels, transform=TRANSFORM @ rasterio.Affine.translation(100.5, 0))
    line = f"{CLASSIFY} other.tif --no-estimate"
    interrupted(monkeypatch, line, maps, "plan_tiles", 2)
    assert Path("map_scene.tif").exists() and not Path("map_other.tif").exists()
    run(line, "--resume")
    assert np.array_equal(read("map_scene.tif"), read("map_other.tif"))


def test_a_report_names_no_folder(files):
    Path("secret nests").mkdir()
    scene, labels = (
        Path(name).rename(Path("secret nests", name).absolute())
        for name in ("scene.tif", "labels.tif")
    )
    line = f"-m hsiscale classify -o map.tif --report r.html {QUICK}".split()
    subprocess.run([sys.executable, *line, scene, "--labels", labels], check=True)
    page = Path("r.html").read_text(encoding="utf-8")
    assert "scene.tif" in page and "secret" not in page
