import shlex
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import scipy.ndimage
import scipy.stats
import shapely
import xarray as xr
from affine import Affine
from tensorly.datasets import load_indian_pines

import hsiscale
from hsiscale.assessment.metrics import wilson_interval
from tests import samples
from tests.samples import (
    FIXED,
    QUICK,
    as_cube,
    box,
    point,
    read,
    run,
    run_json,
    write_tif,
    write_vector,
)

NAMES = np.array(["", "crop", "forest", "town", "water"], object)
CLASSIFY = f"classify scene.tif --labels plots.gpkg -o map.tif --overwrite {QUICK}"


def plots(farm, wrong=None, names=NAMES):
    """A square of 4 × 4 pixels inside each field. `wrong` gives some another class, by number."""
    corners = [
        (row, col)
        for row in range(4, len(farm.truth), 12)
        for col in range(4, farm.truth.shape[1], 12)
    ]
    codes = [(wrong or {}).get(number, farm.truth[corner]) for number, corner in enumerate(corners)]
    write_tif("scene.tif", farm.pixels)
    write_vector(
        "plots.gpkg", [box(r, r + 4, c, c + 4) for r, c in corners], kind=names[codes].tolist()
    )


def test_with_several_scenes_the_advice_is_to_join_the_maps_and_sample_that(farm):
    plots(farm)
    write_tif("south.tif", farm.pixels, transform=samples.TRANSFORM @ Affine.translation(0, 500))
    line = "classify scene.tif south.tif --labels plots.gpkg -o map_{name}.tif"
    assert "finish map_scene.tif ... -o all.tif" in run_json(f"{line} {QUICK}")["accuracy_remark"]


def test_on_smooth_noise_the_estimate_is_near_chance_and_a_random_split_is_not():
    rng = np.random.default_rng(0)
    cube = as_cube(scipy.ndimage.gaussian_filter(rng.normal(size=(12, 200, 200)), (0, 4, 4)))
    labels = np.zeros((200, 200), "u1")
    for y, x in np.ndindex(9, 9):
        labels[22 * y : 22 * y + 6, 22 * x : 22 * x + 6] = rng.integers(1, 5)
    model = hsiscale.Rank1FNN(whitening="mnf")
    honest = model.fit(cube, labels).estimate()
    train, test = hsiscale.split_random(labels, 200)
    assert honest.interval[0] < 0.25 < honest.interval[1] and honest.overall_accuracy < 0.4
    assert hsiscale.assess(model.fit(cube, train).predict(cube), test).overall_accuracy > 0.9


def test_the_estimate_for_indian_pines_is_near_the_maps_true_accuracy():
    data = load_indian_pines()
    cube = xr.DataArray(
        np.where(data.ticks[0][..., None] > 0, data.tensor, np.nan), dims=("y", "x", "band")
    )
    train, test = hsiscale.split_random(data.ticks[0], 50)
    estimate = hsiscale.Rank1FNN().fit(cube, train).estimate()
    true = hsiscale.assess(hsiscale.Rank1FNN().fit(cube, train).predict(cube), test)
    assert abs(estimate.overall_accuracy - true.overall_accuracy) < 0.04
    assert estimate.confusion.sum() == (train > 0).sum()
    assert estimate.held_out_accuracy == pytest.approx(
        np.trace(estimate.confusion) / estimate.confusion.sum()
    )


def test_mixed_pixels_that_no_label_shows_lower_the_estimate_unless_they_are_masked_out():
    farm = samples.farm(60, 144, noise=100)
    halfway = np.mean([farm.pixels[:, farm.truth == code].mean(1) for code in (2, 4)], axis=0)
    noise = np.random.default_rng(0).normal(0, 100, (24, 60, 72))
    farm.pixels[..., 72:] = halfway[:, None, None] + noise
    write_tif("scene.tif", farm.pixels)
    write_tif("labels.tif", farm.train * (np.arange(144) < 66))
    write_vector("left.gpkg", [box(0, 60, 0, 72)], n=[1])
    line = f"classify scene.tif --labels labels.tif -o map.tif --overwrite --smoothing 0 {QUICK}"
    whole, masked = (run_json(line, *more)["accuracy"] for more in ([], ["--mask", "left.gpkg"]))
    assert whole["overall_accuracy"] < whole["held_out_accuracy"] - 0.05
    assert masked["overall_accuracy"] > 0.95


