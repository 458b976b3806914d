"""What several files are taken to be to each other, and what users are told of it."""

import os
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import rasterio.warp
import tifffile
from PIL import Image
from rasterio import Affine

import hsiscale
from hsiscale.api.cubes import as_scene
from hsiscale.bands import Band
from hsiscale.bands.keys import with_keys
from hsiscale.scenes.combining.canvas import named_after
from tests.samples import (
    CRS,
    QUICK,
    TRANSFORM,
    WAVELENGTHS,
    read,
    refused,
    run,
    run_json,
    write_envi,
    write_tif,
)  # fmt: skip

pytestmark = pytest.mark.filterwarnings("error::hsiscale.HsiscaleWarning")
CLASSIFY = f"classify --no-estimate {QUICK}"


def write_part(path, pixels, top=0, left=0, bottom=None, right=None, wavelengths=None):
    place = TRANSFORM @ Affine.translation(left, top)
    return write_tif(path, pixels[..., top:bottom, left:right], wavelengths, transform=place)


def write_camera_cube(path, pixels):
    listed = ", ".join(map(str, WAVELENGTHS))
    write_envi(path, pixels, extra=f"wavelength = {{{listed}}}\n; no map info")


@pytest.mark.parametrize("names", [("blue", "green", "nir"), ("a", "b", "c"), ("B2", "B3", "B8")])
def test_bands_with_other_edges_stack_over_their_common_area(farm, names):
    for cut, name in enumerate(names):
        write_part(f"{name}.tif", farm.pixels[cut], top=cut, right=72 - cut)
    cube = hsiscale.open_cube([f"{name}.tif" for name in names], chunk=17)
    assert np.array_equal(cube, farm.pixels[:3, 2:, :70])
    assert cube.rio.transform() == TRANSFORM @ Affine.translation(0, 2)


def test_tiles_of_band_mosaics_with_other_edges_make_one_scene(farm):
    for tile, left, right in (("west", 0, 40), ("east", 36, 72)):
        write_part(f"{tile}_red.tif", farm.pixels[0], left=left, right=right)
        write_part(f"{tile}_nir.tif", farm.pixels[1], top=1, left=left, right=right)
    assert np.array_equal(hsiscale.open_cube("*.tif"), farm.pixels[1::-1, 1:])


def test_one_height_model_serves_every_tile(farm):
    heights = np.arange(70 * 82, dtype="i2").reshape(70, 82)
    write_tif("heights.tif", heights, transform=TRANSFORM @ Affine.translation(-5, -5))
    write_part("a.tif", farm.pixels, right=30)
    write_part("b.tif", farm.pixels, left=30)
    cube = hsiscale.open_cube(["a.tif", "b.tif", "heights.tif"])
    assert np.array_equal(cube, [*farm.pixels, heights[5:-5, 5:-5]])


def test_tiles_of_heights_serve_one_scene(farm):
    write_tif("scene.tif", farm.pixels[1:])
    write_part("chm_1.tif", farm.pixels[0], right=30)
    write_part("chm_2.tif", farm.pixels[0], left=30)
    assert np.array_equal(hsiscale.open_cube("*.tif"), farm.pixels)


def test_a_height_model_in_another_crs_is_read_under_each_pixel(farm):
    write_tif("scene.tif", farm.pixels)
    west, south, east, north = rasterio.warp.transform_bounds(
        CRS, 4326, 399e3, 5797e3, 403e3, 5801e3
    )
    place = rasterio.transform.from_bounds(west, south, east, north, 300, 300)
    write_tif(
        "dem.tif", np.indices((300, 300), "i2").sum(axis=0, dtype="i2"), crs=4326, transform=place
    )
    cube = hsiscale.open_cube(["scene.tif", "dem.tif"])
    points = rasterio.warp.transform(CRS, 4326, cube.x[[3, 60]].values, cube.y[[7, 41]].values)
    with rasterio.open("dem.tif") as dem:
        wanted = [value for (value,) in dem.sample(zip(*points, strict=True))]
    assert cube.values[-1, [7, 41], [3, 60]].tolist() == wanted


