"""`zonal`, `assess --by-feature`, and masks in many files, on maps small enough to count by eye."""

import csv
import datetime
import json
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

import hsiscale
from tests.samples import CRS, TRANSFORM, WAVELENGTHS, read, refused, run, run_json, write_tif
from tests.workflow.test_finishing import HECTARES, box, speckled, write_map

CODES = np.array([[1, 1, 1, 2, 3, 3], [1, 2, 2, 2, 3, 3], [0, 0, 4, 4, 3, 1]], np.uint8)


def moved(across):
    return TRANSFORM @ rasterio.Affine.translation(across, 0)


@pytest.fixture
def zones():
    write_map("map.tif", CODES)
    shapes = [box(0, 3, 0, 3), box(0, 3, 2, 6), box(2, 3, 0, 2), box(0.1, 0.3, 3.1, 3.3), None]
    columns = {
        "name": ["=1+1", "Forêt", "-", "@x", None],
        "truth": ["pine", "town", "pine", "oak, holm", None],
        "Share": pd.array([1, None, 3, 4, 5], "Int64"),
        "seen": pd.to_datetime(["2020-01-02"] * 5),
    }
    frame = geopandas.GeoDataFrame(columns, geometry=shapes, crs=CRS)
    frame.to_crs(4326).to_file("zones.gpkg")
    return frame


def check_counts(table):
    assert table["map_class"].fillna("").tolist() == ["pine", "=water", "", "oak, holm", ""]
    assert table["pixels"].tolist() == [7, 12, 0, 1, 0]
    np.testing.assert_allclose(table["share"].astype(float), [4 / 7, 5 / 12, np.nan, 1, np.nan])
    np.testing.assert_allclose(table["oak, holm_ha"], HECTARES * np.array([2, 3, 0, 0.04, 0]))


def test_each_zone_gets_its_own_pixels_and_keeps_its_fields(zones):
    result = run_json("zonal map.tif --zones zones.gpkg -o out.gpkg")
    table = geopandas.read_file("out.gpkg")
    check_counts(table)
    assert table.crs == "EPSG:4326"
    assert table["Share_1"].fillna(0).tolist() == [1, 0, 3, 4, 5]
    assert table["seen"][0] == datetime.datetime(2020, 1, 2)
    assert "2 zones lay on no mapped pixel" in result["warnings"][0]


@pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")
def test_maps_that_overlap_and_have_other_codes_count_as_one(zones):
    write_map("tile-1.tif", CODES[:, :4])
    write_tif("tile-2.tif", 5 - CODES[:, 2:], transform=moved(2), nodata=0)
    names = {4: "pine", 3: "oak, holm", 2: "=water", 1: "town"}
    with rasterio.open("tile-2.tif", "r+") as file:
        legend = [{"code": code, "name": name} for code, name in names.items()]
        file.update_tags(HSISCALE_LEGEND=json.dumps(legend))
    table = hsiscale.zonal("tile-*.tif", zones)
    check_counts(table)
    assert table.geometry.equals(zones.geometry)
    assert hsiscale.assess("tile-*.tif", zones, "truth").confusion.sum() == 20


def test_text_stays_text_in_a_spreadsheet(zones):
    run("zonal map.tif --zones zones.gpkg -o out.csv")
    run("zonal map.tif --zones zones.gpkg -o out.xlsx")
    assert Path("out.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with open("out.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows] == ["'=1+1", "Forêt", "'-", "'@x", ""]
    assert [row["Share_1"] for row in rows] == ["1", "", "3", "4", "5"]
    assert (rows[1]["map_class"], float(rows[1]["'=water_ha"])) == ("'=water", 0.45)
    with zipfile.ZipFile("out.xlsx") as workbook:
        assert b"<t>=1+1</t>" in workbook.read("xl/sharedStrings.xml")
        assert b"<f>" not in workbook.read("xl/worksheets/sheet1.xml")


def test_fractions_give_each_classs_mean(zones):
    tree = np.where(CODES, CODES / 4, np.nan)
    write_tif("map.tif", np.array([tree, 1 - tree], np.float32))
    with rasterio.open("map.tif", "r+") as file:
        file.descriptions = "tree", "soil"
    run("zonal map.tif --zones zones.gpkg -o out.geojson")
    first = geopandas.read_file("out.geojson").iloc[0]
    assert first["map_class"] == "soil"
    assert (first["tree_mean"], first["tree_ha"]) == pytest.approx((3 / 7, 3 * HECTARES))


