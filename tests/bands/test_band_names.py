import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from rasterio import Affine

import hsiscale
from hsiscale.api.cubes import as_scene
from hsiscale.bands import Band, to_nanometres, with_named_wavelengths
from hsiscale.bands.names import match_names
from hsiscale.scenes.combining.canvas import training_canvas
from hsiscale.scenes.combining.mosaics import mosaic
from hsiscale.scenes.pieces import load_piece
from tests.samples import FIXED, TRANSFORM, WAVELENGTHS, as_cube, needs_gdal_with_blosc, write_tif

pytestmark = pytest.mark.filterwarnings("error::hsiscale.HsiscaleWarning")

SENTINEL = ["B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B11", "B12"]


def match(wanted, offered, field="name"):
    wanted, offered = ([Band(**{field: n}) for n in text.split(",")] for text in (wanted, offered))
    return match_names(wanted, offered, range(len(wanted)))


@pytest.fixture(scope="module")
def named(farm):
    return as_cube(farm.pixels[:20:2], None).assign_coords(band=SENTINEL)


@pytest.fixture(scope="module")
def named_model(farm, named):
    return hsiscale.Rank1FNN(**FIXED).fit(named, farm.train)


@pytest.mark.parametrize(
    ("wanted", "offered", "field", "places"),
    [
        ("B02,B8A,B11", "b11,B2,B8a", "name", [1, 2, 0]),
        ("Red,NIR", "nir,green,red", "name", [2, 0]),
        ("2,4,8", "8,4,3,2", "name", [3, 1, 0]),
        ("2,4,8", "B08,B02,B04", "name", [1, 2, 0]),
        (
            "T33_20200101_B02_10m,T33_20200101_B11_20m",
            "T34_20210506_B11,T34_20210506_B02",
            "source",
            [1, 0],
        ),
        ("band1,band2,band10", "band1,band10,band2", "source", [0, 2, 1]),
        ("may/B2,june/B2", "june/B2,may/B2", "source", [1, 0]),
        (
            "a_2020-05-01_red,a_2020-05-01_nir",
            "b_2021-01-05_nir,b_2021-01-05_red",
            "source",
            [1, 0],
        ),
        ("HSI/p_1:1,HSI/p_1:2,CHM/p_1", "CHM/p_2,HSI/p_2:1,HSI/p_2:2", "source", [1, 2, 0]),
    ],
)
def test_names_are_matched_however_they_are_spelt(wanted, offered, field, places):
    assert match(wanted, offered, field).places == places


@pytest.mark.parametrize(
    ("wanted", "offered", "field"),
    [
        ("Band 1,Band 2,Band 3", "B4,B3,B2", "name"),
        ("S2A_20200501,S2B_20200601", "S2B_20210503,S2A_20210607", "source"),
        ("2020_05_06,2020_06_05", "2021_06_05,2021_05_06", "source"),
        ("a_1,a_2", "b_1,b_2,b_3", "name"),
        ("may,june", "spring,summer", "source"),
    ],
)
def test_counts_and_dates_are_no_clue(wanted, offered, field):
    found = match(wanted, offered, field)
    assert found.places is None and found.doubt is None


@pytest.mark.parametrize("field", ["name", "source"])
def test_bands_that_moved_up_by_one_conflict(field):
    assert match("B2,B3,B4", "B3,B4,B5", field).conflict


@given(order=st.permutations(range(10)))
def test_any_order_of_named_bands_gives_the_same_map(named, named_model, order):
    shuffled = named.isel(band=order)
    assert np.array_equal(named_model.predict(shuffled), named_model.predict(named))


def test_other_names_are_refused_and_none_draw_a_warning(named, named_model):
    with pytest.raises(hsiscale.HsiscaleError, match="no band called B12"):
        named_model.predict(named.assign_coords(band=["B01", *SENTINEL[:-1]]))
    with pytest.raises(hsiscale.HsiscaleError, match="not named like"):
        named_model.predict(named.assign_coords(band=list("abcdefghij")))
    with pytest.warns(hsiscale.HsiscaleWarning, match="no band names"):
        named_model.predict(named.drop_vars("band"))


def test_shuffled_band_numbers_are_followed_with_a_warning(farm, named):
    counted = named.assign_coords(band=range(1, 11))
    model = hsiscale.Rank1FNN(**FIXED).fit(counted, farm.train)
    with pytest.warns(hsiscale.HsiscaleWarning, match="numbered in another order"):
        assert np.array_equal(model.predict(counted[::-1]), model.predict(counted))


