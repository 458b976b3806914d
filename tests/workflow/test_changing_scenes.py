"""A scene that changes while it is read stops the job, and gives no mixed map."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio

import hsiscale
from hsiscale.training import pipeline
from hsiscale.writers.staging import Staging
from tests.samples import QUICK, read, run, write_envi

PREDICT = "predict scene.tif --model model.npz -o map.tif --chunk 16 --threads 1 --resume"
needs_posix = pytest.mark.skipif(os.name == "nt", reason="Windows keeps an open file as it is")


def replace_scene():
    """With the same size and dates, as a copy that keeps them may have."""
    shutil.copy2("scene.tif", "new.tif")
    with rasterio.open("new.tif", "r+") as file:
        file.write(file.read()[:, ::-1])
    shutil.copystat("scene.tif", "new.tif")
    os.replace("new.tif", "scene.tif")


def rewrite_scene():
    with rasterio.open("scene.tif", "r+") as file:
        file.write(file.read()[:, ::-1])


def cut_scene():
    os.truncate("scene.tif", 1000)


def after_first_call(monkeypatch, owner, name, change):
    original, pending = getattr(owner, name), [change]

    def changing(*arguments):
        result = original(*arguments)
        while pending:
            pending.pop()()
        return result

    monkeypatch.setattr(owner, name, changing)


@needs_posix
@pytest.mark.parametrize("change", [replace_scene, rewrite_scene, cut_scene])
def test_a_scene_that_changes_while_it_is_mapped_leaves_nothing(files, monkeypatch, change):
    after_first_call(monkeypatch, Staging, "append", change)
    assert "scene.tif has changed since it was opened" in run(PREDICT, code=2).stderr
    assert list(Path().glob("map.*")) == []


def test_a_scene_that_changes_in_training_gives_no_model(files, monkeypatch):
    after_first_call(monkeypatch, pipeline, "choose_committee", rewrite_scene)
    line = f"train scene.tif --labels labels.tif -o m.npz {QUICK}"
    assert "has changed" in run(line, code=2).stderr
    assert list(Path().glob("m.*")) == []


def test_what_a_gis_writes_beside_a_scene_is_no_change(files, expected, monkeypatch):
    statistics = Path("scene.tif.aux.xml")
    statistics.write_text("<PAMDataset/>")
    after_first_call(
        monkeypatch, Staging, "append", lambda: statistics.write_text("<PAMDataset />")
    )
    run(PREDICT)
    assert np.array_equal(read("map.tif"), expected)


def test_python_refuses_a_cube_whose_file_has_changed(files, model):
    classes = model.predict(hsiscale.open_cube("scene.tif"))
    rewrite_scene()
    for use in (classes.compute, lambda: hsiscale.write_map(classes, "map.tif")):
        with pytest.raises(hsiscale.HsiscaleError, match="has changed"):
            use()


CUT_WHILE_MAPPED = """
import os, sys, hsiscale
from hsiscale.prediction import tiling
path = sys.argv[1]
classes = hsiscale.load_model("model.npz").predict(hsiscale.open_cube(path))
predict_chunk = tiling.predict_chunk
def after_a_cut(*arguments):
    os.truncate(path, 1000)
    return predict_chunk(*arguments)
tiling.predict_chunk = after_a_cut
hsiscale.write_map(classes, "map.tif")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows lets no mapped file be cut")
def test_a_file_that_is_cut_under_the_kernel_leaves_no_map(files, farm):
    write_envi("line.img", np.tile(farm.pixels, (1, 8, 8)), "bil")
    assert subprocess.run([sys.executable, "-c", CUT_WHILE_MAPPED, "line.img"]).returncode
    assert not os.path.exists("map.tif")
