"""`finish`, against GDAL's sieve and polygoniser on the whole map."""

import json
import os
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
import rasterio.features
import scipy.ndimage
import shapely

import hsiscale
from hsiscale.finishing import polygons, sieving
from tests.samples import CRS, TRANSFORM, read, refused, run, run_json, write_tif

NAMES = {1: "pine", 2: "oak, holm", 3: "=water", 4: "town"}
COLOURS = {1: "#005500", 2: "#55aa00", 3: "#0000ff", 4: "#ff0000"}
HECTARES = abs(TRANSFORM.determinant) / 10_000  # Of a pixel.


def write_map(path, codes, **profile):
    write_tif(path, codes, **{"nodata": 0} | profile)
    legend = [{"code": code, "name": NAMES[code], "color": COLOURS[code]} for code in NAMES]
    with rasterio.open(path, "r+") as file:
        file.update_tags(HSISCALE_LEGEND=json.dumps(legend), HSISCALE_MODEL="abc")


def speckled(seed=0, shape=(90, 70)):
    rng = np.random.default_rng(seed)
    codes = scipy.ndimage.gaussian_filter(rng.random((4, *shape)), (0, 1, 1)).argmax(axis=0) + 1
    codes[rng.random(shape) < 0.03] = 0
    return codes.astype(np.uint8)


@pytest.fixture
def codes(monkeypatch):
    monkeypatch.setattr(polygons, "_STRIP_PIXELS", 500)
    monkeypatch.setattr(sieving, "_STRIP_PIXELS", 500)
    write_map("map.tif", speckled())
    return speckled()


def box(top, bottom, left, right):
    return shapely.box(*TRANSFORM @ (left, bottom), *TRANSFORM @ (right, top))


@pytest.mark.parametrize(
    ("area", "pixels"), [("9px", 9), (f"{9 * HECTARES}ha", 9), (f"{91_000 * HECTARES} m2", 10)]
)
def test_the_sieve_is_that_of_gdal_and_keeps_nodata(codes, area, pixels):
    run("finish map.tif -o done.tif --min-area", area)
    assert np.array_equal(read("done.tif"), rasterio.features.sieve(codes, pixels, mask=codes > 0))
    assert np.array_equal(read("done.tif") == 0, codes == 0)
    assert sorted(os.listdir()) == ["done.qml", "done.tif", "done.tif.aux.xml", "map.tif"]


def test_class_0_is_sieved_like_any_other_where_it_is_not_nodata():
    codes = speckled()
    write_tif("map.tif", np.where(codes == 4, 255, codes), nodata=255)
    run("finish map.tif -o done.tif --min-area 5px")
    sieved = rasterio.features.sieve(read("map.tif"), 5, mask=codes != 4)
    assert np.array_equal(read("done.tif"), sieved)


def test_a_map_with_more_classes_than_a_byte_holds_is_sieved():
    rng = np.random.default_rng(0)
    codes = np.arange(1, 301, dtype=np.uint16).reshape(15, 20).repeat(5, 0).repeat(5, 1)
    specks = rng.random(codes.shape) < 0.05
    codes[specks] = rng.integers(0, 301, specks.sum())
    write_tif("map.tif", codes, nodata=0)
    run("finish map.tif -o done.tif --min-area 4px")
    assert np.array_equal(read("done.tif"), rasterio.features.sieve(codes, 4, mask=codes > 0))


def test_it_merges_then_sieves_then_crops_and_keeps_the_record(codes):
    geopandas.GeoSeries([box(10, 50, 5, 40) - box(10, 20, 5, 15)], crs=CRS).to_file("area.gpkg")
    line = "finish map.tif -o done.tif --min-area 12px --extent area.gpkg --merge"
    result = run_json(line, "forest=Pine,oak, holm")
    whole = rasterio.features.sieve(np.where(codes == 2, 1, codes), 12, mask=codes > 0)
    whole[10:20, 5:15] = 0
    assert np.array_equal(read("done.tif"), whole[10:50, 5:40])
    forest = int((read("done.tif") == 1).sum())
    entry = {"code": 1, "name": "forest", "color": COLOURS[1], "pixels": forest}
    assert result["classes"][0] == entry | {"hectares": pytest.approx(forest * HECTARES)}
    assert run_json("info done.tif")["classes"] == result["classes"]
    with rasterio.open("done.tif") as file:
        assert file.transform == TRANSFORM @ rasterio.Affine.translation(5, 10)
        assert file.tags()["HSISCALE_MODEL"] == "abc"
        assert json.loads(file.tags()["HSISCALE_FINISH"])[0]["min_pixels"] == 12


