import itertools
from pathlib import Path
from unittest import mock

import numpy as np
import pyproj
import pytest
import rasterio
from rasterio import Affine

import hsiscale
from hsiscale.storage import handles
from tests.samples import (
    QUICK,
    TRANSFORM,
    WAVELENGTHS,
    box,
    read,
    refused,
    run,
    run_json,
    write_tif,
    write_vector,
)

PREDICT = "predict --model model.npz -o map.tif"


def test_files_on_one_grid_stack_whatever_their_types(farm, files, model):
    holed = farm.pixels[20:].astype("f4")
    holed[1, 5, 6] = -1e9
    write_tif("a.tif", farm.pixels[:20], WAVELENGTHS[:20])
    run(PREDICT, "a.tif", write_tif("b.tif", holed, WAVELENGTHS[20:], nodata=-1e9))
    cube = farm.cube.astype("f4")
    cube[:, 5, 6] = np.nan
    assert np.array_equal(read("map.tif"), model.predict(cube))


@pytest.mark.parametrize("overlap", [0, 5])
def test_tiles_give_the_map_of_the_whole_scene(farm, files, expected, overlap):
    for top, left in ((30, 40), (0, 0), (30, 0), (0, 40)):
        part = farm.pixels[:, top : top + 30 + overlap, left : left + 40 + overlap]
        write_tif(
            f"tile_{top}_{left}.tif",
            part,
            WAVELENGTHS,
            transform=TRANSFORM @ Affine.translation(left, top),
        )
    run(PREDICT, "tile_*.tif", "--chunk", 33)
    with rasterio.open("map.tif") as file:
        assert file.transform == TRANSFORM and np.array_equal(file.read(1), expected)


def test_the_space_between_tiles_is_nodata_and_takes_no_room(farm, files, expected):
    write_tif(
        "far.tif",
        farm.pixels,
        WAVELENGTHS,
        transform=TRANSFORM @ Affine.translation(30_000, 20_000),
    )
    assert (
        run_json(PREDICT, "scene.tif", "far.tif")["maps"][0]["classified_pixels"]
        == 2 * expected.size
    )
    with rasterio.open("map.tif") as file:
        assert np.array_equal(file.read(1, window=((20_000, 20_060), (30_000, 30_072))), expected)
        assert not file.read(1, window=((60, 900), (0, 900))).any()
    assert Path("map.tif").stat().st_size < 200_000


@pytest.mark.parametrize("rows", [(0, 460), (30, 430)])
def test_tiles_in_degrees_have_their_areas_on_the_ground(farm, files, rows):
    degrees = Affine(0.01, 0, 10, 0, -0.01, 60)
    for name, corner in (("a.tif", (0, 0)), ("b.tif", (300, 400))):
        place = degrees @ Affine.translation(*corner)
        write_tif(name, farm.pixels, WAVELENGTHS, crs="EPSG:4326", transform=place)
    north, south = (60 - 0.01 * row for row in rows)
    line = f"predict a.tif b.tif --model model.npz -o map.tif --extent 10.2,{south},14,{north}"
    (made,) = run_json(line)["maps"]
    edges = north - 0.01 * np.arange(rows[1] - rows[0] + 1)
    geod = pyproj.Geod(ellps="WGS84")
    square_metres = [
        geod.polygon_area_perimeter([0, 0.01, 0.01, 0], [bottom, bottom, top, top])[0]
        for top, bottom in itertools.pairwise(edges)
    ]
    for entry in made["classes"]:
        by_row = (read("map.tif") == entry["code"]).sum(axis=1)
        assert entry["hectares"] == pytest.approx(by_row @ square_metres / 1e4, rel=1e-5)


def test_a_file_for_each_band_is_not_opened_again_for_each_chunk(farm, monkeypatch):
    monkeypatch.setattr(handles, "_MOST_IN_ALL_THREADS", 10**6)  # Other tests leave threads.
    names = [
        write_tif(f"band{n:02}.tif", band, compress="lzw")
        for n, band in enumerate(farm.pixels[:12])
    ]
    cube = hsiscale.open_cube(names, chunk=12)
    with mock.patch.object(rasterio, "open", wraps=rasterio.open) as opened:
        assert np.array_equal(cube.compute(scheduler="sync"), farm.pixels[:12])
    assert cube.data.npartitions == 30 and 12 <= opened.call_count < 30


