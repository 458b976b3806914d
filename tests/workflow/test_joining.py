"""`finish MAP...`, and the report of a job with several scenes."""

import base64
import io
import re
from pathlib import Path

import matplotlib.image
import numpy as np
import pyogrio.raw
import pytest
import rasterio
import rasterio.warp
import shapely
from affine import Affine

import hsiscale
from hsiscale.writers.staging import Staging
from tests.samples import (
    CRS,
    QUICK,
    TRANSFORM,
    WAVELENGTHS,
    interrupted,
    point,
    read,
    refused,
    run,
    run_json,
    write_tif,
    write_vector,
)


def at(left, top=0):
    return TRANSFORM @ Affine.translation(left, top)


def flat(path, code, shape=(60, 40), **place):
    return write_tif(path, np.full(shape, code, "u1"), nodata=0, **place)


def test_the_seam_lies_midway_and_a_hole_shows_the_other_map():
    holed = np.full((60, 40), 1, "u1")
    holed[28:32, 31:33] = 0
    write_tif("a.tif", holed, nodata=0)
    flat("b.tif", 9, transform=at(30))
    sizes = run_json("finish a.tif b.tif -o ab.tif")["classes"]
    expected = np.repeat([1, 9], 35)[None].repeat(60, 0)
    expected[28:32, 31:33] = 9
    assert np.array_equal(read("ab.tif")[6:-6], expected[6:-6])
    assert sum(size["pixels"] for size in sizes) == 60 * 70


def test_the_edge_is_that_of_the_data_and_not_of_the_file():
    narrow = np.zeros((60, 100), "u1")
    narrow[:, :40] = 1
    write_tif("a.tif", narrow, nodata=0)
    flat("b.tif", 2, transform=at(30))
    run("finish b.tif a.tif -o ab.tif")
    assert read("ab.tif")[30, :70].tolist() == [1] * 35 + [2] * 35


