"""Flight lines under different lights. The right values are those before the light was changed."""

from pathlib import Path

import numpy as np
import pytest
import rasterio.warp
from affine import Affine
from scipy.ndimage import gaussian_filter

import hsiscale
from hsiscale.scenes.combining.overlaps import fit_tie
from hsiscale.writers.staging import Staging
from tests.samples import (
    CRS,
    QUICK,
    TRANSFORM,
    WAVELENGTHS,
    box,
    farm,
    interrupted,
    read,
    run,
    run_json,
    write_tif,
    write_vector,
)

FARM = farm(height=120, width=160, noise=40, field=10)
SHADING = 1 + gaussian_filter(np.random.default_rng(0).normal(0, 0.5, FARM.truth.shape), 3)
GROUND = FARM.pixels * SHADING
COLUMNS = (slice(0, 64), slice(48, 112), slice(96, 160))
GAINS = np.ones(24), np.linspace(0.7, 0.9, 24), np.linspace(1.25, 1.0, 24)
OFFSETS = 0, 150, -100
LINES = "line0.tif line1.tif line2.tif"


def lit(number, ground=GROUND):
    pixels = ground[:, :, COLUMNS[number]] * GAINS[number][:, None, None] + OFFSETS[number]
    return pixels + np.random.default_rng(number).normal(0, 10, pixels.shape)


def write_line(name, pixels, left, shift=0.0, **profile):
    place = TRANSFORM @ Affine.translation(left + shift, 0)
    return write_tif(name, pixels.round().astype("i2"), WAVELENGTHS, transform=place, **profile)


@pytest.fixture
def lines():
    for number, columns in enumerate(COLUMNS):
        write_line(f"line{number}.tif", lit(number), columns.start)
    write_tif("labels.tif", FARM.train[:, :46])
    Path("maps").mkdir()


def error_of(cube, columns=slice(None)):
    """The largest error in a band's mean or spread, as a share of that."""
    found, true = cube.values[:, :, columns], GROUND[:, :, columns]
    return max(
        np.abs(how(found, (1, 2)) / how(true, (1, 2)) - 1).max() for how in (np.mean, np.std)
    )


def accuracy(path, number):
    return (read(path) == FARM.truth[:, COLUMNS[number]]).mean()


def test_tiles_get_the_light_of_the_first_even_through_another(lines):
    assert error_of(hsiscale.open_cube("line*.tif"), slice(112, None)) < 0.02
    as_they_are = hsiscale.open_cube("line*.tif", balance=False, force=True)
    assert np.array_equal(as_they_are[:, :, 112:], read("line2.tif")[:, :, 16:])


@pytest.mark.parametrize("trouble", ["cloud", "shadow", "shift"])
def test_trouble_in_an_overlap_does_not_spoil_the_gains(lines, trouble):
    ground = GROUND.copy()
    if trouble == "cloud":
        ground[:, :66, 40:70] = 8000 + np.random.default_rng(0).normal(0, 200, (66, 30))
    elif trouble == "shadow":
        ground[:, 20:55, 40:70] *= 0.5
    else:
        ground = np.roll(ground, 1, axis=1)
    write_line("line1.tif", lit(1, ground), 48)
    assert error_of(hsiscale.open_cube("line*.tif"), slice(112, None)) < 0.05


def test_an_overlap_that_is_all_cloud_is_named_and_gives_no_gains(lines):
    pixels = lit(1)
    pixels[:, :, :16] = 2800 + np.random.default_rng(0).normal(0, 600, (120, 16))
    write_line("line1.tif", pixels, 48)
    with pytest.warns(hsiscale.HsiscaleWarning) as caught:
        cube = hsiscale.open_cube(["line0.tif", "line1.tif"], force=True)
    assert "line0.tif and line1.tif were not balanced" in str(caught[0].message)
    assert np.array_equal(cube[:, :, 64:], read("line1.tif")[:, :, 16:])


