"""Files with a variable for each band, with groups, and with HDF5's own attributes."""

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

import hsiscale
from hsiscale.errors import HsiscaleWarning, SceneError
from tests.product_samples import CENTRES, PIXELS, ROWS, opened, pixels_of
from tests.samples import CRS, TRANSFORM, as_cube

NAMES = ["B2", "B3", "B8", "B8A", "B11"]


def planes():
    return as_cube(PIXELS).assign_coords(band=NAMES).to_dataset("band")


def write(dataset, path, **options):
    if path.endswith(".zarr"):
        dataset.to_zarr(path, zarr_format=2, **options)
    elif path.endswith(".mat"):
        scipy.io.savemat(path, {name: array.values for name, array in dataset.items()})
    elif path.endswith(".hdf5"):
        with h5py.File(path, "w") as file:
            file.update({name: array.values for name, array in dataset.items()})
    else:
        dataset.to_netcdf(path, engine="h5netcdf", **options)
    return path


@pytest.mark.parametrize("path", ["a.nc", "netcdf.h5", "a.zarr", "a.hdf5", "a.mat"])
def test_planes_stack_without_coordinates_and_flags(path):
    extras = dict.fromkeys(("lat", "SCL", "cloud_mask", "labels"), (("y", "x"), ROWS))
    write(planes().assign(extras), path)
    with pytest.warns(HsiscaleWarning, match="not taken as bands.*cloud_mask"):
        scene = opened(path)
    assert [band.name for band in scene.bands] == NAMES
    assert np.array_equal(pixels_of(scene), PIXELS)
    if path not in ("a.hdf5", "a.mat"):
        assert (scene.grid.crs_name, scene.grid.transform) == (CRS, TRANSFORM)

    named = opened(path, "B11", "SCL", "B2")
    assert [band.name for band in named.bands] == ["B11", "SCL", "B2"]
    assert np.array_equal(pixels_of(named), [PIXELS[4], ROWS, PIXELS[0]])
    with pytest.raises(SceneError, match="no raster 'B9'"):
        opened(path, "B2", "B9")
    assert np.array_equal(pixels_of(opened(path, "class", "labels", "B2", classes=True)), [ROWS])


def test_each_variable_keeps_its_own_fill_and_scale():
    dataset = planes()
    dataset["B2"].attrs.update(_FillValue=PIXELS[0, 0, 0], scale_factor=0.5)
    scene = opened(write(dataset, "a.nc"))
    assert np.argwhere(np.isnan(pixels_of(scene))).tolist() == [[0, 0, 0]]
    assert [band.scale for band in scene.bands] == [0.5, 1, 1, 1, 1]


@pytest.mark.parametrize("dates", [1, 2])
def test_variables_with_dates_keep_them_apart_from_the_bands(dates):
    series = xr.concat([planes() + date for date in range(dates)], "time")
    scene = opened(write(series, "a.nc"))
    assert (len(scene.bands), scene.steps) == (5, dates)
    expected = [PIXELS[band] + date for date in range(dates) for band in (3, 1)]
    assert np.array_equal(scene.reader(scene.grid.window, [3, 1]), expected)


@pytest.mark.parametrize("path", ["a.nc", "a.zarr"])
def test_groups_on_different_grids_need_a_choice(path):
    write(planes(), path, group="fine")
    write(planes()[["B2"]].isel(x=slice(None, None, 2)), path, group="coarse", mode="a")
    with pytest.raises(SceneError, match=r"several rasters: .*coarse/B2.*variable="):
        opened(path)
    with pytest.raises(SceneError, match="several rasters called 'B2'"):
        opened(path, "B2")
    with pytest.raises(SceneError, match="different grids"):
        opened(path, "coarse/B2", "B3")
    scene = opened(path, "/fine/B2", "B3")
    assert np.array_equal(pixels_of(scene), PIXELS[:2]) and scene.grid.transform == TRANSFORM


def test_a_swath_does_not_take_the_grid_of_its_lookup_table():
    write(xr.Dataset({"transverse_mercator": ((), 0, planes().spatial_ref.attrs)}), "a.nc")
    swath = xr.Dataset({"radiance": (("wavelength", "lines", "samples"), PIXELS)})
    assert opened(write(swath, "a.nc", group="radiance", mode="a")).grid.crs is None


@pytest.mark.parametrize("place", ["attributes", "datasets"])
@pytest.mark.parametrize("widths", [[0.01] * 5, [10.0] * 5])
def test_hdf5_attributes_count(place, widths):
    with h5py.File("a.h5", "w", userblock_size=2048) as file:
        cube = file.create_dataset("scene/cube", data=PIXELS.transpose(1, 2, 0))
        cube.attrs.update(_FillValue=-9999, scale_factor=1e-4, add_offset=-0.1)
        holder = cube.attrs if place == "attributes" else file
        holder.update(Wavelength=np.array(CENTRES) / 1000, fwhm=widths)
    scene = opened("a.h5")
    assert np.array_equal(pixels_of(scene), PIXELS) and scene.nodata == -9999
    assert [band.wavelength for band in scene.bands] == CENTRES
    assert {(band.fwhm, band.scale, band.offset) for band in scene.bands} == {(10, 1e-4, -0.1)}


def test_groups_nested_past_the_limit_are_refused():
    with h5py.File("deep.h5", "w") as file:
        file["/".join("g" * 40)] = np.zeros((5, 8, 9))
    with pytest.raises(hsiscale.HsiscaleError, match="limit of 32"):
        hsiscale.open_cube("deep.h5")