def test_names_survive_a_cube_that_gdal_still_opens(named):
    hsiscale.write_cube(named, "cube.zarr")
    picked = hsiscale.open_cube("cube.zarr").isel(band=[7, 0])
    assert [band.name for band in as_scene(picked).bands] == ["B8A", "B02"]
    needs_gdal_with_blosc()
    with rasterio.open('ZARR:"cube.zarr":/cube') as file:
        assert np.array_equal(file.read(), named)
    with rasterio.open("cube.zarr") as file:
        assert file.count == 10 or any("cube" in name for name in file.subdatasets)


def test_tiles_and_training_scenes_take_the_first_ones_order(named):
    first, second = as_scene(named), as_scene(named.sortby("band"))
    window = first.grid.window
    beside = window.moved(0, 72)
    tiles = mosaic([first, second], [window, beside])
    assert np.array_equal(tiles.reader(beside, range(10)), named)
    canvas, (_, (top, _)) = training_canvas([first, second])
    assert np.array_equal(load_piece(canvas.piece(window.moved(top, 0), range(10))), named)
    with pytest.raises(hsiscale.HsiscaleError, match="not named like"):
        training_canvas([first, as_scene(named.assign_coords(band=["B01", *SENTINEL[:-1]]))])


def test_tiles_of_band_files_may_list_them_in_any_order(farm):
    for tile, left in (("west", 0), ("east", 72)):
        for band in (2, 3):
            place = TRANSFORM @ Affine.translation(left, 0)
            write_tif(f"{tile}_B{band}.tif", farm.pixels[band], transform=place)
    cube = hsiscale.open_cube(["west_B2.tif", "west_B3.tif", "east_B3.tif", "east_B2.tif"])
    assert np.array_equal(cube, np.tile(farm.pixels[2:4], 2))


def test_lists_in_attributes_follow_the_band_numbers(farm):
    cube = as_cube(farm.pixels, None).assign_coords(band=range(1, 25))
    cube.attrs["wavelength"] = WAVELENGTHS
    assert [band.wavelength for band in as_scene(cube[[4, 0]]).bands] == [500, 400]
    with pytest.warns(hsiscale.HsiscaleWarning, match="reordered"):
        assert as_scene(cube[::-1]).bands[0].wavelength == 975
    with pytest.warns(hsiscale.HsiscaleWarning, match="ignored"):
        assert as_scene(cube.drop_vars("band")[:3]).bands[0].wavelength is None


def test_wavelengths_that_stayed_behind_do_not_overrule_names(farm, named):
    cube = named.assign_attrs(wavelength=WAVELENGTHS[:20:2])
    model = hsiscale.Rank1FNN(**FIXED).fit(cube, farm.train)
    with pytest.raises(hsiscale.HsiscaleError, match="disagree"):
        model.predict(cube.sortby("band"))
    with pytest.warns(hsiscale.HsiscaleWarning, match="disagree"):
        assert np.array_equal(model.predict(cube.sortby("band"), force=True), model.predict(cube))


@pytest.mark.parametrize("centres", [WAVELENGTHS, WAVELENGTHS.astype(int), WAVELENGTHS / 1000])
def test_a_band_coordinate_may_hold_wavelengths(farm, model, expected, centres):
    cube = as_cube(farm.pixels, None).assign_coords(band=centres)
    assert np.array_equal(model.predict(cube[::-1]), expected)


@pytest.mark.parametrize(
    ("numbers", "centres"),
    [
        ([503, 510, 519], [503, 510, 519]),
        (range(1, 601), None),
        (range(440, 450), None),
        ([3, 224], None),
    ],
)
def test_numbers_in_names_are_wavelengths_unless_they_count_bands(numbers, centres):
    bands = with_named_wavelengths(tuple(Band(name=f"Band_{number}") for number in numbers))
    assert [band.wavelength for band in bands] == (centres or [None] * len(bands))


@pytest.mark.parametrize(
    ("centre", "width", "unit"),
    [
        (0, 20.1, None),
        (0.503, 20.1, "um"),
        (0.503, 0.0201, None),
        (503, 20.1, None),
        (0.503, 35, None),
    ],
)
def test_a_width_in_nanometres_stays_in_nanometres(centre, width, unit):
    found_centre, found_width = to_nanometres([centre, width], unit)
    band = Band(found_centre or 503, found_width)
    assert (band.wavelength, band.fwhm) == (503, 35 if width == 35 else 20.1)
