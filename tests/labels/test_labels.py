import json
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from rasterio import Affine

import hsiscale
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

SHAPES = [box(2, 6, 3, 9), box(20, 23, 40, 41), box(50, 60, 70, 80)]
NAMES = ["wheat", "Ödland", "wheat"]
PAINTED = np.zeros((60, 72), "u1")
PAINTED[2:6, 3:9], PAINTED[20:23, 40], PAINTED[50:, 70:] = 1, 2, 1


def names(labels):
    return [entry["name"] for entry in json.loads(labels.legend)]


def moved(crs):
    transformer = pyproj.Transformer.from_crs(CRS, crs, always_xy=True)
    return shapely.transform(SHAPES, lambda xy: np.column_stack(transformer.transform(*xy.T)))


def zipped():
    write_vector("a.shp", SHAPES, crop=NAMES)
    with zipfile.ZipFile("labels.zip", "w") as archive:
        for part in Path().glob("a.*"):
            archive.write(part, f"inner folder/{part}")
    return "labels.zip"


@pytest.mark.parametrize(
    "write",
    [
        lambda: write_vector("a.gpkg", SHAPES, crop=NAMES, id=[1, 2, 3], area=[0.5, 1.5, 2.5]),
        lambda: write_vector("a.shp", moved("EPSG:3035"), "EPSG:3035", crop=NAMES),
        lambda: write_vector("a.geojson", moved("EPSG:4326"), "EPSG:4326", crop=NAMES),
        lambda: write_vector(
            "a.gpkg", SHAPES, "+proj=utm +zone=33 +datum=WGS84", crop=[" wheat", "Ödland", "wheat "]
        ),
        zipped,
    ],
)
def test_polygons_claim_the_pixels_under_them_in_any_format_and_crs(farm, write):
    labels = hsiscale.open_labels(write(), like=farm.cube)
    assert np.array_equal(labels, PAINTED) and names(labels) == ["wheat", "Ödland"]


def test_invalid_multipart_and_tiny_polygons_all_count(farm):
    (a, b, c, d, _), tiny = box(0, 10, 0, 10).exterior.coords, box(30.1, 30.2, 30.1, 30.2)
    overlapping = shapely.MultiPolygon([box(40, 44, 0, 4), box(42, 46, 2, 6)])
    write_vector("a.gpkg", [shapely.Polygon([a, c, b, d]), tiny, overlapping], code=[1, 2, 3])
    labels = hsiscale.open_labels("a.gpkg", farm.cube).values
    assert 40 <= (labels == 1).sum() <= 60 and (labels == 3).sum() == 28
    assert np.argwhere(labels == 2).tolist() == [[30, 30]]


def test_nothing_is_dropped_in_silence(farm):
    pixels = farm.pixels.copy()
    pixels[:, 40:, :5] = -1
    shapes = [
        box(0, 4, 0, 4),
        box(3, 8, 3, 8),
        box(9, 12, 0, 3),
        box(90, 95, 0, 5),
        box(45, 47, 0, 2),
        None,
    ]
    write_vector("a.gpkg", shapes, kind=["a", "b", None, "a", "b", "b"])
    found = run_json(
        f"train --labels a.gpkg -o m.npz {QUICK}", write_tif("a.tif", pixels, nodata=-1)
    )
    assert found["model"]["labels"] == {
        "pixels": [15, 24], "features": 6, "no_class": 1, "no_geometry": 1, "outside": 1, "outside_points": 0,
        "contradicted": 2, "contradicted_pixels": 1, "on_nodata": 1, "nodata_pixels": 4,
    }  # fmt: skip
    assert len([text for text in found["warnings"] if "unlike every" not in text]) == 5


@pytest.mark.parametrize(
    ("codes", "dtype", "nodata"),
    [
        ([0, 1, 2, 7], "uint8", 255),
        ([3, 40, 200, 255], "uint8", 0),
        ([1, 2, 300, 9000], "uint16", 0),
        ([0, 1, 2, 255], "uint16", 65535),
    ],
)
def test_codes_come_out_as_they_went_in(farm, files, codes, dtype, nodata):
    rows, cols = np.nonzero(farm.train)
    write_vector(
        "a.gpkg", list(map(point, rows, cols)), code=np.array(codes)[farm.train[rows, cols] - 1]
    )
    run(f"classify scene.tif --labels a.gpkg -o map.tif --no-estimate {QUICK}")
    with rasterio.open("map.tif") as file:
        assert (file.dtypes[0], file.nodata) == (dtype, nodata)
        assert (file.read(1) == np.array(codes)[farm.truth - 1]).mean() > 0.9
    assert run_json("assess map.tif --labels a.gpkg --force")["overall_accuracy"] > 0.95