def test_scenes_on_different_grids_train_together_and_get_a_map_each(farm, files):
    turned = TRANSFORM @ Affine.translation(500, 0) @ Affine.rotation(20)
    write_tif("line.tif", farm.pixels, WAVELENGTHS, transform=turned)
    write_tif("first.tif", farm.train * (farm.train <= 2))
    write_tif("second.tif", farm.train * (farm.train > 2), transform=turned)
    run(
        f"classify scene.tif line.tif --labels first.tif --labels second.tif -o map.tif --no-estimate {QUICK}"
    )
    for name, transform in (("map_scene.tif", TRANSFORM), ("map_line.tif", turned)):
        with rasterio.open(name) as file:
            assert file.transform == transform and (file.read(1) == farm.truth).mean() > 0.9


def test_tiles_with_other_bands_are_refused(farm, files):
    write_tif("other.tif", farm.pixels[:5], transform=TRANSFORM @ Affine.translation(72, 0))
    assert "same bands" in refused(PREDICT, "scene.tif", "other.tif")


HOLE = np.zeros((60, 72), bool)
HOLE[20:33, 30:41] = HOLE[0, :9] = True


# Each of these writes a.tif with no data in the hole, and returns any options that this needs.


def nodata_tag(pixels):
    write_tif("a.tif", np.where(HOLE, -9999, pixels), nodata=-9999)


def nan(pixels):
    write_tif("a.tif", np.where(HOLE, np.nan, pixels))


def infinity(pixels):
    write_tif("a.tif", np.where(HOLE, -np.inf, pixels).astype("f4"))


def mask_band(pixels):
    with rasterio.open(write_tif("a.tif", pixels), "r+") as file:
        file.write_mask(~HOLE)


def nodata_option(pixels):
    write_tif("a.tif", np.where(HOLE, 0, pixels))
    return "--nodata 0"


def nodata_option_beside_a_tag(pixels):
    write_tif("a.tif", np.where(HOLE, 0, pixels), nodata=-1)
    return "--nodata 0"


def mask_raster(pixels):
    write_tif("a.tif", pixels)
    return "--mask " + write_tif("m.tif", (~HOLE).astype("u1"))


def mask_polygons(pixels):
    write_tif("a.tif", pixels)
    kept = box(0, 60, 0, 72) - box(20, 33, 30, 41) - box(0, 1, 0, 9)
    return "--mask " + write_vector("keep.gpkg", [kept], n=[1])


@pytest.mark.parametrize(
    "write_scene",
    [
        nodata_tag,
        nan,
        infinity,
        mask_band,
        nodata_option,
        nodata_option_beside_a_tag,
        mask_raster,
        mask_polygons,
    ],
)
def test_every_kind_of_nodata_gives_the_same_map(write_scene, farm, files, model):
    options = write_scene(farm.pixels) or ""
    run(f"{PREDICT} a.tif {options}")
    wanted = model.predict(farm.cube.where(~HOLE)).values
    assert np.array_equal(wanted == 0, HOLE) and np.array_equal(read("map.tif"), wanted)


def test_pixels_beside_holes_keep_their_accuracy(farm, model, expected):
    import scipy.ndimage

    holes = scipy.ndimage.binary_dilation(
        np.random.default_rng(0).random((60, 72)) < 0.01, iterations=2
    )
    beside = scipy.ndimage.binary_dilation(holes, iterations=2) & ~holes
    holed = model.predict(farm.cube.where(~holes)).values
    assert (holed == farm.truth)[beside].mean() > (expected == farm.truth)[beside].mean() - 0.03


def test_empty_and_flagged_bands_are_dropped_and_no_pixel_is(farm, files):
    pixels = farm.pixels.copy()
    pixels[3], pixels[9, :30] = -9999, -9999
    with rasterio.open(write_tif("a.tif", pixels, nodata=-9999), "r+") as file:
        file.update_tags(10, bbl=0)
    found = run_json(f"classify a.tif --labels labels.tif -o map.tif --no-estimate {QUICK}")
    assert (
        set(range(1, 25)) - set(found["model"]["bands_used"]) == {4, 10} and read("map.tif").all()
    )
    assert len(found["warnings"]) == 2


@pytest.mark.parametrize("fill", [0, -9999])
def test_an_untagged_fill_trains_as_if_it_were_tagged(farm, fill):
    cube = farm.cube.where(~HOLE, fill)
    with pytest.warns(hsiscale.HsiscaleWarning, match="labelled pixels on nodata"):
        untagged, tagged = (
            hsiscale.Rank1Logistic(width=1).fit(each, farm.train).predict_proba(farm.cube)
            for each in (cube, cube.rio.write_nodata(fill))
        )
    np.testing.assert_allclose(untagged, tagged, atol=0.002)