@pytest.mark.parametrize("options", ["", "--preset paper --iterations 2"])
def test_three_points_in_each_of_two_classes_give_a_figure_and_fewer_do_not(files, options):
    points = [point(5, 5), point(5, 17), point(2, 3), point(2, 20), point(8, 2), point(9, 15)]
    line = f"classify scene.tif --labels a.gpkg -o map.tif --overwrite {options or QUICK}"
    write_vector("a.gpkg", points, code=[1, 2] * 3)
    accuracy = run_json(line)["accuracy"]
    assert [entry["reference_pixels"] for entry in accuracy["classes"]] == [3, 3]
    assert accuracy["interval"][1] - accuracy["interval"][0] > 0.25
    write_vector("a.gpkg", points[:3], code=[1, 2, 1])
    result = run(line)
    assert "Too few labels" in result.stdout and "%" not in result.stdout and read("map.tif").all()


def test_the_estimate_is_the_same_for_any_chunks_threads_and_workers(farm):
    plots(farm, wrong={7: 1})
    results = [
        run_json(CLASSIFY, *more.split()) for more in ("--threads 1", "--chunk 17", "--workers 2")
    ]
    assert all(
        (r["accuracy"], r["suspects"]) == (results[0]["accuracy"], results[0]["suspects"])
        for r in results
    )


def test_wilsons_interval_equals_scipys():
    wanted = scipy.stats.binomtest(17, 20).proportion_ci(method="wilson")
    np.testing.assert_allclose(wilson_interval(17 / 20, 20), wanted, atol=1e-4)