@pytest.mark.parametrize(
    "write",
    [
        lambda: write_tif("a.tif", PAINTED.astype("f8")),
        lambda: write_tif("a.tif", np.where(PAINTED, PAINTED, np.nan)),
        lambda: write_tif("a.tif", np.where(PAINTED, PAINTED.astype("i4"), -5), nodata=-5),
        lambda: write_tif(
            "a.tif", PAINTED.repeat(3, 0).repeat(3, 1), transform=TRANSFORM @ Affine.scale(1 / 3)
        ),
        lambda: write_tif("a.tif", PAINTED[1:, 2:], transform=TRANSFORM @ Affine.translation(2, 1)),
        lambda: write_tif(
            "a.tif", PAINTED, crs="EPSG:32733", transform=Affine.translation(0, 1e7) @ TRANSFORM
        ),
    ],
)
def test_label_rasters_of_any_type_and_grid_agree(farm, write):
    assert np.array_equal(hsiscale.open_labels(write(), farm.cube), PAINTED)


def test_zero_is_a_class_where_a_raster_declares_other_nodata(farm):
    labels = hsiscale.open_labels(write_tif("a.tif", PAINTED - 1, nodata=255), farm.cube)
    assert names(labels) == ["0", "1"] and np.array_equal(labels, PAINTED - 1)


def test_an_envi_classification_brings_its_names_and_colours(farm):
    extra = "file type = ENVI Classification\nclass names = {none, oak, ash}\nclass lookup = {0,0,0, 9,8,7, 255,0,16}"
    legend = json.loads(
        hsiscale.open_labels(write_envi("a.img", PAINTED[None], extra=extra), farm.cube).legend
    )
    assert legend == [
        {"code": 1, "name": "oak", "color": "#090807"},
        {"code": 2, "name": "ash", "color": "#ff0010"},
    ]


def test_a_code_takes_its_name_and_colour_from_the_fields_beside_it(farm):
    write_vector("a.gpkg", SHAPES, code=[7, 3, 7], crop=NAMES, color=["#F00", "1, 2, 3", "#F00"])
    legend = json.loads(hsiscale.open_labels("a.gpkg", farm.cube).legend)
    assert legend == [
        {"code": 3, "name": "Ödland", "color": "#010203"},
        {"code": 7, "name": "wheat", "color": "#ff0000"},
    ]


def test_ambiguous_fields_and_layers_name_the_option(files):
    write_vector("a.gpkg", SHAPES, layer="one", crop=NAMES, owner=["x", "x", "y"])
    assert "(crop, owner). Choose one with --field" in refused(
        "train scene.tif --labels a.gpkg -o m.npz"
    )
    assert "crop, owner" in refused("train scene.tif --labels a.gpkg -o m.npz --field crap")
    write_vector("a.gpkg", SHAPES, layer="two", crop=NAMES)
    assert "one, two with --layer" in refused("train scene.tif --labels a.gpkg -o m.npz")


@pytest.mark.parametrize(
    ("values", "word"),
    [
        (np.arange(4320.0), "1,000 classes"),
        ([1.5, 2], "1.5"),
        ([1, 70000], "70000"),
    ],
)
def test_values_that_cannot_be_classes_are_refused(files, values, word):
    write_tif("a.tif", np.resize(np.array(values, "f4"), (60, 72)))
    assert word in refused("train scene.tif --labels a.tif -o m.npz")


def test_several_files_share_one_legend(farm):
    write_vector("part1.gpkg", SHAPES[1:], crop=NAMES[1:])
    write_vector("part2.gpkg", SHAPES[:1], crop=NAMES[:1])
    assert np.array_equal(hsiscale.open_labels("part*.gpkg", farm.cube), PAINTED)


REAL = {
    "enmap_berlin/*.bsq --labels enmap_berlin/*.shp --field Level_2": (60, 80, 6),
    "enmap_berlin/*.hdr --labels enmap_berlin/landcover*.gpkg --field level_1": (60, 80, 2),
    "enmap_potsdam/images/*.tif --labels enmap_potsdam/labels/*.tif": (160, 192, 6),
    "enmap_potsdam/images/*.tif --labels enmap_potsdam/*.tif": (160, 192, 6),
    "enmap_potsdam/images/*.tif --labels enmap_potsdam/landcover*.gpkg --field level_2": (
        160,
        192,
        5,
    ),
    "nc_landsat/lsat7*.tif --labels nc_landsat/*polygons.shp": (489, 443, 6),
    "nc_landsat/lsat7*.tif --labels nc_landsat/*points.shp --field label": (489, 443, 7),
    "houston/*.mat --labels houston/*.mat": (128, 128, 12),
}


