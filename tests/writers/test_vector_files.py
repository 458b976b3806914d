"""What each format of features can hold."""

import json
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import shapely

import hsiscale
from hsiscale.writers.vector_files import require_room
from tests.samples import box, point, refused, run, write_tif, write_vector


@pytest.mark.parametrize(
    ("output", "field", "limit"),
    [
        ("out.shp", "é" * 128, "254 bytes in a text of note"),
        ("out.xlsx", "x" * 40_000, "32,767 bytes in a text of note"),
        ("out.xlsx", 10**16 + 1, "15 digits in a number of note"),
    ],
    ids=["text in a Shapefile", "text in a workbook", "a number in a workbook"],
)
def test_a_field_that_would_be_cut_is_refused(farm, output, field, limit):
    write_tif("map.tif", farm.truth)
    write_vector("zones.gpkg", [box(0, 5, 0, 5)], note=[field])
    assert limit in refused("zonal map.tif --zones zones.gpkg -o", output)


@pytest.mark.parametrize(
    ("output", "fields", "rows"), [("a.shp", 255, 1), ("a.gpkg", 1998, 1), ("a.xlsx", 1, 1_048_575)]
)
def test_a_table_may_reach_its_formats_limits_and_not_pass_them(output, fields, rows):
    require_room(output, {str(n): np.zeros(rows) for n in range(fields)})
    fields, rows = (fields + 1, rows) if rows == 1 else (fields, rows + 1)
    with pytest.raises(hsiscale.HsiscaleError, match="holds at most"):
        require_room(output, {str(n): np.zeros(rows) for n in range(fields)})


def test_a_shapefile_of_points_and_polygons_is_refused(farm):
    write_tif("map.tif", farm.truth)
    write_vector("zones.gpkg", [box(0, 5, 0, 5), point(9, 9)], plot=[1, 2])
    assert "only one of points" in refused("zonal map.tif --zones zones.gpkg -o out.shp")


def test_geojson_is_cut_at_the_antimeridian_and_winds_as_rfc_7946_says():
    x, y = pyproj.Transformer.from_crs(4326, 32760, always_xy=True).transform(180, -17)
    grid = rasterio.Affine(10, 0, x - 105, 0, -10, y)
    write_tif("map.tif", np.ones((250, 20), "u1"), crs="EPSG:32760", transform=grid)
    run("finish map.tif -o map.geojson")
    (feature,) = json.loads(Path("map.geojson").read_text())["features"]
    halves = shapely.geometry.shape(feature["geometry"]).geoms
    assert sorted(round(half.centroid.x) for half in halves) == [-180, 180]
    assert all(half.exterior.is_ccw for half in halves)
    assert feature["properties"]["hectares"] == pytest.approx(50)
