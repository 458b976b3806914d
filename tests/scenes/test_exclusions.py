from dataclasses import replace

import numpy as np
import pytest
from rasterio import Affine

import hsiscale
from hsiscale.options import SceneOptions
from hsiscale.scenes.combining.stacking import stack
from hsiscale.scenes.opening import masked, open_one, open_part
from tests.samples import TRANSFORM, box, read, run, write_tif, write_vector

pytestmark = pytest.mark.filterwarnings("error::hsiscale.HsiscaleWarning")

ROWS, COLS = np.indices((60, 72))
CLOUD = ROWS < 10


@pytest.fixture(autouse=True)
def scene_file(farm, own_folder):
    write_tif("a.tif", farm.pixels[:2])


def dropped(scene):
    return np.isnan(scene.reader(scene.grid.window, [0])[0])


def excluding(*paths):
    return open_one("a.tif", SceneOptions(exclude=paths))


def test_rasters_on_any_grid_and_polygons_are_left_out_of_the_map(files):
    coarse_part = CLOUD[::2, :40:2].astype("u1")
    write_tif("cloud.tif", coarse_part, transform=TRANSFORM @ Affine.scale(2))
    write_vector("town.gpkg", [box(30, 40, 5, 9)], n=[1])
    run("predict scene.tif --model model.npz -o map.tif --exclude cloud.tif --exclude town.gpkg")
    wanted = CLOUD & (COLS < 40)
    wanted[30:40, 5:9] = True
    assert np.array_equal(read("map.tif") == 0, wanted)


@pytest.mark.parametrize("background", [0, -9999])
def test_nodata_as_the_background_drops_nothing(background):
    write_tif("m.tif", np.where(CLOUD, 1, background).astype("i2"), nodata=background)
    assert np.array_equal(dropped(excluding("m.tif")), CLOUD)


@pytest.mark.parametrize(
    ("values", "nodata", "message", "wanted"),
    [
        (CLOUD, 1, "only 0 and its nodata", CLOUD),
        (np.where(ROWS > 50, 255, CLOUD), 255, "drops nothing", CLOUD),
    ],
)
def test_a_doubtful_exclusion_draws_a_warning(values, nodata, message, wanted):
    write_tif("m.tif", values.astype("u1"), nodata=nodata)
    with pytest.warns(hsiscale.HsiscaleWarning, match=message):
        assert np.array_equal(dropped(excluding("m.tif")), wanted)


def test_an_exclusion_that_is_0_nowhere_is_refused_unless_its_codes_are_known():
    classes = np.where(CLOUD, 9, 4).astype("u1")
    with pytest.raises(hsiscale.HsiscaleError, match="0 nowhere"):
        excluding(write_tif("m.tif", classes))
    assert np.array_equal(dropped(excluding(write_tif("T33UWU_SCL_20m.tif", classes))), CLOUD)


def test_an_exclusion_elsewhere_and_a_cube_are_refused():
    write_tif("m.tif", CLOUD.astype("u1"), transform=TRANSFORM @ Affine.translation(500, 0))
    with pytest.raises(hsiscale.HsiscaleError, match="does not overlap"):
        excluding("m.tif")
    with pytest.raises(hsiscale.HsiscaleError, match="one band"):
        excluding("a.tif")


def test_a_products_clouds_survive_a_stack_and_join_its_origin():
    options = SceneOptions(drop_clouds=True)
    plain, flags = (
        open_part("a.tif", options),
        open_part(write_tif("q.tif", CLOUD.astype("u1")), options),
    )
    stacked = stack([plain, replace(plain, clouds=lambda: [flags])])
    clear = masked(stacked, options)
    assert np.array_equal(dropped(clear), CLOUD)
    assert flags.files[0] in clear.files and clear.fingerprint != stacked.fingerprint
    with pytest.raises(hsiscale.HsiscaleError, match="no cloud flags"):
        open_one("a.tif", options)


@pytest.mark.parametrize("name", ["X-QL_QUALITY_CIRRUS.TIF", "LC08_QA_PIXEL.tif", "clouds.tif"])
def test_a_cloud_mask_given_as_the_mask_is_refused(name):
    with pytest.raises(hsiscale.HsiscaleError, match="exclude="):
        open_one("a.tif", SceneOptions(mask=write_tif(name, CLOUD.astype("u1"))))


@pytest.mark.parametrize("name", ["cloud_free.tif", "no_clouds.tif", "muscle_shoals.tif"])
def test_other_masks_are_not(name):
    scene = open_one("a.tif", SceneOptions(mask=write_tif(name, CLOUD.astype("u1"))))
    assert np.array_equal(dropped(scene), ~CLOUD)
