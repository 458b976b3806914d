"""What a released main offered still works, and what it stored still opens."""

import json

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr

import hsiscale
from tests import interface
from tests.samples import ROOT, TRANSFORM

FIXTURES = ROOT / "tests" / "fixtures"
RELEASED = json.loads((FIXTURES / "interface.json").read_text())


def test_no_command_or_option_goes_missing():
    assert set(RELEASED["options"]) - set(interface.command_options()) == set()


def test_no_public_name_or_argument_goes_missing():
    assert set(RELEASED["python"]) - set(interface.python_names()) == set()


def test_no_json_field_goes_missing(files, town_files):
    assert set(RELEASED["json"]) - set(interface.json_fields()) == set()


def test_no_tag_or_attribute_of_an_output_goes_missing(files):
    assert set(RELEASED["records"]) - set(interface.output_records()) == set()


@pytest.mark.parametrize("name", ["logistic", "rank2", "time", "smoothed", "paper"])
def test_a_model_of_format_1_gives_the_map_that_it_gave(name):
    cube = hsiscale.open_cube(FIXTURES / "cube-v1.zarr")
    if name == "time":
        cube = xr.concat([cube, cube.copy(data=cube.values[::-1])], "time")
    model = hsiscale.load_model(FIXTURES / f"model-v1-{name}.npz")
    with np.load(FIXTURES / "maps-v1.npz") as stored:
        np.testing.assert_allclose(
            model.predict_proba(cube), stored[f"{name}_probabilities"], atol=0.002
        )
        assert (model.predict(cube).values != stored[f"{name}_classes"]).mean() <= 5e-4


def test_a_model_of_format_2_gives_the_maps_that_it_gave():
    cube = hsiscale.open_cube(FIXTURES / "cube-v1.zarr")
    model = hsiscale.load_model(FIXTURES / "model-v2.npz")
    with np.load(FIXTURES / "maps-v2.npz") as stored:
        np.testing.assert_allclose(model.predict_proba(cube), stored["probabilities"], atol=0.002)
        np.testing.assert_allclose(model.dissimilarity(cube), stored["dissimilarity"], atol=0.002)
        assert (model.predict(cube).values != stored["classes"]).mean() <= 5e-4


@pytest.mark.parametrize(
    "name", ["default", "logistic", "rank2", "paper", "averaged", "time", "stack", "integers"]
)
def test_each_kind_of_model_of_format_2_gives_the_map_that_it_gave(name):
    cube = interface.cube_for(name, hsiscale.open_cube(FIXTURES / "cube-v1.zarr"))
    model = hsiscale.load_model(FIXTURES / f"model-v2-{name}.npz")
    right = np.ones(cube.shape[-2:], bool)
    if (
        name == "stack"
    ):  # Its files do not declare their fill, which the stored map took for ground.
        right = ~scipy.ndimage.maximum_filter(cube.values[0] == -9999, 7)
    with np.load(FIXTURES / "maps-v2-kinds.npz") as stored:
        np.testing.assert_allclose(
            model.predict_proba(cube).values[:, right],
            stored[f"{name}_probabilities"][:, right],
            atol=0.002,
        )
        assert (model.predict(cube).values != stored[f"{name}_classes"])[right].mean() <= 5e-4


def test_a_model_of_format_3_gives_the_maps_that_it_gave():
    cube = interface.cube_for("gaps", hsiscale.open_cube(FIXTURES / "cube-v1.zarr"))
    model = hsiscale.load_model(FIXTURES / "model-v3.npz")
    with np.load(FIXTURES / "maps-v3.npz") as stored:
        np.testing.assert_allclose(model.predict_proba(cube), stored["probabilities"], atol=0.002)
        np.testing.assert_allclose(model.dissimilarity(cube), stored["dissimilarity"], atol=0.002)
        assert (model.predict(cube).values != stored["classes"]).mean() <= 5e-4


def test_a_model_of_fractions_gives_the_fractions_that_it_gave():
    cube = hsiscale.open_cube(FIXTURES / "cube-v1.zarr")
    fractions = hsiscale.load_model(FIXTURES / "model-v3-fractions.npz").predict(cube)
    np.testing.assert_allclose(fractions, np.load(FIXTURES / "fractions-v3.npy"), atol=0.002)


def test_a_cube_of_format_1_keeps_its_dates_and_all_that_it_says_of_its_bands():
    cube = hsiscale.open_cube(FIXTURES / "cube-v1-dates.zarr")
    assert dict(cube.sizes) == {"time": 2, "band": 3, "y": 4, "x": 5}
    assert np.array_equal(cube, np.arange(120).reshape(cube.shape))
    assert cube.rio.nodata == 7
    assert cube.rio.crs == "EPSG:32633"
    assert cube.rio.transform() == TRANSFORM
    assert {name: cube[name].values.tolist() for name in interface.BANDS} == interface.BANDS