@pytest.fixture
def turned():
    """Stripes of classes 1, 5 and 9 on the ground, seen by two rotated maps and one in zone 32."""

    def ground(x):
        return (1 + 4 * ((np.asarray(x) - 400_000) // 600 % 3)).astype("u1")

    (x,), (y,) = rasterio.warp.transform(CRS, "EPSG:32632", *np.transpose([TRANSFORM @ (80, 0)]))
    grids = {
        "a.tif": (CRS, at(0) @ Affine.rotation(10)),
        "b.tif": (CRS, at(40) @ Affine.rotation(-8)),
        "c.tif": ("EPSG:32632", Affine(30, 0, x, 0, -30, y)),
    }
    for name, (crs, transform) in grids.items():
        centres = transform @ (np.indices((80, 60))[::-1].reshape(2, -1) + 0.5)
        codes = ground(rasterio.warp.transform(crs, CRS, *centres)[0]).reshape(80, 60)
        write_tif(name, codes, crs=crs, transform=transform, nodata=0)
    return ground


def test_rotated_maps_and_two_zones_join_with_no_gap_and_no_new_class(turned):
    run("finish a.tif b.tif c.tif -o all.tif")
    with rasterio.open("all.tif") as file:
        codes, transform = file.read(1), file.transform
        assert (file.crs, transform.b, transform.a) == (CRS, 0, 30)
    x, y = transform @ (np.indices(codes.shape)[::-1] + 0.5)
    assert set(np.unique(codes)) == {0, 1, 5, 9}
    assert (codes == turned(x))[codes > 0].mean() > 0.97
    assert codes[(abs(y - 5_798_800) < 500) & (abs(x - 402_000) < 1700)].all()

    run("finish a.tif b.tif c.tif -o all.gpkg")
    polygons = shapely.from_wkb(pyogrio.raw.read("all.gpkg")[2])
    assert (
        shapely.union_all(polygons).area == shapely.area(polygons).sum() == 900 * (codes > 0).sum()
    )


def test_classes_join_by_name_and_the_finest_pixels_are_kept():
    for name, legend, transform in (
        ("a.tif", '[{"code": 1, "name": "oak"}]', at(0) @ Affine.scale(2)),
        ("b.tif", '[{"code": 1, "name": "ash"}, {"code": 2, "name": "Oak"}]', at(80)),
    ):
        with rasterio.open(flat(name, legend.count("code"), transform=transform), "r+") as file:
            file.update_tags(HSISCALE_LEGEND=legend)
    table = hsiscale.finish(["a.tif", "b.tif"], "ab.tif").set_index("name")
    assert table["pixels"].to_dict() == {"oak": 5 * 60 * 40, "ash": 0}


def test_fractions_join_by_their_bands_names():
    for name, left, classes in (("a.tif", 0, ["oak", "ash"]), ("b.tif", 30, ["ash", "oak"])):
        shares = np.float32([0.25, 0.75])[:, None, None] * np.ones((60, 40), "f4")
        with rasterio.open(write_tif(name, shares, transform=at(left)), "r+") as file:
            file.descriptions = classes
    run("finish a.tif b.tif -o ab.tif")
    assert read("ab.tif")[0, 30].tolist() == [0.25] * 35 + [0.75] * 35
    flat("classes.tif", 1)
    assert "Join maps of one kind" in refused("finish a.tif classes.tif -o no.tif")


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_map_with_no_place_is_refused():
    flat("a.tif", 1), flat("b.tif", 2, crs=None, transform=None)
    assert "b.tif has no place on the ground" in refused("finish a.tif b.tif -o no.tif")


def test_it_is_the_same_on_workers_and_after_a_stop(monkeypatch):
    codes = np.random.default_rng(0).integers(1, 4, (3, 900, 700), "u1")
    for number, angle in enumerate((0, 3, -5)):
        write_tif(
            f"m{number}.tif", codes[number], transform=at(500 * number) @ Affine.rotation(angle)
        )
    line = "finish m?.tif --min-area 3px --resume -o"
    run(f"{line} one.tif --threads 1")
    run(f"{line} two.tif --workers 2")
    interrupted(monkeypatch, f"{line} map.tif", Staging, "append", 3)
    assert "tiles are already done" in run(f"{line} map.tif").stderr
    run(f"{line} map.tif")
    assert len({Path(name).read_bytes() for name in ("one.tif", "two.tif", "map.tif")}) == 1
    assert "not from this job" in refused("finish m0.tif m1.tif --resume -o map.tif")


def test_labels_are_no_references_for_a_joined_map_on_another_grid(farm):
    place = at(60) @ Affine.rotation(20)
    write_tif("a.tif", farm.pixels, WAVELENGTHS)
    write_tif("b.tif", farm.pixels, WAVELENGTHS, transform=place)
    rows, cols = np.nonzero(farm.train[:, 30:])
    labels = shapely.points(*(place @ (cols + 30.5, rows + 0.5)))
    write_vector("labels.gpkg", labels, code=farm.truth[rows, cols + 30])
    run(f"classify a.tif b.tif --labels labels.gpkg -o map.tif --no-balance {QUICK}")
    run("finish map_a.tif map_b.tif -o all.tif")
    assert "trained the map" in refused("assess all.tif --labels labels.gpkg")
    write_vector("fresh.gpkg", [point(row, 5) for row in range(50)], code=farm.truth[:50, 5])
    assert run_json("assess all.tif --labels fresh.gpkg")["overall_accuracy"] > 0.8


def pictures_in(page):
    found = re.findall(r'src="data:image/png;base64,([^"]+)" alt="([^"]+)"', Path(page).read_text())
    return {alt: matplotlib.image.imread(io.BytesIO(base64.b64decode(png))) for png, alt in found}


@pytest.mark.parametrize("output", ["map.tif", "map_{name}.tif"])
@pytest.mark.parametrize(
    ("step", "title", "width"), [(48, "Map", 168), (5000, "Map, all 3 side by side", None)]
)
def test_the_report_shows_every_scene(farm, output, step, title, width):
    wide = np.tile(farm.pixels[:, :, :48], (1, 1, 2))[:, :, :72]
    for number in range(3):
        write_tif(
            f"s{number}.tif", wide, WAVELENGTHS, transform=at(step * number, step // 100 * number)
        )
    write_tif("labels.tif", farm.train[:, :48])
    run(f"classify s?.tif --labels labels.tif -o {output} --report r.html {QUICK}")
    pixels = 60 * (width or 3 * 72)
    assert (pictures_in("r.html")[title][..., 3] > 0).sum() == pixels
    counts = re.findall(r"([\d,]+)&nbsp;px", Path("r.html").read_text())
    assert sum(int(count.replace(",", "")) for count in counts) == pixels