def test_two_wrong_polygons_of_forty_lead_the_suspects():
    farm = samples.farm(60, 96)
    true = {number: farm.truth[4 + 12 * (number // 8), 4 + 12 * (number % 8)] for number in (9, 30)}
    plots(farm, wrong={number: code % 4 + 1 for number, code in true.items()})
    line = "classify scene.tif --labels plots.gpkg -o map.tif --report r.html --overwrite"
    found = {
        (s["file"], s["fid"], s["class"], s["looks_like"]) for s in run_json(line)["suspects"][:2]
    }
    assert found == {
        ("plots.gpkg", n + 1, NAMES[code % 4 + 1], NAMES[code]) for n, code in true.items()
    }
    assert "Labels that look wrong" in Path("r.html").read_text()
    assert "plots.gpkg, feature 10: labelled" in run(line).stdout


def test_one_class_under_two_names_is_a_confused_pair():
    farm = samples.farm(96, 96)
    crops = np.flatnonzero(farm.truth[4::12, 4::12] == 1)
    plots(farm, wrong=dict.fromkeys(crops[::2].tolist(), 0), names=np.array(["field", *NAMES[1:]]))
    assert [pair["classes"] for pair in run_json(CLASSIFY)["confused_pairs"]] == [["crop", "field"]]


def filled_in(path, truth, spell):
    """Give each point its true class, as an analyst would."""
    meta, _, shapes, columns = pyogrio.raw.read(path)
    cols, rows = (
        np.floor(v).astype(int)
        for v in ~samples.TRANSFORM @ shapely.get_coordinates(shapely.from_wkb(shapes)).T
    )
    fields = dict(zip(meta["fields"], (column.tolist() for column in columns), strict=True))
    Path(path).unlink()
    write_vector(
        path,
        shapely.from_wkb(shapes),
        **fields | {"reference": [spell(n, code) for n, code in enumerate(truth[rows, cols])]},
    )


def test_the_printed_commands_measure_the_map(farm):
    plots(farm)
    printed = run(CLASSIFY).stdout
    assert "the map may be worse" in printed
    sample, assess = (
        shlex.split(line)[1:] for line in printed.splitlines() if line.startswith("  hsiscale")
    )
    run("", *sample)
    filled_in("check.gpkg", farm.truth, lambda _, code: NAMES[code])
    found = run_json("", *assess)
    assert found["warnings"] == []
    assert found["overall_accuracy"] == pytest.approx(
        (read("map.tif") == farm.truth).mean(), abs=0.05
    )
    assert "--design" not in assess


@pytest.mark.parametrize("names", [NAMES, np.arange(5)], ids=["text", "codes"])
def test_suggested_points_join_the_first_labels_by_name_or_by_code(farm, names):
    plots(farm, names=names)
    before = run_json(CLASSIFY, "--field", "kind", "--confidence", "c.tif")["model"]
    assert (
        "--labels more.gpkg"
        in run("sample map.tif --confidence c.tif --count 8 -o more.gpkg").stdout
    )
    filled_in(
        "more.gpkg",
        farm.truth,
        lambda n, code: "cloud" if n == 0 else str(code) if n % 2 else str(names[code]).upper(),
    )
    after = run_json(CLASSIFY, "--field", "kind", "--labels", "more.gpkg")["model"]
    assert {entry["name"] for entry in after["classes"]} == {"cloud", *map(str, names[1:])}
    assert sum(after["labels"]["pixels"]) == sum(before["labels"]["pixels"]) + 8


def test_the_report_carries_the_warnings_and_the_hectares():
    farm = samples.farm()
    farm.pixels[3] = 7
    plots(farm)
    pixels = run_json(CLASSIFY, "--report", "r.html")["maps"][0]["classes"][0]["pixels"]
    page = Path("r.html").read_text()
    assert "left out the bands that are constant: 4" in page
    assert f"{0.09 * pixels:.3g}&nbsp;ha" in page and "linear-gradient" in page


def test_a_band_whose_nodata_costs_a_class_is_named_with_advice_that_works(farm):
    pixels = farm.pixels.astype("f4")
    pixels[5, farm.truth == 4] = np.nan
    with pytest.warns(hsiscale.HsiscaleWarning) as caught:
        hsiscale.Rank1FNN(**FIXED).fit(as_cube(pixels), farm.train)
    advice = [str(w.message) for w in caught if "band 6" in str(w.message)]
    assert len(advice) == 2 and all(
        message.endswith(("1-5,7-24.", "1-5,7-24'.")) for message in advice
    )
    assert (
        len(hsiscale.Rank1FNN(**FIXED, bands="1-5,7-24").fit(as_cube(pixels), farm.train).classes_)
        == 4
    )


@pytest.mark.parametrize(
    "options",
    [
        "--iterations 1",
        "--hidden 1",
        "--iterations 1 --rank 2",
        "--solver alternating --iterations 1",
    ],
)
def test_the_held_out_score_is_that_of_the_model_that_ships(options):
    farm = samples.farm(96, 96, classes=8, noise=200)
    write_tif("scene.tif", farm.pixels)
    write_tif("labels.tif", farm.train)
    line = (
        "classify scene.tif --labels labels.tif -o map.tif --width 0 --whitening none --decay 0.002"
    )
    said = run_json(f"{line} --smoothing 0 {options}")["accuracy"]["held_out_accuracy"]
    assert said == pytest.approx((read("map.tif") == farm.truth).mean(), abs=0.08)


def test_purer_labels_do_not_flatter_the_estimate(data):
    folder = data / "enmap_berlin"
    scene, polygons = next(folder.glob("*.bsq")), next(folder.glob("*.shp"))
    line = ["--labels", polygons, "--field", "Level_2"]
    said = run_json("classify -o map.tif --min-cover 0.75", scene, *line)["accuracy"]
    true = run_json("assess map.tif", *line)["overall_accuracy"]
    assert said["held_out_accuracy"] > true + 0.25
    assert said["overall_accuracy"] == pytest.approx(true, abs=0.12)


def test_the_method_counts_the_polygons_that_were_drawn(farm):
    write_tif("scene.tif", farm.pixels)
    long = [box(top + 2, top + 4, 0, 72) for top in range(0, 60, 12)]
    shapes = [*long, box(30, 32, 0, 40), box(200, 202, 0, 2)]
    write_vector("plots.gpkg", shapes, kind=[1, 2, 1, 2, 1, 2, 1])
    assert "in 6 of the 7 polygons or points" in run_json(CLASSIFY)["accuracy"]["method"]