@pytest.mark.parametrize("line", REAL)
def test_real_sets_go_from_their_own_files_to_a_map(data, line):
    words = [data / word if "/" in word else word for word in line.split()]
    found = run_json(f"classify -o map.tif --no-estimate {QUICK}", *words)
    assert (*read("map.tif").shape[::-1], len(found["model"]["classes"])) == REAL[line]


def test_the_neon_plots_map_with_their_heights(data):
    plots = [data / "neon_osbs" / name for name in ("HSI/*.tif", "CHM/*.tif", "crowns.gpkg")]
    found = run_json(f"classify -o map.tif --no-estimate {QUICK}", *plots[:2], "--labels", plots[2])
    assert found["model"]["bands"] == 370 and found["model"]["labels"]["no_class"] == 38
    assert 37 * 400 < found["maps"][0]["classified_pixels"] < 39 * 400


def test_a_geopackages_style_gives_the_colours(data):
    cube = hsiscale.open_cube(data / "enmap_potsdam/images/*.tif")
    with pytest.warns(hsiscale.HsiscaleWarning, match="outside"):
        labels = hsiscale.open_labels(
            data / "enmap_potsdam/landcover_potsdam_point.gpkg", cube, "level_2"
        )
    assert json.loads(labels.legend)[0] == {"code": 1, "name": "impervious", "color": "#e60000"}


def test_a_long_edge_follows_its_own_crs(farm):
    to_degrees = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True)
    latitudes = to_degrees.transform(*np.meshgrid(farm.cube.x, farm.cube.y))[1]
    write_vector("a.gpkg", [shapely.box(12.5, latitudes.mean(), 14.5, 53)], "EPSG:4326", code=[1])
    assert (
        hsiscale.open_labels("a.gpkg", farm.cube).values == (latitudes > latitudes.mean())
    ).mean() > 0.99


def test_plain_geojson_and_classes_that_only_look_like_numbers(farm):
    shapes = [shapely.geometry.mapping(shape) for shape in moved("EPSG:4326")]
    features = [
        {"type": "Feature", "geometry": s, "properties": {"c": c}}
        for s, c in zip(shapes, ["1.1", "1.10", "1.1"], strict=True)
    ]
    Path("a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    labels = hsiscale.open_labels("a.geojson", farm.cube, "c")
    assert np.array_equal(labels, PAINTED) and names(labels) == ["1.1", "1.10"]


def test_longitudes_up_to_360_meet_western_labels(farm):
    cube = hsiscale.open_cube(
        write_tif("a.tif", farm.pixels, crs="EPSG:4326", transform=Affine(0.1, 0, 199, 0, -0.1, 23))
    )
    write_vector("a.gpkg", [shapely.Point(-159.95, 22.45)], "EPSG:4326", code=[3])
    assert np.argwhere(hsiscale.open_labels("a.gpkg", cube).values).tolist() == [[5, 10]]


def test_collections_nested_past_the_limit_are_refused(farm):
    shape = {"type": "Point", "coordinates": [13.53, 52.33]}
    for _ in range(40):
        shape = {"type": "GeometryCollection", "geometries": [shape]}
    frame = geopandas.GeoDataFrame(
        {"kind": ["a"]}, geometry=[shapely.geometry.shape(shape)], crs=4326
    )
    with pytest.raises(hsiscale.HsiscaleError, match="limit of 32"):
        hsiscale.open_labels(frame, farm.cube)


def test_labels_in_a_crs_that_no_library_knows_are_refused(files):
    wkt = rasterio.CRS.from_epsg(32633).to_wkt().replace('"32633"', '"990001"')
    write_vector("a.shp", [point(5, 5), point(5, 17)], code=[1, 2])
    Path("a.prj").write_text(wkt.replace('meridian",15', 'meridian",15.1').replace("UTM", "Own"))
    assert "--labels-crs" in refused("spectra scene.tif --labels a.shp -o a.csv")


def test_labels_with_no_crs_that_miss_the_scene_in_part_are_refused(files):
    write_vector("a.gpkg", [point(5, 5), point(5, 17), point(5, 900)], crs=None, code=[1, 2, 2])
    line = f"train scene.tif --labels a.gpkg -o m.npz {QUICK}"
    assert "--labels-crs" in refused(line)
    assert run_json(f"{line} --labels-crs EPSG:32633")["model"]["classes"]