def test_a_layer_that_covers_little_of_the_scene_draws_a_warning(farm):
    write_tif("scene.tif", farm.pixels)
    write_part("heights.tif", farm.pixels[0], bottom=30)
    with pytest.warns(hsiscale.HsiscaleWarning, match="only 50% of scene.tif"):
        assert hsiscale.open_cube("*.tif").shape == (25, 30, 72)


def test_dates_with_other_edges_stack(farm):
    write_part("s_2023-05-01.tif", farm.pixels[:12])
    write_part("s_2023-06-01.tif", farm.pixels[12:], top=3)
    assert np.array_equal(hsiscale.open_cube("s_*.tif"), farm.pixels[:, 3:])


def test_a_file_that_hides_another_names_both_options(farm):
    write_part("first.tif", farm.pixels[::2])
    write_part("second.tif", farm.pixels[1::2], top=3)
    (warning,) = run_json("info first.tif second.tif")["warnings"]
    assert "--stack" in warning
    assert "--separate" in warning
    assert np.array_equal(hsiscale.open_cube("*.tif", stack=True)[12:], farm.pixels[1::2, 3:])
    assert len(run_json("info first.tif second.tif --separate")["scenes"]) == 2
    assert "Give one" in refused("info first.tif second.tif --separate --stack")


def test_files_that_share_no_area_do_not_stack(farm):
    write_part("a.tif", farm.pixels, right=30)
    write_part("b.tif", farm.pixels, left=30)
    assert "no area in common" in refused("info a.tif b.tif --stack")


@pytest.mark.parametrize(
    ("files", "line"),
    [
        ("may/B2.tif", "Read may/B2.tif as one scene: 72 × 60 pixels, 1 band."),
        ("may/*.tif", "Read 2 files as the bands of one scene: 72 × 60 pixels, 2 bands."),
        ("may/* june/*", "Read 4 files as the bands of one scene: 72 × 60 pixels, 4 bands from 2"),
        ("may/* june/* --separate", "Read 4 files as 2 separate scenes, each of 2 files."),
        ("may/* east/*", "Read 4 files as 2 tiles of one scene, each of 2 files: 144 × 60"),
    ],
)
def test_a_job_says_how_it_read_its_files(farm, files, line):
    for folder, left in (("may", 0), ("june", 0), ("east", 72)):
        os.mkdir(folder)
        for band in (2, 3):
            place = TRANSFORM @ Affine.translation(left, 0)
            write_tif(f"{folder}/B{band}.tif", farm.pixels[band], transform=place)
    assert line in run(f"info {files}").stderr.replace(os.sep, "/")


@pytest.mark.parametrize("lines", [60, 50])
@pytest.mark.parametrize(
    ("cubes", "masks"),
    [
        (("leaf1", "leaf10"), ("leaf1_mask", "leaf10_mask")),
        (("scan_1_refl", "scan_2_refl"), ("mask_1", "mask_2")),
        (("leaf", "leaf_2"), ("leaf_gt", "leaf_2_gt")),
        (("a/cube_a", "b/cube_b"), ("a/mask", "b/mask")),
    ],
)
def test_each_camera_cube_takes_the_mask_that_is_named_after_it(farm, cubes, masks, lines):
    os.mkdir("a"), os.mkdir("b")
    parts = np.s_[..., :, :], np.s_[..., 59 : 59 - lines if lines < 60 else None : -1, ::-1]
    for cube, mask, part, own in zip(cubes, masks, parts, ((1, 2), (3, 4)), strict=True):
        write_camera_cube(f"{cube}.raw", farm.pixels[part])
        Image.fromarray((farm.train * np.isin(farm.train, own))[part]).save(f"{mask}.png")
    labels = f"--labels {masks[1]}.png --labels {masks[0]}.png"
    found = run_json(f"{CLASSIFY} {cubes[0]}.hdr {cubes[1]}.hdr {labels} -o map.tif")
    assert not found["warnings"]
    for made, part in zip(found["maps"], parts, strict=True):
        assert (read(made["output"]) == farm.truth[part]).mean() > 0.9


