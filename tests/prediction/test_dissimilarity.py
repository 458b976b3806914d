import numpy as np
import pyogrio.raw
import pytest
import scipy.ndimage
import scipy.spatial

import hsiscale
from hsiscale.model.file import open_model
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
    drawn = run_json("sample map.tif --dissimilarity d.tif --count 5 -o more.gpkg")
    assert drawn["classes"] == [{"code": 0, "name": "no class", "points": 5}]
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
    edged = np.pad(points, ((1, 1), (1, 1), (0, 0)), mode="edge")
    neighbours = edged[2:, 1:-1], edged[:-2, 1:-1], edged[1:-1, 2:], edged[1:-1, :-2]
    contrast = np.linalg.norm(points - np.array(neighbours), axis=3).max(axis=0)
    wanted /= np.maximum(1, 0.8 * contrast.ravel())
    found = model.dissimilarity(farm.cube).values
    np.testing.assert_allclose(found.ravel(), wanted, atol=5e-3)
    assert (found > 1).mean() < 0.05
    run("predict scene.tif --model model.npz -o map.tif --dissimilarity d.tif --chunk 17")
    assert np.array_equal(read("d.tif"), found)
    assert np.array_equal(model.dissimilarity(farm.cube.chunk(25)), found)


def test_nodata_has_no_dissimilarity_and_unknown_drops_the_unlike(farm, model, expected):
    cube = farm.cube.astype("f4")
    cube[0, 5, 5], cube[:, 30:40, 30:40] = np.nan, cube[:, 30:40, 30:40] + 6000
    assert np.argwhere(np.isnan(model.dissimilarity(cube).values)).tolist() == [[5, 5]]
    assert not model.predict(cube, unknown=True).values[30:40, 30:40].any()
    assert model.predict(cube).values[30:40, 30:40].all()


@pytest.mark.parametrize("option", ["--unknown", "--dissimilarity d.tif"])
def test_a_released_model_asks_to_be_trained_again_for_these_options_alone(files, option):
    line = f"predict scene.tif -o map.tif --model {ROOT / 'tests/fixtures/model-v1.npz'}"
    assert "Train it again" in refused(f"{line} {option}")
    run(line)


@pytest.mark.parametrize("blur", [0, 0.6])
def test_boundaries_between_labelled_fields_raise_no_alarm(blur):
    farm = samples.farm(noise=0, field=9)
    pixels = scipy.ndimage.gaussian_filter(farm.pixels.astype("f4"), (0, blur, blur))
    write_tif("scene.tif", pixels + np.random.default_rng(0).normal(0, 15, pixels.shape))
    inside = scipy.ndimage.minimum_filter(farm.truth, 5) == scipy.ndimage.maximum_filter(
        farm.truth, 5
    )
    write_tif("labels.tif", farm.truth * inside)
    assert not run_json(f"classify scene.tif --labels labels.tif -o map.tif --unknown {QUICK}")[
        "warnings"
    ]
    assert (read("map.tif") == 0).mean() < 0.08