def test_lines_that_agree_are_left_alone_and_set_the_light():
    noise = np.random.default_rng(0).normal(0, 30, (3, 24, 120, 64))
    for number, columns in enumerate(COLUMNS):
        write_line(f"line{number}.tif", GROUND[:, :, columns] + noise[number], columns.start)
    said = run(f"info {LINES}").stderr
    assert "Balanced" not in said and "not balanced" not in said
    write_line("line0.tif", 0.8 * GROUND[:, :, :64], 0)
    assert "Balanced 1 scene to the light of line1.tif" in run(f"info {LINES}").stderr


@pytest.mark.parametrize(
    ("names", "left", "flags", "is_balanced"),
    [
        (("a_20240501", "a_20240801"), 48, "", False),
        (("f230501t01p00r03", "f230801t01p00r04"), 48, "", False),
        (("a_20231230", "a_20240102"), 48, "", True),
        (("a_may", "a_june"), 48, "", False),
        (("a_20240501", "a_20240502"), 48, "", True),
        (("a_20240501", "a_20240502"), 16, "", False),
        (("a", "b"), 16, "", True),
        (("a", "b"), 16, "--separate", False),
        (("a", "b"), 2, "", False),
        (("a", "b"), 0, "", False),
    ],
)
def test_dates_are_never_balanced(files, names, left, flags, is_balanced):
    write_line(f"{names[0]}.tif", GROUND[:, :, :64], 0)
    write_line(f"{names[1]}.tif", 0.8 * GROUND[:, :, left : left + 64], left)
    line = f"predict {names[0]}.tif {names[1]}.tif --model model.npz -o map_{{name}}.tif --force"
    assert ("Balanced" in run(f"{line} {flags}").stderr) == is_balanced


def test_a_side_that_is_brighter_in_every_line_does_not_add_up():
    ground = np.tile(GROUND, (1, 1, 4))
    for number in range(12):
        pixels = ground[:, :, 48 * number : 48 * number + 64] * np.linspace(0.95, 1.05, 64)
        write_line(f"line{number:02}.tif", pixels, 48 * number)
    last = hsiscale.open_cube("line*.tif")[:, :, -48:]
    assert float(last.mean()) / read("line11.tif")[:, :, -48:].mean() == pytest.approx(1, abs=0.03)


def test_light_that_grows_from_line_to_line_is_undone():
    ground = np.tile(GROUND, (1, 1, 4))
    for number in range(12):
        write_line(
            f"line{number:02}.tif",
            ground[:, :, 48 * number :][..., :64] * 1.05**number,
            48 * number,
        )
    last = hsiscale.open_cube("line*.tif")[:, :, -48:]
    assert float(last.mean()) / ground[:, :, 544:592].mean() == pytest.approx(1, abs=0.01)


def test_labels_on_one_line_map_them_all_and_the_model_remembers_each_light(lines):
    said = run(f"classify {LINES} --labels labels.tif -o maps/ --save-model m.npz {QUICK}").stderr
    assert said.count("Balanced 2 scenes to the light of line0.tif") == 1
    assert min(accuracy(f"maps/line{n}.tif", n) for n in range(3)) > 0.95
    Path("line2.tif").rename("copy.tif")
    run("predict copy.tif --model m.npz -o alone.tif")
    assert np.array_equal(read("alone.tif"), read("maps/line2.tif"))
    for cube in (hsiscale.open_cube("copy.tif"), hsiscale.open_cube("copy.tif") + 0):
        assert (hsiscale.load_model("m.npz").predict(cube) == read("alone.tif")).mean() > 0.999
    run("predict copy.tif --model m.npz -o plain.tif --no-balance --force")
    assert accuracy("plain.tif", 2) < 0.8

    write_line("another_date.tif", GROUND[:, :, 96:], 96)
    assert "Balanced" not in run("predict another_date.tif --model m.npz -o other.tif").stderr


