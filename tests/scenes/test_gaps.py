"""Dates that are masked in places, and edges that only some bands have."""

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr

import hsiscale
from hsiscale.model.trained import Gaps
from hsiscale.scenes.gaps import GapFiller
from tests import samples
from tests.samples import FIXED, QUICK, read, run, run_json, write_tif

DATES = 6


@pytest.fixture(scope="module")
def series():
    """Six dates of four bands, and as (dates, y, x) clouds over a fifth of each."""
    rng = np.random.default_rng(0)
    fields = scipy.ndimage.gaussian_filter(rng.normal(size=(DATES, 60, 72)), (0, 4, 4))
    clouds = fields > np.quantile(fields, 0.8, axis=(1, 2), keepdims=True)
    return samples.farm(noise=120), clouds


def write_dates(farm, clouds, year=2023, scale=1):
    for date, pixels in enumerate(np.split(farm.pixels, DATES)):
        masked = np.where(clouds[date], -9999, scale * pixels)
        write_tif(f"s_{year}-{date + 1:02}-01.tif", masked, nodata=-9999)


def test_a_gap_gets_the_mean_of_its_gaussian_given_the_other_dates():
    rng = np.random.default_rng(0)
    gaps = Gaps(
        np.array([0, 0, 1, 1, 2, 2, -1.0]), *rng.uniform(1, 2, (2, 7)), rng.normal(size=(7, 3))
    )
    pixel = rng.normal(size=7)
    covariance = np.outer(gaps.noise, gaps.noise) * (gaps.loadings @ gaps.loadings.T + np.eye(7))
    known = np.array([0, 1, 4, 5, 6])
    weights = np.linalg.solve(covariance[np.ix_(known, known)], (pixel - gaps.mean)[known])
    wanted = gaps.mean[2:4] + covariance[2:4, known] @ weights
    pixel[2:4] = np.nan
    filled = GapFiller(gaps).fill(pixel[:, None, None], None).pixels.ravel()
    np.testing.assert_allclose(filled[2:4], wanted, rtol=1e-4)
    assert np.array_equal(filled[known], pixel[known])


def test_pixels_with_most_of_their_dates_are_mapped_and_counted(series):
    farm, clouds = series
    write_dates(farm, clouds)
    write_tif("labels.tif", farm.train)
    found = run_json(f"classify s_*.tif --labels labels.tif -o map.tif --save-model m.npz {QUICK}")
    missing = clouds.sum(axis=0)
    filled = (missing > 0) & (missing < 3)
    assert found["warnings"] == [
        f"Left out {np.count_nonzero(farm.train[missing >= 3])} labelled pixels on nodata."
    ]
    assert np.array_equal(read("map.tif") == 0, missing >= 3)
    assert found["maps"][0]["filled_pixels"] == filled.sum()
    assert (read("map.tif") == farm.truth)[filled].mean() > 0.95
    again = run("predict s_*.tif --model m.npz -o again.tif --chunk 13 --workers 2")
    assert f"{filled.sum():,} of them lacked some dates" in again.stdout
    assert np.array_equal(read("again.tif"), read("map.tif"))


@pytest.mark.parametrize("chunks", [None, 25])
def test_a_model_of_clear_dates_maps_a_cloudy_series_in_other_units(series, chunks):
    farm, clouds = series
    clear = xr.concat([samples.as_cube(part) for part in np.split(farm.pixels, DATES)], "time")
    clear = clear.assign_coords(band=list("abcd"), band_scale=("band", [1e-4] * 4))
    model = hsiscale.Rank1FNN(**FIXED).fit(clear, farm.train)
    cloudy = (2.0 * clear).where(~xr.DataArray(clouds, dims=("time", "y", "x")))
    cloudy = cloudy.assign_coords(band_scale=("band", [5e-5] * 4)).isel(band=[2, 0, 3, 1])
    found = model.predict(cloudy.chunk(x=chunks) if chunks else cloudy).values
    has_most = clouds.sum(axis=0) < 3
    assert np.array_equal(found > 0, has_most)
    assert (found == farm.truth)[has_most & clouds.any(axis=0)].mean() > 0.93


def test_a_series_trains_though_no_pixel_has_all_its_dates(series):
    farm, _ = series
    cube = xr.concat([samples.as_cube(part) for part in np.split(farm.pixels, DATES)], "time")
    stripes = xr.DataArray(
        np.arange(72) // 5 % DATES != np.arange(DATES)[:, None], dims=("time", "x")
    )
    cube = cube.where(stripes).chunk(x=30)
    found = hsiscale.Rank1FNN(**FIXED).fit(cube, farm.train).predict(cube).values
    assert (found == farm.truth).mean() > 0.93


def test_a_layer_that_the_dates_share_is_never_made_up(series):
    farm, clouds = series
    write_dates(farm, np.zeros_like(clouds))
    write_tif("heights.tif", np.where(clouds[0], -9999, farm.pixels[0] + farm.truth), nodata=-9999)
    write_tif("labels.tif", farm.train)
    run(f"classify s_*.tif heights.tif --labels labels.tif -o map.tif {QUICK}")
    assert np.array_equal(read("map.tif") == 0, clouds[0])


@pytest.mark.parametrize("edge", [np.s_[:5], np.s_[-3:], np.s_[:, :4], np.s_[:, -40:]])
def test_an_edge_of_zeros_in_some_bands_is_nodata(farm, model, edge):
    cube = farm.cube.copy()
    for band in cube.values[20:]:
        band[edge] = 0
    with pytest.warns(hsiscale.HsiscaleWarning, match=r"some bands are 0 \(21-24\)"):
        found = model.predict(cube).values
    assert np.array_equal(found == 0, cube[-1] == 0)


@pytest.mark.parametrize("layer", ["canopy", "coast"])
def test_true_zeros_draw_no_warning(farm, layer):
    heights = {
        "canopy": np.where(farm.truth == 1, 20, 0),
        "coast": np.maximum(np.indices(farm.truth.shape)[1] - 20, 0),
    }
    write_tif("scene.tif", np.array([*farm.pixels, heights[layer]], "i2"))
    write_tif("labels.tif", farm.train)
    assert not run_json(f"classify scene.tif --labels labels.tif -o map.tif {QUICK}")["warnings"]


def test_gaps_in_files_that_tell_no_date_draw_a_warning(farm):
    for number, band in enumerate(farm.pixels[:8]):
        write_tif(f"ndvi_{number}.tif", np.where(np.arange(72) // 6 == number, -1, band), nodata=-1)
    write_tif("labels.tif", farm.train)
    found = run_json(f"train ndvi_*.tif --labels labels.tif -o m.npz {QUICK}")
    assert "About 67% of ndvi_0.tif with 7 more lacks" in found["warnings"][0]
