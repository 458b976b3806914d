"""Labels and models on scenes whose place or bands take some interpreting."""

import numpy as np
import pytest
import rasterio
import xarray as xr

import hsiscale
from hsiscale import HsiscaleWarning
from hsiscale.api.cubes import as_scene
from hsiscale.api.labels import aligned_with_cube
from hsiscale.errors import LabelError, ModelError
from tests.api.test_cubes import SNAPPED, like_stackstac
from tests.samples import FIXED, TRANSFORM, as_cube, box, read, write_tif, write_vector
from tests.scenes.formats.test_gdal import write_with_alpha, write_with_control_points

pytestmark = pytest.mark.filterwarnings("ignore:.*tagged as transparency")


def fitted(pixels, farm):
    return hsiscale.Rank1FNN(**FIXED).fit(as_cube(pixels), farm.train)


def test_a_model_without_the_band_tagged_as_alpha_still_gives_its_map(farm):
    pixels = (farm.pixels[::6] // 20).astype("u1")
    write_tif("a.tif", pixels)
    model = fitted(pixels[:3], farm)
    with pytest.warns(HsiscaleWarning, match="without the last band"):
        classes = model.predict(hsiscale.open_cube("a.tif"))
    assert np.array_equal(classes, model.predict(as_cube(pixels[:3])))


def test_a_model_that_took_an_alpha_band_for_data_still_gives_its_map(farm):
    pixels = farm.pixels[::4].astype("u2")
    alpha = np.full((60, 72), 65_535, "u2")
    alpha[:, :8] = 0
    write_with_alpha(pixels, alpha, position=6)
    with_alpha = np.concatenate([pixels, [alpha]])
    model = fitted(with_alpha, farm)
    classes = model.predict(hsiscale.open_cube("a.tif")).values
    assert not classes[:, :8].any()
    assert np.array_equal(classes[:, 24:], model.predict(as_cube(with_alpha))[:, 24:])
    with pytest.raises(ModelError, match="7 bands"):
        fitted(farm.pixels[:7], farm).predict(hsiscale.open_cube("a.tif"))


def test_one_date_is_as_good_as_none(farm, model, expected):
    assert np.array_equal(model.predict(farm.cube.expand_dims("time")), expected)


def test_polygons_are_placed_by_control_points_or_refused(farm):
    write_vector("plots.gpkg", [box(3, 9, 20, 30)], code=[1])
    write_with_control_points(farm.pixels, TRANSFORM)
    labels = hsiscale.open_labels("plots.gpkg", like=hsiscale.open_cube("a.tif"))
    hsiscale.write_map(labels, "labels.tif")
    assert read("labels.tif")[3:9, 20:30].all() and read("labels.tif").sum() == 60
    with rasterio.open("labels.tif") as file:
        assert len(file.gcps[0]) == 9
    write_with_control_points(farm.pixels, TRANSFORM, bulge=60)
    with pytest.raises(LabelError, match="gdalwarp"):
        hsiscale.open_labels("plots.gpkg", like=hsiscale.open_cube("a.tif"))


def test_labels_that_borrow_corner_coordinates_lie_on_the_cube(farm):
    cube = like_stackstac(farm.pixels)
    labels = xr.DataArray(farm.train, {"y": cube.y.values, "x": cube.x.values})
    assert as_scene(aligned_with_cube(labels, cube)).grid.transform == SNAPPED