@pytest.mark.parametrize("trained_on", ["line0.tif", "crop.tif"])
def test_a_saved_model_sets_the_light_whatever_the_order(lines, trained_on):
    write_line("crop.tif", lit(0)[:, :, :50], 0)
    run(f"train {trained_on} --labels labels.tif -o m.npz {QUICK}")
    run("predict line2.tif line1.tif line0.tif --model m.npz -o maps/")
    assert min(accuracy(f"maps/line{n}.tif", n) for n in range(3)) > 0.95
    run("predict line2.tif line1.tif line0.tif --model m.npz -o mosaic.tif --chunk 20")
    assert (read("mosaic.tif") == FARM.truth).mean() > 0.95


def test_python_balances_a_list_of_cubes_and_a_mosaic_of_some_of_them(lines):
    cubes = [hsiscale.open_cube(f"line{n}.tif") for n in range(3)]
    labels = [FARM.train[:, :64], *np.zeros((2, 120, 64), "u1")]
    labels[1][5, 5], labels[2][5, 5] = FARM.truth[5, 53], FARM.truth[5, 101]
    model = hsiscale.Rank1FNN(width=1).fit(cubes, labels)
    assert (model.predict(cubes[2]) == FARM.truth[:, 96:]).mean() > 0.95
    mosaic = hsiscale.open_cube(["line1.tif", "line2.tif"])
    assert (model.predict(mosaic) == FARM.truth[:, 48:]).mean() > 0.95


def test_a_rotated_line_in_the_next_zone_with_a_border_of_fill(lines):
    x, y = rasterio.warp.transform(CRS, "EPSG:32632", *np.transpose([TRANSFORM @ (36, -14)]))
    place = Affine.translation(x[0], y[0]) @ Affine.rotation(8) @ Affine.scale(30, -30)
    turned = np.zeros((24, 160, 110), "i2")
    rasterio.warp.reproject(
        read("line1.tif"), turned, src_crs=CRS, dst_crs="EPSG:32632", dst_transform=place,
        src_transform=TRANSFORM @ Affine.translation(48, 0),
    )  # fmt: skip
    write_tif("line1.tif", turned, WAVELENGTHS, crs="EPSG:32632", transform=place)
    run(f"classify {LINES} --labels labels.tif -o maps/ {QUICK}")
    assert accuracy("maps/line2.tif", 2) > 0.95
    assert np.array_equal(read("maps/line1.tif") == 0, turned[0] == 0)


def test_gains_are_folded_into_the_model_and_no_pixel_is_converted(lines, monkeypatch):
    run(f"train {LINES} --labels labels.tif -o m.npz {QUICK}")
    types, predict = set(), hsiscale.prediction.tiling.predict_chunk

    def noting(predictor, pixels, *more):
        types.add(pixels.itemsize)
        return predict(predictor, pixels, *more)

    monkeypatch.setattr(hsiscale.prediction.tiling, "predict_chunk", noting)
    run(f"predict {LINES} --model m.npz -o maps/ --probabilities maps/ --dissimilarity maps/")
    assert types == {2}
    write_line("true.tif", GROUND[:, :, 96:], 96)
    run("predict true.tif --model m.npz -o t.tif --probabilities p.tif --dissimilarity d.tif")
    assert np.abs(read("p.tif") - read("maps/line2_probabilities.tif")).mean() < 0.01
    assert np.abs(read("d.tif") - read("maps/line2_dissimilarity.tif")).mean() < 0.05


def test_the_maps_are_the_same_on_threads_and_workers_and_after_a_stop(lines, monkeypatch):
    run(f"train line0.tif --labels labels.tif -o m.npz {QUICK}")
    line = f"predict {LINES} --model m.npz --chunk 40 --probabilities"
    run(f"{line} one.tif -o one_map.tif --threads 1")
    run(f"{line} two.tif -o two_map.tif --workers 2")
    interrupted(monkeypatch, f"{line} p.tif -o map.tif", Staging, "append", 3)
    assert "already done" in run(f"{line} p.tif -o map.tif --resume").stderr
    assert len({Path(name).read_bytes() for name in ("one.tif", "two.tif", "p.tif")}) == 1
    assert run_json(f"{line} p.tif -o map.tif --resume")["maps"]