def test_camera_cubes_of_one_size_are_dates_only_if_their_names_say_so(farm):
    for name in ("day1", "day2", "a", "b"):
        write_camera_cube(f"{name}.raw", farm.pixels)
    Image.fromarray(farm.train).save("mask.png")
    line = f"{CLASSIFY} --labels mask.png -o map.tif"
    assert "--separate" in refused(f"{line} a.hdr b.hdr")
    assert run_json(f"{line} day*.hdr")["model"]["bands"] == 48


def write_dates(farm, *dates):
    for shift, date in enumerate(dates):
        for band in (2, 3, 4, 8):
            write_tif(f"{date}_B{band}.tif", np.roll(farm.pixels[2 * band], 12 * shift, axis=0))


def test_a_second_date_is_not_ignored_in_silence(farm):
    write_dates(farm, "20200501", "20200601")
    write_tif("labels.tif", farm.train)
    run(f"{CLASSIFY} 20200501_*.tif --labels labels.tif -o first.tif --save-model m.npz")
    (warning,) = run_json("predict 2020*.tif --model m.npz -o map.tif")["warnings"]
    assert "20200601_B2" in warning
    run("predict 2020*.tif --model m.npz -o each.tif --separate")
    assert np.array_equal(read("each_20200501_B2.tif"), read("first.tif"))
    assert (read("each_20200601_B2.tif") == np.roll(read("first.tif"), 12, axis=0)).mean() > 0.95


@pytest.mark.parametrize("dates", [("20200501", "20200601", "20200701"), ("one", "three", "two")])
def test_files_missing_from_a_batch_mix_no_dates(farm, dates):
    write_dates(farm, *dates)
    write_tif("labels.tif", farm.train)
    run(f"train {dates[0]}_*.tif --labels labels.tif -o m.npz {QUICK}")
    for name in (f"{dates[1]}_B4", f"{dates[1]}_B8", f"{dates[2]}_B2", f"{dates[2]}_B3"):
        os.remove(f"{name}.tif")
    found = run_json("predict *_B*.tif --model m.npz -o map_{name}.tif", code=2)
    assert [made["output"] for made in found["maps"]] == [f"map_{dates[0]}_B2.tif"]
    assert len(found["failed"]) == 2


@pytest.mark.parametrize("options", [{"imagej": True}, {"compression": "zlib"}, {"ome": True}])
def test_each_page_of_a_tiff_is_a_band(farm, options):
    tifffile.imwrite("pages.tif", farm.pixels[:7], photometric="minisblack", **options)
    assert np.array_equal(hsiscale.open_cube("pages.tif", chunk=25), farm.pixels[:7])


def bands(text, field):
    return [Band(**{field: name}) for name in text.split()]


@pytest.mark.parametrize(
    ("names", "field", "dates"),
    [
        ("ndvi_2020-03 ndvi_2020-04 ndvi_2020-05 dem", "source", [0, 1, 2, -1]),
        ("e_01-02-2023 e_15-02-2023", "source", [0, 1]),
        ("a/B2 b/B2 a/B3 b/B3", "source", [0, 1, 0, 1]),
        ("x:1 x:2 y:1 y:2", "source", [0, 0, 1, 1]),
        ("0_B2 0_B3 1_B2 1_B3", "name", [0, 0, 1, 1]),
        ("HLS.S30.T33UWU.2023161T1005.B02 HLS.S30.T33UWU.2023171T1005.B02", "source", [0, 1]),
        ("vnir:1 vnir:2 swir:1 swir:2 swir:3", "source", [-1] * 5),
        ("b_1990 b_2000 b_2100 b_2200 b_2300", "source", [-1] * 5),
        ("l7_2000_10 l7_2000_20 l7_2000_30", "source", [-1] * 3),
        ("reflectance reflectance reflectance", "name", [-1] * 3),
    ],
)
def test_dates_come_from_names_or_repeats(names, field, dates):
    assert [band.date for band in with_keys(tuple(bands(names, field)))] == dates