def test_large_and_small_zones_have_their_true_areas_and_their_pixel_centres():
    rng = np.random.default_rng(0)
    codes = rng.integers(1, 5, (1300, 2200)).astype(np.uint8)
    write_map("map.tif", codes)
    centres = shapely.points(*TRANSFORM @ (rng.uniform(0, 2200, 12), rng.uniform(0, 1300, 12)))
    shapes = shapely.buffer(centres, np.geomspace(2, 1200, 12) * TRANSFORM.a)
    table = hsiscale.zonal("map.tif", geopandas.GeoDataFrame(geometry=shapes, crs=CRS))
    x, y = TRANSFORM @ np.meshgrid(np.arange(2200) + 0.5, np.arange(1300) + 0.5)
    centres = [shapely.contains_xy(shape, x, y).sum() for shape in shapes]
    np.testing.assert_allclose(table["pixels"], centres, atol=1)
    on_map = shapely.area(shapely.intersection(shapes, box(0, 1300, 0, 2200))) / 1e4
    np.testing.assert_allclose(table.filter(like="_ha").sum(axis=1), on_map, rtol=1e-4)
    rows, cols = np.nonzero(codes == 4)
    near = shapely.dwithin(shapes[0], shapely.points(x[rows, cols], y[rows, cols]), 30)
    towns = [
        box(row, row + 1, col, col + 1) for row, col in zip(rows[near], cols[near], strict=True)
    ]
    in_town = shapely.area(shapely.intersection(shapes[0], towns)).sum() / 1e4
    assert table["town_ha"][0] == pytest.approx(in_town, rel=1e-3)


def test_by_feature_counts_each_polygon_once(zones):
    result = run_json(
        "assess map.tif --labels zones.gpkg --field truth --by-feature --report r.html"
    )
    assert result["overall_accuracy"] == pytest.approx(2 / 3)
    assert result["confusion"] == [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 1, 0]]
    assert "From 3 features" in result["method"]
    assert "Another 1 feature" in result["method"]


def test_by_feature_notices_the_polygons_that_trained_the_map(files, farm):
    rows, cols = np.nonzero(farm.train)
    shapes = [box(row, row + 1, col, col + 1) for row, col in zip(rows, cols, strict=True)]
    columns = {"class": farm.train[rows, cols].astype(int)}
    geopandas.GeoDataFrame(columns, geometry=shapes, crs=CRS).to_file("plots.gpkg")
    run("predict scene.tif --model model.npz -o map.tif")
    assert "flatter" in refused("assess map.tif --labels plots.gpkg --by-feature")
    assert "polygons or points" in refused("assess map.tif --labels labels.tif --by-feature")


def test_masks_take_patterns_and_each_scenes_name(files, farm, expected):
    Path("out").mkdir()
    write_tif("next.tif", farm.pixels, WAVELENGTHS, transform=moved(1000))
    for name, left in (("scene", 0), ("next", 1000)):
        geopandas.GeoSeries([box(0, 9, left, left + 9)], crs=CRS).to_file(f"keep-{name}.gpkg")
        write_tif(f"cloud-{name}.tif", np.eye(3 + left // 1000, dtype="u1"), transform=moved(left))
    line = "predict scene.tif next.tif --model model.npz -o out/ --overwrite --mask keep-*.gpkg"
    for clouds in ("cloud-*.tif", "cloud-{name}.tif"):
        assert run_json(line, "--exclude", clouds)["warnings"] == []
        mapped = [np.count_nonzero(read(path)) for path in sorted(Path("out").glob("*.tif"))]
        assert mapped == [81 - 4, 81 - 3]


def test_odd_fields_and_ids_come_through(zones):
    large = 617_700_169_958_293_503
    features = [
        {"type": "Feature", "id": fid, "properties": own, "geometry": shape.__geo_interface__}
        for fid, shape, own in zip(
            (10, 35),
            zones.to_crs(4326).geometry,
            (
                {"cell": large, "tags": ["a", "b"], "at": "2020-01-02T12:00:00+02:00"},
                {"cell": None, "tags": None, "at": None},
            ),
            strict=False,
        )
    ]
    Path("odd.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    run("zonal map.tif --zones odd.geojson -o out.gpkg")
    with closing(sqlite3.connect("out.gpkg")) as database:
        rows = database.execute("SELECT fid, cell, tags, at FROM zones").fetchall()
    assert rows == [(10, large, '["a", "b"]', "2020-01-02T12:00:00+02:00"), (35, None, None, None)]


def test_a_shapefiles_short_names_keep_their_units(zones):
    hsiscale.finish("map.tif", "named.tif", merge={"aШироколиственный": [1], "aШирокий": [2]})
    said = run("zonal named.tif --zones zones.gpkg -o out.shp").stderr
    assert "aШироколиственный_ha is aШир_ha" in said
    assert geopandas.read_file("out.shp")["aШи1_ha"][0] == pytest.approx(2 * HECTARES)


@pytest.mark.starts_python
@pytest.mark.parametrize("short_by", [30, 3000, 20_000])
def test_a_shapefile_that_the_disk_cut_short_is_not_put_in_place(short_by):
    resource = pytest.importorskip("resource", reason="only POSIX can limit a file's size")
    write_map("map.tif", speckled())
    run("finish map.tif -o whole.shp")
    size = max(path.stat().st_size for path in Path().glob("whole.*")) - short_by
    done = subprocess.run(
        [sys.executable, "-B", "-m", "hsiscale", "finish", "map.tif", "-o", "cut.shp"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
    )
    assert "Cannot write cut.shp" in done.stderr
    assert not list(Path().glob("cut.*"))
