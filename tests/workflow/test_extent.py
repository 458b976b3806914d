"""A cropped map is that part of the whole map, whatever the route."""

import os
import shutil
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import hsiscale
from hsiscale.scenes.formats.gdal.reader import GdalReader
from tests import samples
from tests.samples import (
    CRS,
    QUICK,
    TRANSFORM,
    box,
    point,
    read,
    refused,
    run,
    run_json,
    write_envi,
    write_tif,
    write_vector,
)

PREDICT = "predict scene.tif --model model.npz -o part.tif --overwrite"
CLASSIFY = f"classify scene.tif --labels labels.tif --overwrite {QUICK}"
BLOCKS = {"tiled": True, "blockxsize": 16, "blockysize": 16, "compress": "deflate"}
# A triangle with a hole, and an island. Together they span rows 7 to 52 and columns 5 to 66.
TRIANGLE = shapely.Polygon([TRANSFORM @ corner for corner in ((5, 7), (50.3, 9), (11, 52))])
DISTRICT = shapely.union(TRIANGLE - box(15, 19, 15, 19), box(40, 45, 60, 66))


def as_box(top, bottom, left, right):
    return ",".join(map(str, box(top, bottom, left, right).bounds))


def in_district():
    rows, cols = np.mgrid[7:52, 5:66] + 0.5
    return shapely.contains_xy(DISTRICT, *(TRANSFORM @ (cols, rows)))


@pytest.fixture
def district(files):
    write_vector("district.gpkg", [DISTRICT], name=["north"])


def spans(size):
    return st.lists(st.integers(0, size), min_size=2, max_size=2, unique=True).map(sorted)


@given(spans(60), spans(72), st.sampled_from(["plain", "blocks", "raw"]), st.integers(5, 40))
def test_any_box_in_any_chunks_equals_the_whole_map(
    files, farm, expected, rows, cols, layout, chunk
):
    scene = write_tif("other.tif", farm.pixels, **(BLOCKS if layout == "blocks" else {}))
    if layout == "raw":
        scene = write_envi("other.img", farm.pixels, "bil")
    line = f"predict {scene} --model model.npz -o part.tif --overwrite --chunk {chunk}"
    run(line, "--extent", as_box(*rows, *cols))
    with rasterio.open("part.tif") as part:
        assert np.array_equal(part.read(1), expected[slice(*rows), slice(*cols)])
        assert part.bounds == box(*rows, *cols).bounds
    Path("other.hdr").unlink(missing_ok=True)


@pytest.mark.parametrize("how", ["--threads 1", "--chunk 9 --threads 3", "--chunk 16 --workers 2"])
def test_every_layer_is_nodata_outside_the_polygons_and_unchanged_inside(district, farm, how):
    write_tif("scene.tif", farm.pixels, samples.WAVELENGTHS, **BLOCKS)
    layers = "--probabilities {0}p.tif --confidence {0}c.tif --dissimilarity {0}d.zarr"
    run(f"predict scene.tif --model model.npz -o whole.tif {layers.format('whole-')}")
    summary = run_json(f"{PREDICT} --extent district.gpkg {layers.format('part-')} {how}")
    inside = in_district()
    assert summary["maps"][0]["classified_pixels"] == inside.sum()
    assert np.array_equal(read("part.tif"), read("whole.tif")[7:52, 5:66] * inside)
    for name in ("p.tif", "c.tif", "d.zarr"):
        whole, part = (hsiscale.open_cube(f"{kind}-{name}").values for kind in ("whole", "part"))
        np.testing.assert_array_equal(part, np.where(inside, whole[:, 7:52, 5:66], np.nan))


