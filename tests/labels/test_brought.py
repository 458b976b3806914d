"""Labels as other programs and people make them."""

import csv
import json
import sqlite3
import warnings
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import rasterio.shutil
import shapely
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import hsiscale
from tests.samples import CRS, QUICK, box, refused, write_tif, write_vector

pytestmark = pytest.mark.filterwarnings("error::hsiscale.HsiscaleWarning")

SQUARES = [box(10 * n, 10 * n + 4, 5, 9) for n in range(4)]
PAINTED = np.zeros((60, 72), np.uint8)
for n, code in enumerate([1, 2, 3, 1]):
    PAINTED[10 * n : 10 * n + 4, 5:9] = code
PALETTE = np.array([[0, 0, 0], [0, 0, 255], [0, 200, 0], [255, 0, 0]], np.uint8)


@pytest.fixture
def camera(farm):
    return hsiscale.open_cube(farm.pixels, band_axis="first")


def legend(labels, key="name"):
    return {entry["code"]: entry[key] for entry in json.loads(labels.attrs["legend"])}


def names_of_squares(labels):
    return [legend(labels).get(code) for code in labels.values[[1, 11, 21, 31], 6]]


@pytest.mark.parametrize("ground", ["black", "white", "clear"])
def test_each_colour_of_a_painted_mask_is_a_class(camera, ground):
    picture = PALETTE[PAINTED]
    if ground == "white":
        picture[PAINTED == 0] = 255
    if ground == "clear":
        picture = np.dstack([picture, 255 * (PAINTED > 0)]).astype("u1")
    Image.fromarray(picture).save("mask.png")
    labels = hsiscale.open_labels("mask.png", camera)
    assert np.array_equal(labels, PAINTED)
    assert legend(labels, "color") == {1: "#0000ff", 2: "#00c800", 3: "#ff0000"}


def test_masks_with_other_sets_of_colours_agree(camera):
    Image.fromarray(PALETTE[PAINTED * (PAINTED == 3)]).save("a.png")
    Image.fromarray(PALETTE[PAINTED * (PAINTED < 3)]).save("b.png")
    assert np.array_equal(hsiscale.open_labels("?.png", camera), PAINTED)


def test_the_blends_of_a_soft_brush_are_no_classes(camera):
    picture = PALETTE[PAINTED]
    picture[4, 5:17, 2] = np.arange(10, 130, 10)
    Image.fromarray(picture).save("mask.png")
    with pytest.warns(hsiscale.HsiscaleWarning, match="12 pixels of blended"):
        assert np.array_equal(hsiscale.open_labels("mask.png", camera), PAINTED)


def test_grey_levels_in_three_bands_keep_their_values(camera):
    Image.fromarray(PAINTED * 7).convert("RGB").save("mask.png")
    assert np.array_equal(hsiscale.open_labels("mask.png", camera), PAINTED * 7)


@pytest.mark.parametrize("name", ["mask.jpg", "resized.png"])
def test_the_noise_of_jpeg_and_resampling_is_refused(camera, name):
    mask = Image.fromarray(PAINTED * 80)
    (mask if name.endswith("jpg") else mask.resize((50, 41)).resize((72, 60))).save(name)
    with pytest.raises(hsiscale.HsiscaleError, match="JPEG or resampling"):
        hsiscale.open_labels(name, camera)


def test_a_photograph_is_no_mask(camera, farm):
    Image.fromarray(farm.pixels[:3].transpose(1, 2, 0).astype("u1")).save("photo.png")
    with pytest.raises(hsiscale.HsiscaleError, match="too many colours"):
        hsiscale.open_labels("photo.png", camera)


def test_a_ground_of_255_is_unlabelled_and_its_zeros_are_a_class(camera):
    Image.fromarray(PAINTED - np.uint8(1)).save("mask.png")
    with pytest.warns(hsiscale.HsiscaleWarning, match="255, which is taken for unlabelled"):
        assert names_of_squares(hsiscale.open_labels("mask.png", camera)) == ["0", "1", "2", "0"]


