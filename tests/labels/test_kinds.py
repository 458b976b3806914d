"""Labels as people bring them: frames, layers, differing fields, and other ways to say "none"."""

import json
import os
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pyproj
import pytest
import shapely
from rasterio import Affine

import hsiscale
from hsiscale import HsiscaleError, HsiscaleWarning
from hsiscale.api.cubes import as_scene
from hsiscale.api.labels import as_labels
from hsiscale.api.lazy import files_behind
from hsiscale.labels import thinning
from hsiscale.options import LabelOptions
from tests.samples import CRS, box, write_tif, write_vector

SHAPES = [box(2, 6, 3, 9), box(20, 23, 40, 41), box(50, 60, 60, 70)]
NAMES = ["forest", "water", "forest"]
PAINTED = np.zeros((60, 72), "u1")
PAINTED[2:6, 3:9] = PAINTED[50:, 60:70] = 1
PAINTED[20:23, 40] = 2


def names(labels):
    return [entry["name"] for entry in json.loads(labels.legend)]


def in_degrees(shapes, crs=CRS):
    transformer = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    return shapely.transform(shapes, lambda xy: np.column_stack(transformer.transform(*xy.T)))


def cube_on(transform, crs, shape=(60, 72)):
    pixels = np.ones((2, *shape), "u1")
    return hsiscale.open_cube(write_tif("cube.tif", pixels, crs=crs, transform=transform))


def test_a_geodataframe_is_read_like_its_file_and_left_unchanged(farm):
    geopandas = pytest.importorskip("geopandas")
    shapes = [*SHAPES, box(0, 1, 0, 1)]
    frame = geopandas.GeoDataFrame({"kind": [*NAMES, None]}, geometry=shapes, crs=CRS).to_crs(4326)
    frame["kind"] = frame["kind"].astype("category")
    before = frame.copy()
    with pytest.warns(HsiscaleWarning, match="1 feature with no class"):
        labels = hsiscale.open_labels(frame, farm.cube)
    assert np.array_equal(labels, PAINTED) and frame.equals(before)
    training, test = hsiscale.split_random(frame[:3], 1, like=farm.cube)
    assert np.array_equal(training.values + test.values, PAINTED)
    with pytest.raises(HsiscaleError, match="like=cube"):
        hsiscale.split_groups(frame)


@pytest.mark.parametrize("layer", ["*", ["forest", "WAT*"]])
def test_a_layer_for_each_class(farm, layer):
    write_vector("a.gpkg", SHAPES[::2], layer="forest", id=[1, 2])
    write_vector("a.gpkg", SHAPES[1:2], layer="water", id=[1])
    labels = hsiscale.open_labels("a.gpkg", farm.cube, layer=layer)
    assert np.array_equal(labels, PAINTED) and names(labels) == ["forest", "water"]
    found = as_labels(labels)
    feature = int(found.features[found.codes == 2][0])
    assert (found.origin_of(feature), found.layer_of(feature)) == (("a.gpkg", 1), "water")
    with pytest.raises(HsiscaleError, match="no layer 'watter'"):
        hsiscale.open_labels("a.gpkg", farm.cube, layer=["forest", "watter"])


def test_layers_with_a_class_field_keep_it(farm):
    write_vector("a.gpkg", SHAPES[:2], layer="north", cover=NAMES[:2])
    write_vector("a.gpkg", SHAPES[2:], layer="south", cover=NAMES[2:])
    assert np.array_equal(hsiscale.open_labels("a.gpkg", farm.cube, layer="*"), PAINTED)
    by_layer = hsiscale.open_labels("a.gpkg", farm.cube, "layer", layer="*")
    assert names(by_layer) == ["north", "south"]


def test_a_kml_folder_for_each_class(farm):
    folders = ""
    for number, (name, shape) in enumerate(zip(NAMES, in_degrees(SHAPES), strict=True)):
        ring = " ".join(f"{x},{y}" for x, y in shape.exterior.coords)
        folders += (
            f"<Folder><name>{name}</name><Placemark><name>Plot {number}</name><Polygon>"
            f"<outerBoundaryIs><LinearRing><coordinates>{ring}</coordinates></LinearRing>"
            "</outerBoundaryIs></Polygon></Placemark></Folder>"
        )
    Path("a.kml").write_text(
        f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{folders}</Document></kml>'
    )
    labels = hsiscale.open_labels("a.kml", farm.cube, layer="*")
    assert np.array_equal(labels, PAINTED) and names(labels) == ["forest", "water"]


def test_a_zipped_geopackages_layer_is_chosen_by_its_own_name(farm):
    write_vector("a.gpkg", SHAPES, layer="plots", crop=NAMES)
    write_vector("a.gpkg", SHAPES[:1], layer="roads", crop=["road"])
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write("a.gpkg", "survey/a.gpkg")
    assert np.array_equal(hsiscale.open_labels("a.zip", farm.cube, layer="plots"), PAINTED)


