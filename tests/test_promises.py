"""What a release stored still opens, and gives the same map."""

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr

import hsiscale
from tests.samples import ROOT, TRANSFORM, write_tif

FIXTURES = ROOT / "tests" / "fixtures"
BANDS = {
    "wavelength": [490.0, 560.0, 665.0],
    "fwhm": [65.0, 35.0, 30.0],
    "good_band": [1, 0, 1],
    "band_scale": [0.0001, 0.0001, 0.0002],
    "band_offset": [-0.1, -0.1, 0.0],
    "band_name": ["blue", "green", "red"],
    "band_source": ["B02", "B03", "B04"],
}


def cube_for(kind, cube):
    """The cube that the stored model of this kind maps, made from the stored cube."""
    if kind == "time":
        return xr.concat([cube, cube.copy(data=cube.values[::-1])], "time")
    if kind == "gaps":  # Four dates, of which each lacks some columns.
        dates = xr.concat(
            [cube[date::4].drop_vars(["band", "wavelength"]) for date in range(4)], "time"
        )
        return dates.where(
            (dates != -9999)
            & (xr.DataArray(np.arange(14), dims="x") != xr.DataArray(np.arange(4), dims="time"))
        )
    if kind == "integers":  # Enough bands for the product in integers.
        return xr.concat([cube, cube.copy(data=cube.values[::-1] // 2)], "band").drop_vars(
            ["band", "wavelength"]
        )
    if kind == "stack":  # Matched by the names of its files, which come in another order.
        for number in range(3):
            write_tif(f"B{number + 2}.tif", cube.values[8 * number])
        return hsiscale.open_cube(["B4.tif", "B2.tif", "B3.tif"])
    return cube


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
    cube = cube_for(name, hsiscale.open_cube(FIXTURES / "cube-v1.zarr"))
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
    cube = cube_for("gaps", hsiscale.open_cube(FIXTURES / "cube-v1.zarr"))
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
    assert {name: cube[name].values.tolist() for name in BANDS} == BANDS


def test_a_model_of_format_4_gives_the_values_that_it_gave():
    cube = hsiscale.open_cube(FIXTURES / "cube-v1.zarr")
    model = hsiscale.load_model(FIXTURES / "model-v4.npz")
    found = [model.predict(cube), model.uncertainty(cube)]
    np.testing.assert_allclose(found, np.load(FIXTURES / "values-v4.npy"), atol=0.002)