def test_a_little_255_among_small_codes_is_refused_and_grey_levels_are_not(camera):
    Image.fromarray(np.array([0, 1, 2, 255], "u1")[PAINTED]).save("void.png")
    with pytest.raises(hsiscale.HsiscaleError, match="nodata=255"):
        hsiscale.open_labels("void.png", camera)
    Image.fromarray(PAINTED * 85).save("grey.png")
    assert list(legend(hsiscale.open_labels("grey.png", camera))) == [85, 170, 255]


def test_a_black_and_white_mask_points_to_the_option(farm, files):
    write_tif("mask.tif", (255 * (farm.truth == 2)).astype("u1"))
    assert "--labels-nodata" in refused(f"train scene.tif --labels mask.tif -o m.npz {QUICK}")


@pytest.mark.parametrize(
    ("codes", "names", "wanted"),
    [
        ([2, 1], ["crop", "forest"], {1: "crop", 2: "forest"}),
        ([1, 2], ["town", "water"], {1: "crop", 2: "forest", 3: "town", 4: "water"}),
        ([7, 2], ["crop", "water"], {1: "crop", 2: "forest", 3: "water"}),
    ],
)
def test_files_that_number_their_classes_differently_merge_by_name(farm, codes, names, wanted):
    write_vector("a.gpkg", SQUARES[:2], code=[1, 2], name=["crop", "forest"])
    write_vector("b.gpkg", SQUARES[2:], code=codes, name=names)
    with pytest.warns(hsiscale.HsiscaleWarning, match="merged by name"):
        labels = hsiscale.open_labels("?.gpkg", farm.cube, "code")
    assert legend(labels) == wanted
    assert names_of_squares(labels) == ["crop", "forest", *names]


def test_named_codes_merge_with_text(farm):
    write_vector("a.gpkg", SQUARES[:2], code=[9, 4], name=["crop", "forest"])
    write_vector("b.gpkg", SQUARES[2:], cover=["forest", "town"])
    labels = hsiscale.open_labels("?.gpkg", farm.cube, ["code", "cover"])
    assert names_of_squares(labels) == ["crop", "forest", "forest", "town"]


def test_row_numbers_are_classes_only_by_name(farm):
    write_vector("a.shp", SQUARES, id=[1, 2, 3, 4])
    with pytest.raises(hsiscale.HsiscaleError, match="no two features share"):
        hsiscale.open_labels("a.shp", farm.cube)
    assert len(legend(hsiscale.open_labels("a.shp", farm.cube, "id"))) == 4


@pytest.mark.parametrize("kind", [int, str, float])
def test_codes_too_long_for_a_map_become_names(farm, kind):
    codes = [3301010101, 3301010102, 110, 3301010101]
    write_vector("parcels.gpkg", SQUARES, crop=list(map(kind, codes)))
    assert names_of_squares(hsiscale.open_labels("parcels.gpkg", farm.cube)) == list(
        map(str, codes)
    )


def test_arcgis_training_samples_need_no_field(farm):
    write_vector(
        "samples.shp", SQUARES, Classcode=list("wxyz"), Classname=["oak", "ash", "elm", "yew"],
        Classvalue=[10, 20, 30, 40], RED=[1, 2, 3, 4], GREEN=[16] * 4, BLUE=[255] * 4, Count=[5, 6, 7, 8],
    )  # fmt: skip
    labels = hsiscale.open_labels("samples.shp", farm.cube)
    assert legend(labels) == {10: "oak", 20: "ash", 30: "elm", 40: "yew"}
    assert legend(labels, "color")[20] == "#0210ff"


