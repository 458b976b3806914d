"""A model on a scene that lacks a few of its bands."""

import numpy as np
import pytest

import hsiscale
from tests.samples import FIXED, WAVELENGTHS, as_cube, farm, read, run, write_tif

FARM = farm(noise=15)


@pytest.fixture(scope="module")
def model():
    return hsiscale.Rank1FNN(**FIXED).fit(FARM.cube, FARM.train)


@pytest.mark.parametrize("factor", [1, 1e-4])
def test_lacking_bands_are_filled_from_the_others(model, factor):
    expected = model.predict_proba(FARM.cube).values
    with pytest.warns(hsiscale.HsiscaleWarning) as caught:
        found = model.predict_proba(FARM.cube.drop_isel(band=[22, 23]) * factor).values
    assert "lacks 2 of the model's 24 bands, at the wavelengths 950, 975" in str(caught[-1].message)
    assert np.abs(found - expected).mean() < 0.002


def test_a_band_of_nodata_is_filled_too(model):
    pixels = FARM.pixels.copy()
    pixels[7] = -9999
    write_tif("scene.tif", pixels, WAVELENGTHS, nodata=-9999)
    model.save("model.npz")
    assert "lacks 1 of" in run("predict scene.tif --model model.npz -o map.tif").stderr
    assert (read("map.tif") == model.predict(FARM.cube)).mean() > 0.995


def test_a_band_that_alone_tells_the_classes_apart_is_not_filled():
    pixels = np.random.default_rng(0).normal(2000, 100, FARM.pixels.shape)
    pixels[5] += 500.0 * FARM.truth
    model = hsiscale.Rank1FNN(**FIXED).fit(as_cube(pixels), FARM.train)
    with pytest.raises(hsiscale.HsiscaleError, match="lacks 1 of the model's 24 bands"):
        model.predict(as_cube(pixels).drop_isel(band=5))


def test_many_bands_are_not_filled(model):
    with pytest.raises(hsiscale.HsiscaleError, match="lacks 6 of"):
        model.predict(FARM.cube.isel(band=slice(18)))


@pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")
def test_berlins_model_finds_its_bands_in_potsdam(data):
    berlin = data / "enmap_berlin"
    scene, labels = (
        berlin / "EnMAP_BerlinUrbanGradient.bsq",
        berlin / "LandCov_BerlinUrbanGradient.shp",
    )
    run("train --field Level_1 -o model.npz --labels", labels, scene)
    tiles = data / "enmap_potsdam" / "images" / "*.tif"
    said = run("predict --model model.npz -o map.tif --resample --force", tiles).stderr
    assert "lacks 2 of the model's 177 bands" in said and "stand in" in said
