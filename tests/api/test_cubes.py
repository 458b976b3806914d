"""Arrays from other libraries: their kinds, their places and their files."""

from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine

import hsiscale
from hsiscale import HsiscaleWarning
from hsiscale.api.cubes import as_dataarray, as_scene, files_behind
from hsiscale.errors import OutputError, SceneError
from hsiscale.grid import Grid
from tests.samples import CRS, TRANSFORM, read, write_tif

# stackstac snaps its bounds to multiples of the resolution.
SNAPPED = Affine(30, 0, 399_990, 0, -30, 5_799_990)


def like_stackstac(pixels, shift=0.0):
    """With a shift of 0.5, the coordinates are those of xy_coords="center"."""
    _, height, width = pixels.shape
    coords = {
        "y": SNAPPED.f - 30 * (np.arange(height) + shift),
        "x": SNAPPED.c + 30 * (np.arange(width) + shift),
        "epsg": 32633,
    }
    spec = SimpleNamespace(transform=SNAPPED, shape=(height, width))
    attrs = {"crs": "epsg:32633", "transform": SNAPPED, "resolution": 30, "spec": spec}
    return xr.DataArray(pixels, coords, ("band", "y", "x"), attrs=attrs)


def place_of(array):
    grid = as_scene(array).grid
    return grid.transform, grid.crs_name


@pytest.mark.filterwarnings("ignore:.*no wavelengths")
@pytest.mark.parametrize("shift", [0, 0.5])
def test_a_map_of_a_stackstac_array_lies_on_its_grid(farm, model, shift):
    cube = like_stackstac(farm.pixels, shift).isel(y=slice(5, 40), x=slice(7, 50))
    classes = model.predict(cube)
    assert classes.x.equals(cube.x.assign_coords(spatial_ref=0))
    hsiscale.write_map(classes, "whole.tif")
    hsiscale.write_map((classes + 0)[2:, 3:].compute(), "part.tif")
    for path, corner in (("whole.tif", (7, 5)), ("part.tif", (10, 7))):
        with rasterio.open(path) as file:
            assert (file.transform, file.crs) == (SNAPPED @ Affine.translation(*corner), CRS)


@pytest.mark.parametrize("shift", [0, 0.5])
@pytest.mark.parametrize("factor", [2, 3, 4])
def test_a_coarsened_stackstac_array_keeps_its_corner(farm, shift, factor):
    cube = like_stackstac(farm.pixels, shift).coarsen(y=factor, x=factor).mean()
    assert place_of(cube) == (SNAPPED @ Affine.scale(factor), CRS)


def test_stackstac_corners_survive_flipping_rioxarray_and_one_row(farm):
    cube = like_stackstac(farm.pixels)
    assert place_of(cube.rio.write_crs(CRS)) == (SNAPPED, CRS)
    assert place_of(cube[:, 4:5]) == (SNAPPED @ Affine.translation(0, 4), CRS)
    assert place_of(cube.sortby("y")) == (SNAPPED @ Affine(1, 0, 0, 0, -1, 60), CRS)
    assert place_of(cube.assign_coords(band=np.arange(24)).to_dataset("band")) == (SNAPPED, CRS)
    with pytest.warns(HsiscaleWarning, match="top-left corners"):
        assert place_of(cube.drop_attrs()) == (SNAPPED, CRS)


def test_an_array_without_coordinates_is_placed_by_its_transform_until_sliced(farm):
    cube = like_stackstac(farm.pixels).drop_vars(["x", "y"])
    assert place_of(cube) == (SNAPPED, CRS)
    with pytest.raises(SceneError, match="was sliced"):
        as_scene(cube[:, 3:])


def test_a_reprojected_array_has_its_new_crs_whatever_its_attributes_say(farm):
    warped = like_stackstac(farm.pixels[:1], 0.5).rio.write_crs(CRS).rio.reproject("EPSG:4326")
    warped.attrs |= {"crs": "epsg:32633", "transform": SNAPPED}
    transform, crs = place_of(warped)
    assert crs == "EPSG:4326" and transform.almost_equals(warped.rio.transform(), 1e-9)
    with pytest.raises(hsiscale.HsiscaleError, match="out of date"):
        as_scene(warped.drop_vars("spatial_ref"))


def test_a_swath_has_no_crs_and_no_transform(farm):
    rows, cols = np.indices((60, 72))
    coords = {"lat": (("y", "x"), 50 - 0.4 * rows), "lon": (("y", "x"), 10 + 0.4 * cols)}
    swath = xr.DataArray(farm.pixels, coords, ("band", "y", "x"), attrs={"crs": "EPSG:4326"})
    numbered = swath.assign_coords(y=np.arange(1, 61), x=np.arange(1, 73))
    assert as_scene(swath).grid == as_scene(numbered).grid == Grid(60, 72)