@pytest.mark.parametrize("seed", range(6))
def test_polygons_are_those_of_the_whole_map_with_no_seams(monkeypatch, seed):
    codes = np.array([[0, 1, 2, 3, 4], [0, 1, 1, 2, 1], [0, 1, 2, 1, 2]], "u1")[seed % 3][
        speckled(seed)
    ]
    write_map("map.tif", codes)
    monkeypatch.setattr(polygons, "_STRIP_PIXELS", 70 * (1 + 3 * seed))
    monkeypatch.setattr(polygons, "_LEAST_POINTS_TO_UNITE", 20)
    run("finish map.tif -o done.gpkg")
    ours = geopandas.read_file("done.gpkg", layer="classes")
    whole = list(rasterio.features.shapes(codes, codes > 0, transform=TRANSFORM))
    assert len(ours) == len(whole)
    assert ours.is_valid.all()
    for shape, code in whole:
        expected = shapely.geometry.shape(shape)
        (found,) = ours.iloc[ours.sindex.query(expected.point_on_surface(), "within")].to_dict(
            "records"
        )
        assert found["geometry"].equals(expected)
        assert (found["code"], found["class"]) == (code, NAMES[code])
        assert found["hectares"] == pytest.approx(expected.area / 10_000)


@pytest.mark.parametrize("name", ["map.shp", "map.geojson"])
def test_other_formats_lie_in_the_right_place_and_spare_the_rasters_style(codes, name):
    Path("map.qml").write_text("<!-- Written by hsiscale -->")
    run("finish map.tif -o", name)
    found = geopandas.read_file(name).to_crs(CRS)
    assert found.total_bounds == pytest.approx(box(0, 90, 0, 70).bounds, abs=0.01)
    assert found["hectares"].sum() == pytest.approx(np.count_nonzero(codes) * HECTARES)
    assert Path("map.qml").read_text() == "<!-- Written by hsiscale -->"


def test_areas_in_degrees_are_measured_on_the_ellipsoid():
    import pyproj

    transform = rasterio.Affine(0.01, 0, 10, 0, -0.01, 60)
    write_map("map.tif", speckled(), crs="EPSG:4326", transform=transform)
    total = sum(entry["hectares"] for entry in run_json("finish map.tif -o done.gpkg")["classes"])
    found = geopandas.read_file("done.gpkg", layer="classes")
    geod = pyproj.Geod(ellps="WGS84")
    true = [abs(geod.geometry_area_perimeter(shape)[0]) / 1e4 for shape in found.segmentize(0.01)]
    np.testing.assert_allclose(found["hectares"], true, rtol=1e-4)
    assert total == pytest.approx(sum(true), rel=1e-4)


@pytest.mark.parametrize("finished", ["done.tif", "done.gpkg"])
@pytest.mark.parametrize("field", ["name", "code"])
def test_references_of_the_old_classes_still_assess_a_map_merged_twice(codes, finished, field):
    rows, cols = np.nonzero(codes)
    points = shapely.points(*TRANSFORM @ (cols + 0.5, rows + 0.5))[::9]
    own = codes[rows, cols][::9].astype(int)
    columns = {"code": own} if field == "code" else {"name": [NAMES[code] for code in own]}
    geopandas.GeoDataFrame(columns, geometry=points, crs=CRS).to_file("points.gpkg")
    hsiscale.finish("map.tif", "first.tif", merge={"forest": ["oak, holm", 1]})
    run("finish first.tif --merge land=town,forest -o", finished)
    result = run_json(f"assess {finished} --labels points.gpkg --field {field}")
    assert result["overall_accuracy"] == 1
    assert [entry["name"] for entry in result["classes"]] == ["=water", "land"]
    assert result["warnings"] == []
    assert run_json(f"sample {finished} --per-class 5")["points"] == 10


