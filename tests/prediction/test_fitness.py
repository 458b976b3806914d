"""A model meets a scene that it fits, or stops."""

from pathlib import Path

import numpy as np
import pytest
import rasterio

import hsiscale
from tests import samples
from tests.samples import FIXED, QUICK, read, refused, run, run_json, write_tif

PREDICT = "predict other.tif --model model.npz -o map.tif"
SPOILINGS = {
    "offset": (lambda pixels: pixels + 1000, "units"),
    "scaled": (lambda pixels: pixels * 3, "units"),
    "bytes": (lambda pixels: pixels / 39, "units"),
    "reversed": (lambda pixels: pixels[::-1], "bands"),
    "rippled": (lambda pixels: pixels + 900 * np.sin(np.arange(24))[:, None, None], "likeness"),
}


def forced(path):
    with rasterio.open(path) as file:
        return file.tags().get("HSISCALE_FORCED")


@pytest.mark.parametrize("spoiling", SPOILINGS)
def test_an_unfit_scene_stops_and_a_forced_map_says_so(files, farm, spoiling):
    spoil, check = SPOILINGS[spoiling]
    write_tif("other.tif", spoil(farm.pixels.astype("f4")), samples.WAVELENGTHS)
    assert "add --force" in refused(PREDICT)
    assert "all the same" in run_json(f"{PREDICT} --force")["warnings"][0]
    run("finish map.tif --min-area 9px -o final.tif")
    assert forced("map.tif") == forced("final.tif") == check


def test_force_leaves_no_mark_where_nothing_failed(files):
    run("predict scene.tif --model model.npz -o map.tif --force")
    assert forced("map.tif") is None


def test_python_forces_a_dask_array_when_it_is_computed(model, farm):
    cube = (farm.cube + 1000).chunk(30)
    with pytest.warns(hsiscale.HsiscaleWarning, match="offset"):
        hsiscale.write_map(model.predict(cube, force=True), "map.tif")
    assert forced("map.tif") == "units"


def test_a_crop_of_one_cover_is_mapped(model, farm):
    for left in range(0, 72, 12):
        found = model.predict(farm.cube[:, :12, left : left + 12]).values
        assert (found == farm.truth[0, left]).mean() > 0.9


def test_a_scene_that_is_mostly_unlabelled_cover_stops_unless_that_is_left_out(farm):
    lake = np.indices(farm.truth.shape)[0] >= 18
    write_tif("scene.tif", np.where(lake, farm.pixels // 6, farm.pixels))
    write_tif("labels.tif", farm.train * ~lake)
    line = f"classify scene.tif --labels labels.tif -o map.tif {QUICK}"
    assert "unlike every label" in refused(line)
    run(f"{line} --unknown")
    assert (read("map.tif")[lake] == 0).mean() > 0.95


@pytest.mark.parametrize(
    ("day", "fits"), [("20240105", True), ("20211201", True), ("20230710", False)]
)
def test_another_year_fits_and_another_season_does_not(files, day, fits):
    Path("scene.tif").rename("farm_20221220.tif")
    run(f"train farm_20221220.tif --labels labels.tif -o winter.npz {QUICK}")
    Path("farm_20221220.tif").rename(f"farm_{day}.tif")
    result = run(f"predict farm_{day}.tif --model winter.npz -o map.tif", code=0 if fits else 2)
    assert ("(10 July) are of another season" in result.stderr) != fits


def test_a_time_coordinate_gives_the_season(farm):
    may, october = (
        farm.cube.assign_coords(time=np.datetime64(day)) for day in ("2023-05-01", "2023-10-01")
    )
    model = hsiscale.Rank1FNN(**FIXED).fit(may, farm.train)
    with pytest.raises(hsiscale.HsiscaleError, match="another season"):
        model.predict(october)
