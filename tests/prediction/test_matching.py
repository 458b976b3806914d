import os
import warnings

import numpy as np
import pytest

import hsiscale
from hsiscale.scenes.formats.raw import RawReader
from tests.samples import FIXED, QUICK, WAVELENGTHS, as_cube, read, run, write_envi, write_tif


def test_bands_are_found_by_wavelength_in_any_order_among_others(model, farm, expected):
    order = np.random.default_rng(0).permutation(26)
    pixels = np.concatenate([farm.pixels, farm.pixels[:2] * 0])[order]
    cube = as_cube(pixels, np.append(WAVELENGTHS + 0.3, [1500, 1600])[order])
    assert np.array_equal(model.predict(cube), expected)
    assert np.array_equal(model.predict(farm.cube[::-1]), expected)


def test_other_wavelengths_are_refused_unless_resampling_is_asked_for(model, farm):
    centres = np.arange(395.0, 990.0, 15.0)
    cube = farm.cube.swap_dims(band="wavelength").interp(
        wavelength=centres, kwargs={"fill_value": "extrapolate"}
    )
    with pytest.raises(hsiscale.HsiscaleError, match="resample=True"):
        model.predict(cube)
    by_hand = cube.interp(wavelength=WAVELENGTHS)
    np.testing.assert_allclose(
        model.predict_proba(cube, resample=True), model.predict_proba(by_hand), atol=1e-3
    )
    with pytest.raises(hsiscale.HsiscaleError, match="lacks"):
        model.predict(cube[:20], resample=True)


def test_declared_scalings_are_converted(model, farm):
    cube = (farm.cube * 2.0 - 500).assign_attrs(scale_factor=0.5, add_offset=250)
    np.testing.assert_allclose(model.predict_proba(cube), model.predict_proba(farm.cube), atol=1e-4)


def test_a_scale_that_only_one_side_declares_does_no_harm(model, farm, expected):
    with warnings.catch_warnings():
        warnings.simplefilter("error", hsiscale.HsiscaleWarning)
        assert np.array_equal(model.predict(farm.cube.assign_attrs(scale_factor=1e-4)), expected)


@pytest.mark.parametrize("factor", [1e-4, 1e-2, 1e2, 1e4])
@pytest.mark.parametrize("chunks", [None, 30])
def test_the_usual_units_of_reflectance_are_converted(model, farm, expected, factor, chunks):
    cube = farm.cube * factor
    with pytest.warns(hsiscale.HsiscaleWarning, match="in other units"):
        found = model.predict(cube.chunk(chunks) if chunks else cube).values
    assert (found == expected).mean() > 0.999


def test_many_bands_that_are_empty_here_are_refused(model, farm):
    with pytest.raises(hsiscale.HsiscaleError, match="nodata in the cube: 1-3"):
        model.predict(farm.cube.where(farm.cube.wavelength > 450))


def test_a_subset_of_bands_is_all_that_is_read(files, farm, monkeypatch):
    write_envi("a.img", farm.pixels)
    run(f"train a.img --labels labels.tif -o few.npz --bands 2-4,9,20 {QUICK}")
    asked, original = set(), RawReader.__call__
    monkeypatch.setattr(RawReader, "__call__", lambda *a: asked.update(a[2]) or original(*a))
    run("predict a.img --model few.npz -o map.tif")
    subset = farm.cube[[1, 2, 3, 8, 19]]
    assert asked == {1, 2, 3, 8, 19}
    assert np.array_equal(
        read("map.tif"), hsiscale.Rank1FNN(**FIXED).fit(subset, farm.train).predict(subset)
    )


def test_the_check_of_the_values_finds_data_in_a_corner_and_beside_gaps(model, farm, expected):
    pixels = np.full((24, 400, 72), np.nan, "f4")
    pixels[:, :60], pixels[:12, 150:250] = farm.pixels, 1000
    classes = model.predict(as_cube(pixels).assign_attrs(scale_factor=1e-4))
    assert np.array_equal(classes[:60], expected)


@pytest.mark.parametrize("fill", [0, -9999, 32767])
@pytest.mark.parametrize("place", [np.s_[:, :4], np.s_[31, 40]])
def test_an_untagged_fill_is_mapped_as_if_it_were_tagged(model, farm, fill, place):
    cube = farm.cube.copy()
    cube.values[:, *place] = fill
    with warnings.catch_warnings(action="ignore"):
        found = model.predict(cube)
    assert not found.values[place].any()
    assert np.array_equal(found, model.predict(cube.rio.write_nodata(fill)))


def test_two_dates_are_not_mixed_into_one_map(model, farm):
    dates = as_cube(np.concatenate([farm.pixels] * 2), np.tile(WAVELENGTHS, 2))
    with pytest.raises(hsiscale.HsiscaleError, match="2 bands at 400 nm"):
        model.predict(dates, resample=True)


def test_files_of_one_band_are_matched_by_name_and_batched_in_runs(files, farm):
    for date in ("may", "june"):
        os.mkdir(date)
        for band in (7, 8, 20):
            write_tif(f"{date}/B{band}.tif", farm.pixels[band])
    run(
        f"classify may/B*.tif --labels labels.tif -o map.tif --save-model m.npz --no-estimate {QUICK}"
    )
    run("predict may/B7.tif may/B8.tif may/B20.tif june/B*.tif --model m.npz -o {name}.tif")
    assert all(np.array_equal(read(name), read("map.tif")) for name in ("B7_1.tif", "B20_2.tif"))