def test_a_fields_domain_names_its_codes(farm):
    write_vector("plots.gpkg", SQUARES, cover=[1, 2, 3, 1])
    with closing(sqlite3.connect("plots.gpkg")) as file, file:
        file.execute("CREATE TABLE gpkg_data_columns (table_name, column_name, constraint_name)")
        file.execute("INSERT INTO gpkg_data_columns VALUES ('plots', 'cover', 'kinds')")
        columns = "constraint_name, constraint_type, value, description"
        file.execute(f"CREATE TABLE gpkg_data_column_constraints ({columns})")
        rows = [("kinds", "1", "oak"), ("kinds", "2", "ash"), ("other", "3", "elm")]
        file.executemany("INSERT INTO gpkg_data_column_constraints VALUES (?, 'enum', ?, ?)", rows)
    assert legend(hsiscale.open_labels("plots.gpkg", farm.cube)) == {1: "oak", 2: "ash", 3: "3"}


def write_attribute_table():
    write_tif("cover.tif", PAINTED, nodata=0)
    columns = {
        "Value": [1, 2, 3], "Count": [32.0, 16, 16], "Remark": list("xyz"),
        "Class_name": ["oak", "Fjäll", "elm"], "Red": [1, 0, 0.0], "Green": [0, 1, 0.0], "Blue": [0, 0, 0.2],
    }  # fmt: skip
    arrays = [
        np.array(column, object if isinstance(column[0], str) else None)
        for column in columns.values()
    ]
    pyogrio.raw.write("cover.tif.vat.dbf", None, arrays, list(columns), driver="ESRI Shapefile")


def test_a_rasters_attribute_table_names_and_colours_its_classes(farm):
    write_attribute_table()
    labels = hsiscale.open_labels("cover.tif", farm.cube)
    assert legend(labels) == {1: "oak", 2: "Fjäll", 3: "elm"}
    assert legend(labels, "color") == {1: "#ff0000", 2: "#00ff00", 3: "#000033"}


def test_the_table_inside_an_erdas_file_names_its_classes(farm):
    write_tif("cover.tif", PAINTED, nodata=0)
    names = ["", "oak", "ash", "elm"]
    rows = "".join(f'<Row index="{n}"><F>{name}</F></Row>' for n, name in enumerate(names))
    Path("cover.tif.aux.xml").write_text(
        '<PAMDataset><PAMRasterBand band="1"><GDALRasterAttributeTable><FieldDefn index="0">'
        f"<Name>Class_Names</Name><Type>2</Type><Usage>2</Usage></FieldDefn>{rows}"
        "</GDALRasterAttributeTable></PAMRasterBand></PAMDataset>"
    )
    rasterio.shutil.copy("cover.tif", "erdas.img", driver="HFA")
    assert legend(hsiscale.open_labels("erdas.img", farm.cube)) == {1: "oak", 2: "ash", 3: "elm"}