def test_open_water_gives_no_gains():
    ground = GROUND.copy()
    ground[:, :, 48:64] = 100
    for number, glint in enumerate((0, 80)):
        pixels = ground[:, :, COLUMNS[number]] + glint * (ground[:, :, COLUMNS[number]] == 100)
        noise = np.random.default_rng(number).normal(0, 10, pixels.shape)
        write_line(f"line{number}.tif", pixels + noise, COLUMNS[number].start)
    assert "were not balanced" in run("info line0.tif line1.tif").stderr


def test_a_line_that_was_flown_again_links_its_neighbours_all_the_same(lines):
    write_line("line3.tif", 1.1 * GROUND[:, :, 50:114], 50)
    assert error_of(hsiscale.open_cube("line*.tif"), slice(116, None)) < 0.02


def test_a_later_mask_does_not_hide_a_line_from_its_model(lines):
    run(f"train {LINES} --labels labels.tif -o m.npz {QUICK}")
    write_vector("cloud.gpkg", [box(55, 80, 120, 150)], name=["cloud"])
    assert (
        "Balanced" in run("predict line2.tif --model m.npz -o map.tif --exclude cloud.gpkg").stderr
    )


@pytest.mark.parametrize("gains", [(1, 0.85, 1), (0.8, 1, 1.2)])
def test_the_line_in_a_strange_models_light_sets_it(gains):
    write_line("whole.tif", GROUND, 0), write_tif("labels.tif", FARM.train)
    run(f"train whole.tif --labels labels.tif -o m.npz {QUICK}")
    for number, (gain, columns) in enumerate(zip(gains, COLUMNS, strict=True)):
        write_line(f"line{number}.tif", gain * GROUND[:, :, columns], columns.start)
    said = run(f"predict {LINES} --model m.npz -o map.tif").stderr
    assert f"to the light of line{gains.index(1)}.tif" in said
    in_python = hsiscale.load_model("m.npz").predict(hsiscale.open_cube("line*.tif"))
    assert (in_python == read("map.tif")).mean() > 0.999


@pytest.mark.parametrize("hole", [np.s_[:, :, 56:], np.s_[3]])
def test_a_tile_with_a_border_of_fill_or_an_empty_band_leaves_no_hole(hole):
    write_tif("labels.tif", FARM.train[:, :46])
    first, second = GROUND[:, :, :64].copy(), GROUND[:, :, 48:112].copy()
    first[hole], second[hole] = (0, second[hole]) if hole != 3 else (first[hole], -9999)
    write_line("a.tif", first, 0, nodata=-9999), write_line("b.tif", second, 48, nodata=-9999)
    run(f"classify a.tif b.tif --labels labels.tif -o map.tif {QUICK}")
    assert read("map.tif").all()


def test_small_errors_that_add_up_along_many_lines_are_no_such_side():
    """Each overlap is a little flatter in the later line, while its mean is right."""
    ground = np.tile(GROUND, (1, 1, 4))
    for number in range(12):
        pixels = ground[:, :, 48 * number :][..., :64].copy()
        mean = pixels[:, :, :16].mean(axis=(1, 2), keepdims=True)
        pixels[:, :, :16] = mean + 0.97 * (pixels[:, :, :16] - mean)
        light = np.linspace(0.7, 1.3, 24)[:: (-1) ** number, None, None] if number else 1
        write_line(f"line{number:02}.tif", pixels * light, 48 * number)
    last = hsiscale.open_cube("line*.tif").values[:, :, -48:]
    assert last.mean((1, 2)) == pytest.approx(ground[:, :, 544:592].mean((1, 2)), rel=0.01)


def test_gains_that_differ_much_by_band_are_those_of_the_means_too():
    """Far along a chain of lines, the ratios of the means set the gains."""
    cells, gains = GROUND.reshape(24, -1).T[::50], np.linspace(0.55, 1.8, 24)
    assert fit_tie(cells, cells * gains).ratio == pytest.approx(gains, rel=1e-3)
