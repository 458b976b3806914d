"""Labels and models on scenes whose place or bands take some interpreting."""

import numpy as np
import pytest
import rasterio
import xarray as xr

import hsiscale
from hsiscale.api.cubes import as_scene
from hsiscale.api.labels import aligned_with_cube
from hsiscale.errors import LabelError
from tests.api.test_cubes import SNAPPED, like_stackstac
from tests.samples import TRANSFORM, box, read, write_vector
from tests.scenes.formats.test_gdal import write_with_control_points

pytestmark = pytest.mark.filterwarnings("ignore:.*tagged as transparency")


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