@pytest.mark.parametrize(
    ("names", "field", "found"),
    [
        ("B2 B8 SCL QA60 TCI_R MSK_CLDPRB NDVI", "name", [2, 3, 4, 5]),
        ("L_SR_B1 L_QA_PIXEL L_SR_QA_AEROSOL L_ST_CDIST L_ST_B10", "source", [1, 2, 3, 4]),
        ("cloud_mask_red cloud_mask_nir", "source", []),
        ("ndvi_cloud_free dem", "source", []),
        ("mask_applied:1 mask_applied:2 dem", "source", []),
        ("for_classification:1 for_classification:2 point_cloud_height", "source", []),
        ("scene:1 scene:2 labels", "source", [2]),
        ("coastal_aerosol cirrus red", "name", []),
    ],
)
def test_quality_layers_are_known_by_their_names(names, field, found):
    roles = [band.role for band in with_keys(tuple(bands(names, field)))]
    assert [index for index, role in enumerate(roles) if role == "quality"] == found


def test_quality_bands_train_only_when_asked_for(farm):
    names = ["B2", "B3", "B4", "SCL"]
    cube = farm.cube[:4].drop_vars("wavelength").assign_coords(band=names)
    with pytest.warns(hsiscale.HsiscaleWarning, match="SCL"):
        model = hsiscale.Rank1Logistic(width=1).fit(cube, farm.train)
    assert model.describe()["bands_used"] == [1, 2, 3]
    picked = hsiscale.open_cube(cube.to_dataset("band"), variable=names)
    assert hsiscale.Rank1Logistic(width=1).fit(picked, farm.train).describe()["bands_used"] == [
        1,
        2,
        3,
        4,
    ]


@pytest.mark.parametrize(("names", "count"), [(("t_2001", "t_2002"), 3), (("a", "b"), 1)])
def test_tiles_that_overlap_by_much_keep_their_whole_area(farm, names, count):
    write_part(f"{names[0]}.tif", farm.pixels[:count], right=60)
    write_part(f"{names[1]}.tif", farm.pixels[:count], left=12)
    with pytest.warns(hsiscale.HsiscaleWarning, match="taken as tiles"):
        assert np.array_equal(hsiscale.open_cube("*.tif"), farm.pixels[:count])


def test_a_batch_with_as_many_scenes_as_bands_is_not_grouped_by_band(farm):
    write_tif("labels.tif", farm.train)
    for shift, site in enumerate("ABC"):
        for band, colour in enumerate(("blue", "nir", "red")):
            write_tif(
                f"{colour}_site{site}.tif", np.roll(farm.pixels[8 * band], 12 * shift, axis=0)
            )
    run(f"{CLASSIFY} *siteA.tif --labels labels.tif -o first.tif --save-model m.npz")
    run("predict *site?.tif --model m.npz -o map_{name}.tif")
    assert np.array_equal(read("map_blue_siteA.tif"), read("first.tif"))


@pytest.mark.parametrize(
    ("cubes", "mask"),
    [
        ("a/capture/cube.npy b/capture/cube.npy", "b_mask.png"),
        ("a/capture/cube.npy b/capture/cube.npy", "b/capture/mask.png"),
        ("plant_1_2.npy plant_2_1.npy", "plant_2_1_mask.png"),
    ],
)
def test_a_mask_finds_its_cube_by_folders_and_by_the_order_of_words(farm, cubes, mask):
    scene = as_scene(farm.cube)
    scenes = [replace(scene, files=(f"/data/{path}",)) for path in cubes.split()]
    assert named_after(f"/data/{mask}", scenes) == 1