def test_each_file_takes_the_first_field_that_it_has(farm):
    write_vector("a.gpkg", SHAPES[:2], crop=NAMES[:2], seen=["x", "y"])
    write_vector("b.shp", SHAPES[2:], seen=NAMES[2:])
    labels = hsiscale.open_labels(["a.gpkg", "b.shp"], farm.cube, ["crop", "seen"])
    assert np.array_equal(labels, PAINTED)
    assert {"a.gpkg", "b.shp", "b.dbf"} <= {Path(file).name for file in files_behind(labels)}


@pytest.mark.parametrize("encoding", ["UTF-8", "ISO-8859-1"])
def test_a_shapefile_with_no_cpg(farm, encoding):
    import pyogrio.raw

    texts = np.array(["Café", "Wälder", "Café"], object)
    pyogrio.raw.write(
        "a.shp",
        shapely.to_wkb(SHAPES),
        [texts],
        ["Fläche"],
        crs=CRS,
        geometry_type="Polygon",
        encoding=encoding,
    )
    os.remove("a.cpg")
    assert names(hsiscale.open_labels("a.shp", farm.cube, "Fläche")) == ["Café", "Wälder"]


def test_negative_values_are_unlabelled_and_make_zero_a_class(farm):
    write_tif("a.tif", PAINTED.astype("i2") - 1)
    with pytest.warns(HsiscaleWarning, match="negative.*0 is then a class"):
        assert names(hsiscale.open_labels("a.tif", farm.cube)) == ["0", "1"]
    with pytest.warns(HsiscaleWarning, match="negative"):
        assert names(hsiscale.open_labels("a.tif", farm.cube, nodata=0)) == ["1"]
    write_tif("b.tif", PAINTED - 1)
    assert np.array_equal(hsiscale.open_labels("b.tif", farm.cube, nodata=255), PAINTED - 1)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.xls", b"\xd0\xcf\x11\xe0", "a.xls.*export those as"),
        ("a.xlsx", b"\xd0\xcf\x11\xe0", "Cannot read a.xlsx"),
        ("a.roi", b"\0\1", "a.roi.*export those as"),
        ("a.geojson", b"<!DOCTYPE html>", "web page"),
    ],
)
def test_an_unreadable_file_is_named_for_what_it_is(farm, name, content, words):
    Path(name).write_bytes(content)
    with pytest.raises(HsiscaleError, match=words):
        hsiscale.open_labels(name, farm.cube)


@pytest.mark.parametrize("crs", ["EPSG:32760", "EPSG:32701", "EPSG:4326"])
def test_a_polygon_across_the_antimeridian(farm, crs):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(180, -17)
    side = 0.001 if crs == "EPSG:4326" else 100
    transform = Affine(side, 0, x - 30.2 * side, 0, -side, y)
    shapes = in_degrees([shapely.box(*transform @ (25, 20), *transform @ (35, 10))], crs)
    wrapped = shapely.transform(shapes, lambda xy: (xy + 180) % 360 - 180)
    write_vector("a.gpkg", wrapped, "EPSG:4326", code=[1])
    labels = hsiscale.open_labels("a.gpkg", cube_on(transform, crs)).values
    assert labels.sum() == 100 and labels[10:20, 25:35].all()


def test_a_polygon_across_the_seam_of_a_global_scene(farm):
    cube = cube_on(Affine(5, 0, 0, 0, -5, 90), "EPSG:4326", shape=(36, 72))
    write_vector("a.gpkg", [shapely.box(-10, 80, 5, 85)], "EPSG:4326", code=[1])
    labels = hsiscale.open_labels("a.gpkg", cube).values
    assert np.argwhere(labels).tolist() == [[1, 0], [1, 70], [1, 71]]


def test_a_global_raster_labels_both_sides_of_the_antimeridian(farm):
    world = np.tile(np.arange(1, 361, dtype="u2"), (180, 1))
    write_tif("a.tif", world, crs="EPSG:4326", transform=Affine(1, 0, -180, 0, -1, 90))
    cube = cube_on(Affine(1, 0, 178, 0, -1, 10), "EPSG:4326", shape=(3, 4))
    assert hsiscale.open_labels("a.tif", cube).values[0].tolist() == [359, 360, 1, 2]


def test_a_raster_past_180_degrees_labels_a_projected_scene(farm):
    x, y = pyproj.Transformer.from_crs(4326, 32604, always_xy=True).transform(-159.5, 22.5)
    cube = cube_on(Affine(30, 0, x, 0, -30, y), "EPSG:32604")
    write_tif("a.tif", np.uint8([[3, 4]]), crs="EPSG:4326", transform=Affine(1, 0, 199, 0, -1, 23))
    assert (hsiscale.open_labels("a.tif", cube) == 4).all()