def write_earth_engine_table():
    to_degrees = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform
    with open("table.csv", "w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["system:index", "landcover", ".geo"])
        for row, (square, code) in enumerate(zip(SQUARES, [1, 2, 3, 1], strict=True)):
            outline = shapely.get_coordinates(square.segmentize(120 if row else 0.1))
            ring = np.column_stack(to_degrees(*outline.T)).tolist()
            shape = {"geodesic": False, "type": "Polygon", "coordinates": [ring]}
            table.writerow([f"1_{row}", code, json.dumps(shape, separators=(",", ":"))])


def test_earth_engines_table_needs_no_field_and_may_have_long_outlines(farm):
    write_earth_engine_table()
    assert np.array_equal(hsiscale.open_labels("table.csv", farm.cube), PAINTED)


def write_labelme(height=60):
    shapes = [
        ("a", "polygon", [[5, 0], [9, 0], [9, 4], [5, 4]]),
        ("b", "rectangle", [[9, 14], [5, 10]]),
        ("c", "circle", [[30.5, 30.5], [31.7, 30.5]]),
        ("d", "point", [[50.2, 40.9]]),
        ("e", "linestrip", [[60.5, 50.5], [62.5, 50.5]]),
        ("__ignore__", "point", [[1, 1]]),
    ]
    shapes = [dict(zip(("label", "shape_type", "points"), shape, strict=True)) for shape in shapes]
    Path("leaf.json").write_text(
        json.dumps({"shapes": shapes, "imageHeight": height, "imageWidth": 72})
    )


@pytest.mark.parametrize("scene", ["camera", "on the map"])
def test_labelmes_shapes_label_their_pixels(farm, camera, scene):
    write_labelme()
    wanted = np.where(np.arange(60)[:, None] < 20, PAINTED, 0)
    wanted[30, 29:32] = wanted[29:32, 30] = 3
    wanted[40, 50], wanted[50, 60:63] = 4, 5
    with pytest.warns(hsiscale.HsiscaleWarning, match="1 feature with no class"):
        labels = hsiscale.open_labels("leaf.json", camera if scene == "camera" else farm.cube)
    assert np.array_equal(labels, wanted)
    write_labelme(height=120)
    with pytest.raises(hsiscale.HsiscaleError, match="72 × 120"):
        hsiscale.open_labels("leaf.json", camera)


@pytest.mark.parametrize(
    ("write", "damaged", "given_file"),
    [
        (write_labelme, "leaf.json", "leaf.json"),
        (write_earth_engine_table, "table.csv", "table.csv"),
        (write_attribute_table, "cover.tif.vat.dbf", "cover.tif"),
    ],
)
def test_a_damaged_file_gives_labels_or_a_clear_error(farm, write, damaged, given_file):
    write()
    whole = Path(damaged).read_bytes()
    pieces = st.sampled_from([b"null", b"[]", b"{}", b'"', b"1e999", b"NaN", b"-", b","])

    @given(
        st.integers(1, min(len(whole), 1200)), st.integers(0, 12), pieces | st.binary(max_size=3)
    )
    def check(from_end, length, inserted):
        start = len(whole) - from_end
        Path(damaged).write_bytes(whole[:start] + inserted + whole[start + length :])
        with suppress(hsiscale.HsiscaleError), warnings.catch_warnings(action="ignore"):
            assert hsiscale.open_labels(given_file, farm.cube).shape == (60, 72)

    check()


def test_a_ground_that_is_not_black_is_never_a_class_in_silence(camera):
    picture = np.where(PAINTED[..., None], PALETTE[PAINTED], 255).astype("u1")
    Image.fromarray(picture).convert("P").save("paletted.png")
    Image.fromarray(np.where(PAINTED[..., None], picture, 128).astype("u1")).save("on_grey.png")
    for name in ("paletted.png", "on_grey.png"):
        with pytest.warns(hsiscale.HsiscaleWarning, match="unlabelled"):
            assert len(legend(hsiscale.open_labels(name, camera))) == 3
    Image.fromarray(np.array([255, 60, 120, 180], "u1")[PAINTED]).save("levels.png")
    with pytest.raises(hsiscale.HsiscaleError, match="nodata=255"):
        hsiscale.open_labels("levels.png", camera)


def test_colours_in_a_jpeg_are_refused(camera):
    Image.fromarray(PALETTE[PAINTED]).save("mask.jpg", quality=95)
    with pytest.raises(hsiscale.HsiscaleError, match="JPEG"):
        hsiscale.open_labels("mask.jpg", camera)


def test_files_that_are_called_like_classes_need_their_field_named(farm):
    write_vector("forest.shp", SQUARES[:3], id=[1, 1, 2])
    write_vector("water.shp", SQUARES[3:], id=[1])
    with pytest.raises(hsiscale.HsiscaleError, match="each file is one class"):
        hsiscale.open_labels("*.shp", farm.cube)
    assert legend(hsiscale.open_labels("*.shp", farm.cube, "layer")) == {1: "forest", 2: "water"}
