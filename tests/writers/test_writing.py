import errno
import json
import os
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import hsiscale
from hsiscale.legend import Legend
from hsiscale.storage.journal import Journal
from hsiscale.storage.outputs import workspace
from hsiscale.writers.blocks import halve_classes
from hsiscale.writers.staging import Staging
from tests.samples import TRANSFORM, as_cube, read, refused, run, write_tif

PREDICT = "predict scene.tif --model model.npz -o map.tif"


def test_a_map_is_a_cog_whose_overviews_invent_no_class():
    classes = np.random.default_rng(0).choice(np.array([0, 10, 200], "u1"), (1301, 1100))
    hsiscale.write_map(as_cube(classes[None])[0].chunk(300), "map.tif")
    with rasterio.open("map.tif") as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and file.overviews(1) == [2, 4]
        assert (
            np.array_equal(file.read(1), classes) and file.colormap(1)[10] != file.colormap(1)[200]
        )
    with rasterio.open("map.tif", overview_level=1) as file:
        assert set(np.unique(file.read())) <= {0, 10, 200}


def test_noise_comes_back_exactly_and_empty_blocks_take_no_room():
    values = np.random.default_rng(0).random((3, 256, 512), "f4")
    hsiscale.write_map(as_cube(values), "full.tif")
    assert np.array_equal(read("full.tif"), values)
    values[..., 256:] = np.nan
    hsiscale.write_map(as_cube(values), "half.tif")
    assert np.array_equal(read("half.tif"), values, equal_nan=True)
    assert os.path.getsize("half.tif") < 0.55 * os.path.getsize("full.tif")


@given(st.lists(st.integers(0, 3), min_size=4, max_size=4))
def test_halving_takes_a_commonest_class(values):
    found = halve_classes(np.array(values, "u1").reshape(1, 2, 2), 0).item()
    classes = [value for value in values if value] or [0]
    assert classes.count(found) == max(map(classes.count, classes))


def test_probabilities_and_confidence_come_from_the_same_pass(files, expected, model):
    run(f"{PREDICT} --probabilities p.tif --confidence c.zarr --min-confidence 0.9")
    chances, confidence = read("p.tif"), xr.open_zarr("c.zarr")["confidence"].values
    np.testing.assert_allclose(chances.sum(0), 1, atol=1e-5)
    assert np.array_equal(chances.max(0), confidence) and np.array_equal(
        chances.argmax(0) + 1, expected
    )
    assert (
        np.array_equal(read("map.tif"), expected * (confidence >= 0.9)) and (confidence < 0.9).any()
    )
    with rasterio.open("p.tif") as file:
        assert (
            file.descriptions == ("1", "2", "3", "4")
            and file.tags()["HSISCALE_MODEL"] == model.describe()["id"]
        )
        assert json.loads(file.tags()["HSISCALE_SETTINGS"])["window"] == 5


def test_a_map_over_4_gb_is_a_bigtiff(files, farm):
    write_tif(
        "far.tif", farm.pixels, transform=TRANSFORM @ rasterio.Affine.translation(66_000, 66_000)
    )
    run(PREDICT, "far.tif")
    assert Path("map.tif").read_bytes()[:4] == b"II+\0"


def test_an_edited_prediction_is_written_as_edited(farm, model, expected):
    classes = model.predict(farm.cube)
    hsiscale.write_map(classes.where(classes != 2), "map.tif")
    assert np.array_equal(read("map.tif"), expected * (expected != 2))
    with pytest.raises(hsiscale.HsiscaleError, match="not in its legend"):
        hsiscale.write_map(classes.where(classes != 2, 99), "other.tif")


def test_an_output_needs_overwrite_and_then_loses_its_old_sidecars(files):
    run(PREDICT)
    assert "--overwrite" in refused(PREDICT)
    Path("map.tif.ovr").write_text("stale")
    run(f"{PREDICT} --overwrite")
    assert sorted(map(str, Path().glob("map*"))) == ["map.qml", "map.tif", "map.tif.aux.xml"]


def test_another_layers_style_is_kept(files):
    Path("map.qml").write_text("<qgis>mine</qgis>")
    for _ in range(2):
        assert "map.qml" in run(PREDICT, "--overwrite").stderr
    assert "mine" in Path("map.qml").read_text()


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ("-o no/map.tif", "does not exist"),
        ("-o map.png", "must end in"),
        ("-o scene.tif --overwrite", "an input"),
        ("-o a.tif --confidence a.tif", "another output"),
        ("-o .", "folder"),
    ],
)
def test_a_bad_output_is_refused_before_the_labels_are_read(files, options, word):
    assert word in refused(f"classify scene.tif --labels missing.gpkg {options}")


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
def test_a_disk_with_no_locks_serves_and_a_killed_run_there_blocks_nothing(
    files, monkeypatch, number
):
    def flock(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    os.mkdir("map.tif.partial")
    Path("map.tif.partial/lock").write_text("1 another-node")
    run(f"{PREDICT} --resume")
    assert os.path.exists("map.tif") and not os.path.exists("map.tif.partial")


def test_two_runs_cannot_write_one_map(files):
    with workspace(os.path.abspath("map.tif")):
        assert "Another run" in refused(PREDICT)


def test_bytes_that_change_after_their_job_made_them_are_noticed(files, monkeypatch):
    append = Staging.append

    def damage(self, encoded_batch):
        append(self, encoded_batch)
        path = Path(self.writing.block_stores[0].place, str(encoded_batch.entries[0].file))
        path.write_bytes(path.read_bytes()[::-1])

    monkeypatch.setattr(Staging, "append", damage)
    assert "lost" in run(PREDICT, code=2).stderr and not Path("map.tif").exists()


def test_colours_are_distinct_for_as_many_classes_as_there_can_be():
    assert len(set(Legend.of(range(1000)).colours)) == 1000


@given(st.integers(0, 700))
def test_a_journal_cut_anywhere_keeps_its_whole_records_and_goes_on(cut):
    path = Path("journal")
    path.unlink(missing_ok=True)
    journal, ends = Journal(path, {"a": "b"}), []
    for number in range(3):
        journal[str(number)] = [np.arange(number + 1)]
        ends.append(path.stat().st_size)
    os.truncate(path, cut)
    Journal(path, {"a": "b"})["new"] = [np.ones(2)]
    again = Journal(path, {"a": "b"})
    assert [str(n) in again for n in range(3)] == [end <= cut for end in ends]
    assert again["new"][0].tolist() == [1, 1]


def test_neither_a_mask_nor_a_vrts_source_can_be_overwritten(files):
    rasterio.shutil.copy("scene.tif", "a.vrt", driver="VRT")
    assert "an input" in refused("predict a.vrt --model model.npz -o scene.tif --overwrite")
    assert "an input" in refused(PREDICT, "--mask", "labels.tif", "-o", "labels.tif", "--overwrite")