@pytest.mark.parametrize("source", ["file", "memory", "dask"])
def test_python_crops_as_the_command_does(district, farm, model, expected, source):
    cube = {"file": hsiscale.open_cube("scene.tif", chunk=20), "memory": farm.cube}.get(source)
    cube = farm.cube.chunk(y=13, x=17) if cube is None else cube
    wanted = expected[7:52, 5:66] * in_district()
    frame = geopandas.GeoSeries([DISTRICT], crs=CRS).to_frame("geometry")
    for extent in ("district.gpkg", DISTRICT, frame, frame.geometry):
        part = model.predict(cube, extent=extent)
        assert np.array_equal(part, wanted)
    for array in (part, part.compute()):
        hsiscale.write_map(array, "part.tif", overwrite=True)
        with rasterio.open("part.tif") as file:
            assert np.array_equal(file.read(1), wanted)
            assert file.bounds == box(7, 52, 5, 66).bounds
    chances = model.predict_proba(cube, extent=box(3, 20, 30, 31).bounds)
    xr.testing.assert_equal(chances, model.predict_proba(cube)[:, 3:20, 30:31])


@pytest.mark.parametrize("degrees", [0, 30])
def test_a_crop_keeps_its_place_on_a_rotated_grid_and_in_a_single_row(files, farm, model, degrees):
    transform = TRANSFORM @ rasterio.Affine.rotation(degrees)
    write_tif("scene.tif", farm.pixels, samples.WAVELENGTHS, transform=transform)
    row = shapely.Polygon([transform @ at for at in ((10, 20), (30, 20), (30, 21), (10, 21))])
    part = model.predict(hsiscale.open_cube("scene.tif"), extent=row)
    for array in (part, part.compute()):
        hsiscale.write_map(array, "part.tif", overwrite=True)
        with rasterio.open("part.tif") as file:
            assert file.shape == (1, 20)
            assert file.transform.almost_equals(transform @ rasterio.Affine.translation(10, 20))


def test_a_box_takes_every_pixel_that_it_touches_and_stops_at_the_scenes_edge(files, expected):
    run(PREDICT, "--extent", as_box(10.9, 20.1, 60.9, 500))
    assert np.array_equal(read("part.tif"), expected[10:21, 60:])


def test_polygons_in_another_crs_and_a_box_round_the_world(district, farm, expected):
    geopandas.read_file("district.gpkg").to_crs(4326).to_file("degrees.geojson")
    run(PREDICT, "--extent", "degrees.geojson")
    assert np.array_equal(read("part.tif"), expected[7:52, 5:66] * in_district())
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.01, 0, -70, 0, -0.01, -10)}
    write_tif("scene.tif", farm.pixels, samples.WAVELENGTHS, **place)
    run(PREDICT, "--extent", "-180,-90,180,90")
    assert np.array_equal(read("part.tif"), expected)


def test_a_scene_with_no_place_takes_a_box_of_columns_and_rows(files, farm, expected):
    write_tif("scene.tif", farm.pixels, samples.WAVELENGTHS, crs=None, transform=None)
    run(PREDICT, "--extent", "10,20,30,25")
    assert np.array_equal(read("part.tif"), expected[20:25, 10:30])


def test_labels_outside_still_train_the_very_model_of_the_whole_map(files):
    whole = run_json(f"{CLASSIFY} -o whole.tif")
    part = run_json(f"{CLASSIFY} -o part.tif --report part.html --extent", as_box(0, 12, 12, 36))
    assert part["model"] == whole["model"]
    assert part["warnings"] == []
    assert np.array_equal(read("part.tif"), read("whole.tif")[:12, 12:36])
    assert "estimated accuracy" in Path("part.html").read_text()


def test_the_estimate_describes_the_extent():
    """In the east the classes are lost in noise."""
    farm = samples.farm(96, 192, noise=60)
    pixels = farm.pixels.astype("f4")
    pixels[:, :, 96:] += np.random.default_rng(1).normal(0, 1500, (24, 96, 96))
    write_tif("scene.tif", pixels)
    write_tif("labels.tif", farm.train)
    line = "classify scene.tif --labels labels.tif --overwrite -o part.tif --window 1 --smoothing 0"
    for columns in ((0, 96), (96, 192)):
        said = run_json(line, "--extent", as_box(0, 96, *columns))["accuracy"]["overall_accuracy"]
        true = (read("part.tif") == farm.truth[:, slice(*columns)]).mean()
        assert said == pytest.approx(true, abs=0.12)
    assert true < 0.6


