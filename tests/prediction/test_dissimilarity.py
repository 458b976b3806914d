import numpy as np
import pyogrio.raw
import pytest
import scipy.ndimage
import scipy.spatial

import hsiscale
from hsiscale.model.store import open_model
from tests import samples
from tests.samples import QUICK, ROOT, read, refused, run, run_json, write_tif


@pytest.fixture
def lake():
    """A scene in which class 4, a quarter of it, has no label."""
    farm = samples.farm(noise=40)
    write_tif("scene.tif", farm.pixels)
    write_tif(
        "labels.tif",
        farm.train
        * (farm.truth != 4)
        * scipy.ndimage.binary_erosion(farm.truth != 4, iterations=2),
    )
    return farm.truth == 4


def test_a_class_with_no_label_is_found_warned_of_dropped_and_suggested(lake):
    line = (
        f"classify scene.tif --labels labels.tif -o map.tif --dissimilarity d.tif --unknown {QUICK}"
    )
    assert any("unlike every label" in warning for warning in run_json(line)["warnings"])
    unlike = read("d.tif") > 1
    assert unlike[lake].mean() > 0.95 and unlike[~lake].mean() < 0.15
    assert np.array_equal(read("map.tif") == 0, unlike)
    run("sample map.tif --dissimilarity d.tif --count 5 -o more.gpkg")
    labels = hsiscale.open_labels("more.gpkg", hsiscale.open_cube("scene.tif"), "map_code").values
    assert lake[labels == 0].tolist() == [True] * 5
    assert (pyogrio.raw.read("more.gpkg", columns=["dissimilarity"])[3][0] > 1).all()


def test_it_is_the_distance_to_the_nearest_prototype_for_any_chunks(files, farm, model):
    stored = open_model("model.npz")
    values = (farm.pixels.transpose(1, 2, 0) - stored.whitening.mean[0]) / stored.whitening.spread
    points = values @ stored.prototypes.basis
    for axis in (0, 1):
        points = scipy.ndimage.correlate1d(points, stored.prototypes.taps, axis, mode="nearest")
    wanted = scipy.spatial.distance.cdist(
        points.reshape(60 * 72, -1), stored.prototypes.points
    ).min(1)
    found = model.dissimilarity(farm.cube).values
    np.testing.assert_allclose(found.ravel(), wanted, atol=5e-3)
    assert (found > 1).mean() < 0.05
    run("predict scene.tif --model model.npz -o map.tif --dissimilarity d.tif --chunk 17")
    assert np.array_equal(read("d.tif"), found)
    assert np.array_equal(model.dissimilarity(farm.cube.chunk(25)), found)


def test_nodata_has_no_dissimilarity_and_unknown_drops_the_unlike(farm, model, expected):
    cube = farm.cube.astype("f4")
    cube[0, 5, 5], cube[:, 30:40, 30:40] = np.nan, 9000
    assert np.argwhere(np.isnan(model.dissimilarity(cube).values)).tolist() == [[5, 5]]
    assert not model.predict(cube, unknown=True).values[30:40, 30:40].any()
    assert model.predict(cube).values[30:40, 30:40].all()


@pytest.mark.parametrize("option", ["--unknown", "--dissimilarity d.tif"])
def test_a_released_model_asks_to_be_trained_again_for_these_options_alone(files, option):
    line = f"predict scene.tif -o map.tif --model {ROOT / 'tests/fixtures/model-v1.npz'}"
    assert "Train it again" in refused(f"{line} {option}")
    run(line)