def test_fractions_are_merged_and_cropped():
    shares = np.random.default_rng(0).dirichlet([1, 1, 1], (20, 30)).transpose(2, 0, 1)
    write_tif("map.tif", shares.astype(np.float32))
    with rasterio.open("map.tif", "r+") as file:
        file.descriptions = "tree", "soil", "grass"
    hsiscale.finish(
        "map.tif", "done.tif", merge={"green": ["tree", "grass"]}, extent=box(2, 9, 3, 8)
    )
    with rasterio.open("done.tif") as file:
        assert file.descriptions == ("green", "soil")
        np.testing.assert_allclose(file.read(1), 1 - shares[1, 2:9, 3:8], atol=1e-6)
    assert "no patches" in refused("finish map.tif -o done.gpkg")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("-o a.tif --min-area 5", "0.5ha, 200m2 or 9px"),
        ("-o a.tif --merge forest", "forest=pine,oak"),
        ("-o a.tif --merge forest=fir", "no class 'fir'"),
        ("-o a.tif --merge a=pine --merge b=pine,town", "both a and b"),
        ("-o map.tif --overwrite", "also an input"),
        ("-o a.kml", ".gpkg"),
    ],
)
def test_bad_options_are_refused(codes, options, words):
    assert words in refused(f"finish map.tif {options}")


def test_a_box_with_both_xs_first_is_refused_with_the_right_order(codes):
    west, south, east, north = map(int, box(10, 40, 5, 30).bounds)
    said = refused(f"finish map.tif -o a.tif --extent {west},{east},{south},{north}")
    assert f"{west},{south},{east},{north}" in said


def test_hectares_cannot_sieve_a_map_whose_pixels_differ_in_area():
    write_map(
        "map.tif", speckled(), crs="EPSG:4326", transform=rasterio.Affine(0.5, 0, 0, 0, -0.5, 70)
    )
    assert "pixels differ in area" in refused("finish map.tif -o a.tif --min-area 2000000ha")


def test_predict_gives_hectares(files, expected):
    classes = run_json("predict scene.tif --model model.npz -o map.tif")["maps"][0]["classes"]
    for entry in classes:
        assert entry["hectares"] == pytest.approx((expected == entry["code"]).sum() * HECTARES)


def test_a_polygon_drawn_over_the_others_corrects_the_finished_map(codes):
    run("finish map.tif -o done.gpkg")
    drawn = geopandas.GeoDataFrame({"class": ["pine"]}, geometry=[box(0, 50, 0, 70)], crs=CRS)
    drawn.to_file("done.gpkg", layer="classes", mode="a")
    run("finish done.gpkg -o again.tif")
    assert (read("again.tif")[:50] == 1).all()
    assert np.array_equal(read("again.tif")[50:], codes[50:])


def test_fractions_that_leave_part_of_a_pixel_unnamed_keep_their_areas():
    write_tif("map.tif", np.full((20, 30, 2), [0.2, 0.3], np.float32).transpose(2, 0, 1))
    with rasterio.open("map.tif", "r+") as file:
        file.descriptions = "tree", "grass"
    for command in ("finish map.tif -o done.tif", "info done.tif"):
        classes = run_json(command)["classes"]
        assert [entry["pixels"] for entry in classes] == [120, 180]
        hectares = [entry["hectares"] for entry in classes]
        assert hectares == pytest.approx([120 * HECTARES, 180 * HECTARES])


def test_merged_fractions_are_assessed_by_the_old_classes():
    shares = np.random.default_rng(0).dirichlet([1, 1, 1], (20, 30)).transpose(2, 0, 1)
    write_tif("percent.tif", 100 * shares.astype(np.float32))
    with rasterio.open("percent.tif", "r+") as file:
        file.descriptions = "Tree", "Soil", "Grass"
    run("finish percent.tif -o done.tif --merge green=tree,grass")
    np.testing.assert_allclose(read("done.tif").sum(axis=0), 1, atol=1e-6)
    result = run_json("assess done.tif --labels percent.tif")
    assert result["mean_absolute_error"] < 1e-6
    assert result["warnings"] == []


@pytest.mark.parametrize("name", ["scene.tif", "picture.tif"])
def test_a_scene_or_a_picture_is_not_taken_for_fractions(files, farm, name):
    write_tif("picture.tif", (farm.pixels[:3] % 256).astype(np.uint8))
    geopandas.GeoSeries([box(0, 9, 0, 9)], crs=CRS).to_file("zones.gpkg")
    assert "Give a map of classes" in refused(f"finish {name} -o done.tif")
    assert "Give a map of classes" in refused(f"zonal {name} --zones zones.gpkg -o done.csv")


def test_an_area_that_no_patch_reaches_is_not_passed_over_in_silence(codes):
    assert "changed nothing" in run("finish map.tif -o done.tif --min-area 500ha").stderr


def test_a_new_class_takes_in_its_namesake_in_any_case(codes):
    classes = run_json("finish map.tif -o done.tif --merge Town=pine")["classes"]
    assert (classes[-1]["name"], classes[-1]["pixels"]) == ("Town", np.isin(codes, (1, 4)).sum())