def test_a_small_part_of_a_large_scene_reads_little(files, farm, monkeypatch):
    write_tif("scene.tif", np.tile(farm.pixels, (1, 60, 20)), samples.WAVELENGTHS, **BLOCKS)
    windows = []
    framed = GdalReader.framed
    monkeypatch.setattr(
        GdalReader, "framed", lambda self, *more: windows.append(more[0]) or framed(self, *more)
    )
    corners = shapely.union(box(0, 20, 0, 20), box(3500, 3520, 1400, 1420))
    write_vector("corners.gpkg", [corners], name=["both"])
    assert (
        run_json(PREDICT, "--extent", "corners.gpkg", "--chunk", 64)["maps"][0]["classified_pixels"]
        == 800
    )
    assert 0 < sum(window.size for window in windows) < 0.03 * 3600 * 1440


def test_scenes_beyond_the_extent_train_but_get_no_map(files, farm):
    os.mkdir("maps")
    shifted = TRANSFORM @ rasterio.Affine.translation(200.5, 0)
    write_tif("east.tif", farm.pixels, samples.WAVELENGTHS, transform=shifted)
    extent = as_box(0, 30, 210.5, 240.5)
    batch = run_json("predict scene.tif east.tif --model model.npz -o maps/ --extent", extent)
    assert [entry["output"] for entry in batch["maps"]] == [os.path.join("maps", "east.tif")]
    assert batch["failed"] == []
    trained = run_json(f"{CLASSIFY} east.tif -o map.tif --extent", extent)
    assert [entry["output"] for entry in trained["maps"]] == ["map_east.tif"]
    assert (read("map_east.tif") == farm.truth[:30, 10:40]).mean() > 0.9


def test_assess_and_sample_keep_to_the_extent(district, farm):
    write_tif("map.tif", farm.truth)
    write_tif("truth.tif", farm.truth)
    found = run_json("assess map.tif --labels truth.tif --extent district.gpkg")
    assert np.sum(found["confusion"]) == in_district().sum()
    points = hsiscale.draw_sample("map.tif", per_class=20, extent=DISTRICT)
    assert len(points) == 80
    assert shapely.contains_xy(DISTRICT, points["x"], points["y"]).all()


@pytest.mark.parametrize(
    ("extent", "words"),
    [
        ("13.5,52.3,13.6,52.4", "outside scene.tif, which spans 400000,5798200,402160,5800000"),
        ("1,2,3", "XMIN,YMIN,XMAX,YMAX"),
        ("400000,400300,5799000,5800000,1", "XMIN,YMIN,XMAX,YMAX"),
        ("400300,5799000,400000,5800000", "each minimum below its maximum"),
        ("labels.tif", "For a raster, use --mask"),
        ("absent.gpkg", "does not exist"),
        ("points.gpkg", "needs polygons"),
        ("sliver.gpkg", "no pixel with data in the extent"),
    ],
)
@pytest.mark.parametrize("line", [PREDICT, f"{CLASSIFY} -o part.tif"])
def test_a_bad_extent_is_refused_with_its_cause(files, line, extent, words):
    write_vector("points.gpkg", [point(3, 3)], name=["a"])
    write_vector("sliver.gpkg", [box(3.1, 3.3, 3, 9)], name=["a"])
    assert words in refused(line, "--extent", extent)


def test_the_extents_file_is_an_input(district):
    shutil.copy("labels.tif", "map.tif")
    assert "an input" in refused(
        "sample map.tif --extent district.gpkg -o district.gpkg --overwrite"
    )


def test_a_mask_that_takes_a_whole_class_says_so_and_names_the_extent(files, farm):
    labels = farm.train.copy()
    labels = np.pad(labels, ((0, 0), (0, 200)))
    labels[55:, 266:] = 5
    write_tif("labels.tif", labels)
    write_tif("scene.tif", np.pad(farm.pixels, ((0, 0), (0, 0), (0, 200)), "wrap"))
    write_vector("west.gpkg", [box(0, 50, 0, 72)], name=["a"])
    warnings = run_json(f"{CLASSIFY} -o map.tif --mask west.gpkg")["warnings"]
    assert any("outside west.gpkg" in text and "--extent" in text for text in warnings)
    assert any("the map lacks them: 5" in text for text in warnings)