@pytest.mark.parametrize("options", [{}, {"crs": "EPSG:4326", "resolution": 0.001}])
def test_a_dataset_from_odc_stac_keeps_its_grid(farm, options):
    odc_stac = pytest.importorskip("odc.stac")
    pystac = pytest.importorskip("pystac")
    projection = "https://stac-extensions.github.io/projection/v1.1.0/schema.json"
    grid = {"proj:epsg": 32633, "proj:shape": [60, 72], "proj:transform": list(TRANSFORM)[:6]}
    item = pystac.Item("a", None, None, datetime(2024, 6, 1), grid, stac_extensions=[projection])
    for name, plane in zip(("red", "nir"), farm.pixels, strict=False):
        path = write_tif(f"{name}.tif", plane)
        item.add_asset(name, pystac.Asset(path, media_type=pystac.MediaType.COG, roles=["data"]))
    item.set_self_href("item.json")
    dataset = odc_stac.load([pystac.Item.from_dict(item.to_dict())], chunks={}, **options)
    rows, cols = dataset.odc.spatial_dims
    dataset = dataset.isel({rows: slice(2, None), cols: slice(3, None)})

    assert as_dataarray(dataset).dims == ("band", rows, cols)
    assert as_dataarray(dataset).band.values.tolist() == ["red", "nir"]
    hsiscale.write_map(as_dataarray(dataset)[0], "red_again.tif")
    with rasterio.open("red_again.tif") as file:
        assert file.transform.almost_equals(dataset.odc.geobox.transform, 1e-9)
        assert file.crs == options.get("crs", CRS)
    np.testing.assert_array_equal(read("red_again.tif"), dataset.red[0])


def test_variables_with_their_own_types_and_fills_become_bands():
    dims = ("y", "x")
    dataset = xr.Dataset(
        {
            "red": (dims, np.array([[0, 255]], "u2"), {"nodata": 0, "scale_factor": 0.5}),
            "green": (dims, np.array([[0, 255]], "u1"), {"_FillValue": 255}),
            "crs": ((), 0, {"crs_wkt": CRS}),
        }
    )
    np.testing.assert_array_equal(as_dataarray(dataset), [[[np.nan, 255]], [[0, np.nan]]])
    assert [band.scale for band in as_scene(dataset).bands] == [0.5, 1]
    assert as_scene(dataset).grid.crs_name == CRS
    chosen = hsiscale.open_cube(dataset, variable=["green", "red"])
    np.testing.assert_array_equal(chosen, [[[0, np.nan]], [[np.nan, 255]]])
    with pytest.raises(SceneError, match="no variable blue"):
        hsiscale.open_cube(dataset, variable="blue")


def test_a_dataset_gives_its_one_cube_or_asks_which(farm):
    dataset = xr.Dataset(
        {"reflectance": farm.cube, "quality": farm.cube[0].drop_vars("wavelength")}
    )
    assert np.array_equal(as_dataarray(dataset), farm.pixels)
    with pytest.raises(SceneError, match="several cubes: reflectance, error"):
        as_dataarray(dataset.assign(error=farm.cube))


def test_the_bands_of_a_numpy_array_are_found_or_asked_for(farm):
    for pixels in (farm.pixels, farm.pixels.transpose(1, 2, 0)):
        assert np.array_equal(as_dataarray(pixels), farm.pixels)
    noise = np.random.default_rng(0).normal(size=(20, 30, 40))
    with pytest.raises(SceneError, match="band_axis"):
        as_dataarray(noise)
    assert np.array_equal(hsiscale.open_cube(noise, band_axis="last"), noise.transpose(2, 0, 1))
    with pytest.raises(SceneError, match="shape"):
        as_dataarray(noise.ravel())
    masked = np.ma.masked_less(farm.pixels, 2000)
    assert np.array_equal(as_dataarray(masked).isnull(), masked.mask)


def test_an_array_remembers_its_files(farm, model, files, tmp_path):
    path = str(tmp_path / "scene.tif")
    cube = hsiscale.open_cube(path)
    derived = [
        (cube.where(cube > 0) * 2).isel(x=slice(3)).compute(),
        xr.DataArray((cube + 1).data),
        model.predict(cube).compute() + 1,
        rioxarray.open_rasterio(path),
        rioxarray.open_rasterio(path, chunks=True) * 2,
    ]
    assert [files_behind(array) for array in derived] == [[path]] * len(derived)
    assert files_behind(farm.cube) == []


def test_a_cube_is_not_written_over_its_own_store(farm):
    hsiscale.write_cube(farm.cube, "a.zarr")
    for cube in (hsiscale.open_cube("a.zarr"), xr.open_zarr("a.zarr", consolidated=False)):
        with pytest.raises(OutputError, match="input"):
            hsiscale.write_cube(cube * 2, "a.zarr", overwrite=True)