def test_degrees_are_never_taken_for_pixels(farm):
    bare = np.ones((60, 72), "u1")
    Path("a.csv").write_text("lon,lat,class\n12,48,1\n30,5,2\n")
    write_vector("a.geojson", shapely.points([[12, -8], [30, -20]]), "EPSG:4326", code=[1, 2])
    for path in ("a.csv", "a.geojson"):
        with pytest.raises(HsiscaleError, match="no CRS, like a swath"):
            hsiscale.open_labels(path, bare)
    labels = hsiscale.open_labels("a.geojson", bare, crs="pixels").values
    assert np.argwhere(labels).tolist() == [[8, 12], [20, 30]]


def test_pixels_drawn_in_qgis_over_a_bare_scene(farm):
    write_vector("a.geojson", shapely.points([[12, -8], [30, -50]]), "EPSG:4326", code=[1, 2])
    with pytest.warns(HsiscaleWarning, match="read as pixels"):
        labels = hsiscale.open_labels("a.geojson", np.ones((60, 72), "u1")).values
    assert np.argwhere(labels).tolist() == [[8, 12], [50, 30]]


@pytest.fixture
def three_classes(farm):
    write_vector("a.gpkg", SHAPES, crop=["ash", "elm", "oak"])
    return hsiscale.open_labels("a.gpkg", farm.cube)


@pytest.mark.parametrize(
    ("recode", "expected"),
    [
        (lambda a: a.where(a > 0) - 1, {0: "0", 1: "1", 2: "2"}),
        (lambda a: a.astype(int) - 1, {0: "0", 1: "1", 2: "2"}),
        (lambda a: a - 1, {0: "0", 1: "1", 2: "2"}),
        (lambda a: a.where(a != 2, 1), {1: "1", 3: "oak"}),
        (lambda a: a.where(a == 0, 4 - a)[1:, 2:].compute(), {1: "1", 2: "elm", 3: "3"}),
    ],
)
def test_recoded_values_overrule_their_old_legend(three_classes, recode, expected):
    recoded = recode(three_classes).assign_attrs(three_classes.attrs)
    with pytest.warns(HsiscaleWarning, match="recoded"):
        assert as_labels(recoded).legend.names_by_code == expected


@pytest.mark.parametrize(
    "change", [lambda a: a.where(a != 2), lambda a: a.where(a != 2, 0), lambda a: a.where(a.x < 0)]
)
def test_labels_that_were_only_taken_out_keep_their_names_quietly(three_classes, change):
    kept = change(three_classes).where(three_classes != 1, 1).where(three_classes != 3, 3)
    with warnings.catch_warnings(action="error"):
        assert as_labels(kept.assign_attrs(three_classes.attrs)).legend.names == ("ash", "oak")


@pytest.fixture
def vast(farm, monkeypatch):
    """A grid whose million pixels are past a lowered limit, and their classes."""
    monkeypatch.setattr(thinning, "MOST_LABELS", 200_000)
    monkeypatch.setattr(thinning, "SAMPLE_SIZE", 40_000)
    truth = np.ones((1100, 1000), "u1")
    truth[800:] = 2
    truth[1090:] = 0
    truth[1095, :30] = 3
    write_tif("all.tif", truth)
    return as_scene(hsiscale.open_cube("all.tif")).grid, truth


def test_very_many_labels_give_one_sample_however_they_are_stored(vast):
    grid, truth = vast
    shapes = [box(0, 800, 0, 1000), box(800, 1090, 0, 1000), box(1095, 1096, 0, 30)]
    write_vector("all.gpkg", shapes, code=[1, 2, 3])
    for part, columns in enumerate(np.array_split(np.arange(1000), 7)):
        write_tif(f"part{part}.tif", truth * np.isin(np.arange(1000), columns))
    samples = []
    for paths, cover in [("all.tif", None), ("all.gpkg", None), ("all.gpkg", 1), ("part*", None)]:
        with pytest.warns(HsiscaleWarning, match="1,090,030 labelled pixels are past the limit"):
            samples.append(as_labels(paths, grid, LabelOptions(min_cover=cover)))
    first = samples[0]
    assert len({sample.digest() for sample in samples}) == 1
    assert np.array_equal(first.codes, truth[first.rows, first.cols])
    assert 30_000 < len(first) < 60_000 and first.counts[2] == 30


def test_a_sample_of_references_favours_no_class(vast):
    grid, _ = vast
    with pytest.warns(HsiscaleWarning, match="It is even"):
        sample = as_labels("all.tif", grid, LabelOptions(as_references=True))
    assert sample.counts[0] / len(sample) == pytest.approx(800 / 1090, abs=0.08)


def test_real_layers_and_a_real_flood_map(data):
    folder = data / "aberystwyth"
    cube = hsiscale.open_cube(folder / "*.tif")
    labels = hsiscale.open_labels(folder / "cls_poly_smpls.gpkg", cube, layer="*")
    assert names(labels) == [f"cls_{kind}_smpls" for kind in ("forest", "grass", "urban", "water")]
    cube = hsiscale.open_cube(data / "floods/*S2Hand.tif")
    with pytest.warns(HsiscaleWarning, match="negative"):
        assert names(hsiscale.open_labels(data / "floods/*LabelHand.tif", cube)) == ["0", "1"]
