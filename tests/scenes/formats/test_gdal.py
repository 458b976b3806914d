"""What GDAL's rasters say beside their pixels: alpha, headers, widths and control points."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp

import hsiscale
from hsiscale import HsiscaleWarning
from hsiscale.api.cubes import as_scene
from hsiscale.errors import LabelError, SceneError
from hsiscale.grid import Grid
from hsiscale.options import SceneOptions
from hsiscale.scenes.formats.gdal import dataset as gdal
from hsiscale.scenes.opening import open_one
from hsiscale.scenes.reader import ReadOptions
from tests.samples import CRS, TRANSFORM, write_envi, write_tif

HEADER = """ENVI
samples = 72
lines = 60
bands = 3
data type = 2
interleave = bip
data ignore value = -9999
bbl = {1, 0, 1}
band names = {blue, green, red}
wavelength units = Micrometers
wavelength = {0.45, 0.55, 0.65}
fwhm = {0.05, 0.05, 0.06}
data gain values = {0.5, 0.5, 2}
"""


def opened(path):
    return open_one(path, SceneOptions())


def write_with_alpha(pixels, alpha, position, **profile):
    bands = np.insert(pixels, position, alpha, axis=0)
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    meanings = [ColorInterp.gray] + [ColorInterp.undefined] * len(pixels)
    meanings[position] = ColorInterp.alpha
    with rasterio.open("a.tif", "w", "GTiff", dtype=bands.dtype, **shape, **profile) as file:
        file.colorinterp = meanings
        file.write(bands)


@pytest.mark.parametrize(
    ("count", "position", "dtype", "profile"),
    [(1, 1, "u2", {}), (6, 6, "u2", {"nodata": 7}), (5, 3, "f4", {}), (3, 3, "i2", {})],
)
def test_an_alpha_band_masks_any_number_of_bands(farm, count, position, dtype, profile):
    alpha = np.full((60, 72), 255)
    alpha[:, :12] = [0] * 8 + [50, 100, 150, 200]
    pixels = farm.pixels[:count].astype(dtype)
    write_with_alpha(pixels, alpha, position, **profile)
    with pytest.warns(HsiscaleWarning, match="used as a mask"):
        cube = hsiscale.open_cube("a.tif")
    np.testing.assert_array_equal(cube, np.where(alpha > 0, pixels, np.nan))


@pytest.mark.parametrize("side", [60, 1100])
def test_infrared_that_is_tagged_as_alpha_is_data(side):
    pixels = np.random.default_rng(0).integers(0, 256, (4, side, side), np.uint8)
    write_tif("a.tif", pixels)
    with pytest.warns(HsiscaleWarning, match="holds a picture"):
        cube = hsiscale.open_cube("a.tif")
    assert cube.dtype == np.uint8 and np.array_equal(cube, pixels)


def test_each_band_of_a_plain_tiff_has_its_own_nodata():
    write_tif("a.tif", np.array([[[1, 2]], [[1, 2]]], "i2"))
    bands = "".join(
        f"<PAMRasterBand band='{band}'><NoDataValue>{band}</NoDataValue></PAMRasterBand>"
        for band in (1, 2)
    )
    Path("a.tif.aux.xml").write_text(f"<PAMDataset>{bands}</PAMDataset>")
    np.testing.assert_array_equal(hsiscale.open_cube("a.tif"), [[[np.nan, 2]], [[1, np.nan]]])


@pytest.mark.parametrize("header", ["a.hdr", "a.tif.hdr"])
@pytest.mark.parametrize("file_type", ["TIFF", "ENVI Standard"])
def test_an_envi_header_beside_a_tiff_counts(farm, header, file_type):
    write_tif("a.tif", farm.pixels[:3])
    Path(header).write_text(f"{HEADER}file type = {file_type}\n")
    for path in ("a.tif", header):
        scene = opened(path)
        assert [(b.name, b.wavelength, b.fwhm, b.good, b.scale) for b in scene.bands] == [
            ("blue", 450, 50, True, 0.5),
            ("green", 550, 50, False, 0.5),
            ("red", 650, 60, True, 2),
        ]
        assert (scene.nodata, scene.grid.transform) == (-9999, TRANSFORM)
        assert np.array_equal(hsiscale.open_cube(path), farm.pixels[:3])


def test_a_header_adds_its_nodata_and_its_place_to_a_tiff(farm):
    pixels = farm.pixels[:3].copy()
    pixels[:, 0, :2] = -9999, -1
    write_tif("a.tif", pixels, nodata=-1, crs=None, transform=None)
    map_info = "map info = {UTM, 1, 1, 400000, 5800000, 30, 30, 33, North, WGS-84}"
    Path("a.hdr").write_text(HEADER + map_info)
    cube = hsiscale.open_cube("a.tif")
    np.testing.assert_array_equal(cube, np.where(pixels < 0, np.nan, pixels))
    assert (cube.rio.transform(), cube.rio.crs) == (TRANSFORM, CRS)


def test_a_header_of_another_image_is_not_the_tiffs(farm):
    write_envi("a.img", farm.pixels[:3], extra="data gain values = {2, 2, 2}")
    write_tif("a.tif", farm.pixels[:3])
    assert [band.scale for band in opened("a.tif").bands] == [1, 1, 1]
    write_tif("b.tif", farm.pixels[:2])
    Path("b.hdr").write_text(HEADER)
    with pytest.warns(HsiscaleWarning, match="`bands = 3`, and the image has 2"):
        assert opened("b.tif").nodata is None


@pytest.mark.parametrize(
    ("centres", "unit", "width", "expected"),
    [
        (("0.503", "0.518"), "Micrometers", "20.1", 20.1),
        (("0.503", "0.518"), "", "35", 35),
        (("0.503", "0.518"), "", "0.0201", 20.1),
        (("503", "518"), "nm", "0.0201", 20.1),
        (("0.7600", "0.7601"), "um", "0.28", 0.28),
        (("503", "518"), "nm", "0.28", 0.28),
    ],
)
def test_a_width_has_its_own_unit(farm, centres, unit, width, expected):
    write_tif("a.tif", farm.pixels[:2])
    with rasterio.open("a.tif", "r+") as file:
        for index, centre in enumerate(centres, 1):
            file.update_tags(index, wavelength=centre, wavelength_units=unit, FWHM=width)
    fields = f"wavelength = {{{', '.join(centres)}}}\nfwhm = {{{width}, {width}}}"
    write_envi("b.img", farm.pixels[:2], extra=f"{fields}\nwavelength units = {unit}")
    for path in ("a.tif", "b.img"):
        first, _ = opened(path).bands
        assert first.fwhm == expected and 500 < first.wavelength < 800


def test_descriptions_name_the_bands_and_keep_their_widths(farm):
    write_tif("a.tif", farm.pixels[:2])
    with rasterio.open("a.tif", "r+") as file:
        file.descriptions = "Band_503nm", "haze"
        file.update_tags(1, FWHM="20.1")
    first, second = opened("a.tif").bands
    assert (first.name, first.wavelength, first.fwhm) == ("Band_503nm", 503, 20.1)
    assert (second.name, second.wavelength) == ("haze", None)


def test_subdatasets_stack_as_bands(farm, tmp_path):
    planes = dict(zip(("red", "nir", "swir"), farm.pixels, strict=False))
    coords = {"y": farm.cube.y.values, "x": farm.cube.x.values}
    dataset = xr.Dataset({name: (("y", "x"), plane) for name, plane in planes.items()}, coords)
    dataset.y.attrs["standard_name"] = "projection_y_coordinate"
    dataset.x.attrs["standard_name"] = "projection_x_coordinate"
    path = str(tmp_path / "a.cdf")
    dataset.to_netcdf(path, engine="scipy")
    scene = gdal.open_scene(path, ReadOptions(variables=("swir", "red")))
    assert [band.name for band in scene.bands] == ["swir", "red"]
    assert np.array_equal(scene.reader(scene.grid.window, [0, 1]), farm.pixels[[2, 0]])
    assert {band.name for band in gdal.open_scene(path, ReadOptions()).bands} == set(planes)
    with pytest.raises(SceneError, match="variable="):
        gdal.open_scene(path, ReadOptions(variables=("red", "blue")))


def write_with_control_points(pixels, transform, bulge=0):
    places = [(row, col) for row in (0, 30, 60) for col in (0, 36, 72)]
    gcps = [GroundControlPoint(row, col, *transform @ (col, row)) for row, col in places]
    gcps[len(gcps) // 2].x += bulge
    write_tif("a.tif", pixels, transform=None, gcps=gcps)


@pytest.mark.parametrize("angle", [0, 20])
def test_control_points_that_fit_a_transform_give_it(farm, angle):
    transform = TRANSFORM @ rasterio.Affine.rotation(angle)
    write_with_control_points(farm.pixels, transform)
    grid = opened("a.tif").grid
    assert grid.transform.almost_equals(transform, 1e-6) and grid.rotated == bool(angle)
    part = as_scene(hsiscale.open_cube("a.tif")[:, 5:, 7:]).grid
    assert part.transform.almost_equals(transform @ rasterio.Affine.translation(7, 5), 1e-6)


def test_control_points_that_fit_none_place_nothing(farm):
    write_with_control_points(farm.pixels, TRANSFORM, bulge=60)
    with pytest.raises(LabelError, match="gdalwarp"):
        opened("a.tif").grid.refuse_uneven_control_points("plots.gpkg")


def test_control_points_may_straddle_the_antimeridian():
    gcps = ((0, 0, 179.5, -16), (0, 10, -179.5, -16), (10, 0, 179.5, -17), (10, 10, -179.5, -17))
    grid = Grid.of_control_points(10, 10, gcps, rasterio.CRS.from_epsg(4326).to_wkt())
    assert grid.transform.almost_equals(rasterio.Affine(0.1, 0, 179.5, 0, -0.1, -16))
