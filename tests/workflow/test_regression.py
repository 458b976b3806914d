"""`regress`, on a wood whose heights and nitrogen are known at every pixel."""

import re
from dataclasses import dataclass
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import scipy.ndimage
import shapely
from sklearn.metrics import r2_score

import hsiscale
from hsiscale.writers import staging
from tests import samples
from tests.samples import box, point, read, refused, run, run_json, write_tif, write_vector

pytestmark = pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")

QUICK = "--width 0 --whitening half"
REGRESS = f"regress wood.tif -o map.tif {QUICK}"
SHAPE = (60, 72)


def spectra_of(height, nitrogen, wavelengths=samples.WAVELENGTHS):
    """(bands, ...). The trace of nitrogen is faint beside that of height."""
    nm = np.reshape(wavelengths, (-1, *[1] * np.ndim(height)))
    return 3000 + nm + 40 * height * np.sin(nm / 90) + 60 * nitrogen * np.cos(nm / 40)


@dataclass
class Wood:
    height: np.ndarray
    nitrogen: np.ndarray
    pixels: np.ndarray
    rows: np.ndarray
    cols: np.ndarray

    def write_points(self, path="stems.gpkg", **planes):
        fields = {name: plane[self.rows, self.cols] for name, plane in planes.items()}
        return write_vector(path, list(map(point, self.rows, self.cols)), **fields)


@pytest.fixture
def wood():
    rng = np.random.default_rng(0)
    smooth = scipy.ndimage.gaussian_filter(rng.normal(size=(2, *SHAPE)), (0, 1, 1))
    height, nitrogen = 15 + 5 * smooth[0] / smooth[0].std(), 2 + smooth[1] / smooth[1].std() / 2
    pixels = spectra_of(height, nitrogen) + rng.normal(0, 10, (24, *SHAPE))
    made = Wood(height, nitrogen, pixels.astype("i2"), *np.divmod(rng.permutation(4320)[:150], 72))
    write_tif("wood.tif", made.pixels, samples.WAVELENGTHS)
    made.write_points(height=height)
    return made


def r2(truth, mapped):
    return r2_score(truth.ravel(), mapped.ravel())


def rmse(truth, mapped):
    return np.sqrt(np.mean((mapped - truth) ** 2))


def test_one_command_gives_the_quantity_its_true_error_and_a_calibrated_uncertainty(wood):
    noise = np.random.default_rng(1).normal(0, 1, SHAPE)
    wood.write_points(height=wood.height + noise)
    result = run_json("regress wood.tif --labels stems.gpkg -o map.tif --uncertainty sd.tif")
    with rasterio.open("map.tif") as file:
        assert (file.descriptions, file.dtypes) == (("height",), ("float32",))
        assert (file.crs, file.transform) == (samples.CRS, samples.TRANSFORM)
    errors = read("map.tif") - (wood.height + noise)
    assert r2(wood.height, read("map.tif")) > 0.98
    assert result["accuracy"]["rmse"] == pytest.approx(errors.std(), rel=0.2)
    assert result["accuracy"]["quantities"][0]["r2"] == result["accuracy"]["r2"] > 0.9
    assert 0.9 < np.mean(abs(errors) < 1.96 * read("sd.tif")) < 0.98
    assert result["maps"][0]["classified_pixels"] == 4320
    assert "no better" not in result["accuracy"]["method"]


def test_each_field_gives_a_band_and_a_blank_loses_only_that_value(wood):
    height, nitrogen = wood.height.copy(), wood.nitrogen.copy()
    height[:20], nitrogen[40:], nitrogen[:5] = np.nan, np.nan, -9999
    wood.write_points(height=height, nitrogen=nitrogen)
    result = run_json(f"{REGRESS} --labels stems.gpkg --field nitrogen --field HEIGHT")
    assert rasterio.open("map.tif").descriptions == ("nitrogen", "HEIGHT")
    assert min(map(r2, (wood.nitrogen, wood.height), read("map.tif"))) > 0.95
    counts = [((wood.rows >= 5) & (wood.rows < 40)).sum(), (wood.rows >= 20).sum()]
    assert [entry["count"] for entry in result["accuracy"]["quantities"]] == counts


@pytest.mark.parametrize("convert", [lambda v: -v, lambda v: v * 1e30, lambda v: v * 1e-12])
def test_values_may_be_negative_huge_or_tiny(wood, convert):
    wood.write_points(height=convert(wood.height))
    result = run_json(f"{REGRESS} --labels stems.gpkg --uncertainty sd.tif")
    assert r2(convert(wood.height), read("map.tif").astype(float)) > 0.98
    assert result["accuracy"]["r2"] > 0.98 and np.isfinite(read("sd.tif")).all()


def test_what_was_never_negative_is_not_mapped_so(wood):
    truth = np.maximum(wood.height - 17, 0) ** 2
    wood.write_points(biomass=truth)
    run(f"{REGRESS} --labels stems.gpkg")
    assert read("map.tif").min() >= 0 and r2(truth, read("map.tif")) > 0.9
    wood.write_points("tall.gpkg", excess=np.where(truth > 0, wood.height - 17, np.nan))
    run(f"{REGRESS} --labels tall.gpkg --overwrite")  # Their trend goes on below 0.
    assert read("map.tif").min() == 0


def test_points_that_share_a_pixel_are_averaged(wood):
    run(f"{REGRESS} --labels stems.gpkg")
    values = wood.height[wood.rows, wood.cols]
    places = list(map(point, wood.rows, wood.cols))
    write_vector("twice.gpkg", places * 2, height=[*values - 4, *values + 4])
    run(f"regress wood.tif -o twice.tif {QUICK} --labels twice.gpkg")
    np.testing.assert_allclose(read("twice.tif"), read("map.tif"), atol=0.3)


def test_a_plots_value_is_the_mean_of_its_pixels(wood):
    """Giving each pixel its plot's value would flatten the map, to a slope of about a third."""
    corners = [(top, left) for top in range(0, 60, 6) for left in range(0, 72, 6)]
    means = [wood.height[top : top + 6, left : left + 6].mean() for top, left in corners]
    plots = [box(top, top + 6, left, left + 6) for top, left in corners]
    write_vector("plots.gpkg", plots[::2], height=means[::2])
    write_vector("others.gpkg", plots[1::2], height=means[1::2])
    result = run_json(f"{REGRESS} --labels plots.gpkg")
    assert result["accuracy"]["quantities"][0]["count"] == 60
    slope = np.polyfit(wood.height.ravel(), read("map.tif").ravel(), 1)[0]
    assert 0.75 < slope < 1.1
    mapped = read("map.tif").reshape(10, 6, 12, 6).mean(axis=(1, 3)).ravel()
    found = run_json("assess map.tif --labels others.gpkg")
    assert found["rmse"] == pytest.approx(rmse(means[1::2], mapped[1::2]), rel=1e-3)


@pytest.mark.parametrize("cell", [1 / 3, 1, 3])
def test_a_raster_on_any_grid_labels_the_pixels(wood, cell):
    if cell < 1:  # Its values vary within each pixel, and some are an undeclared code.
        values = np.kron(wood.height, np.ones((3, 3))) + np.tile([[-4], [0], [4]], (60, 216))
    else:
        values = wood.height.reshape(60 // cell, cell, -1, cell).mean(axis=(1, 3))
    values[: len(values) // 2] = -9999
    transform = samples.TRANSFORM @ rasterio.Affine.scale(cell)
    write_tif("lidar.tif", values.astype("f4"), transform=transform)
    run(f"{REGRESS} --labels lidar.tif --field height")
    assert rasterio.open("map.tif").descriptions == ("height",)
    assert r2(wood.height[:30], read("map.tif")[:30]) > 0.97


def test_rasters_of_two_quantities_are_never_averaged(wood):
    write_tif("height.tif", wood.height)
    write_tif("nitrogen.tif", wood.nitrogen)
    line = f"{REGRESS} --labels height.tif --labels nitrogen.tif"
    assert "different quantities" in refused(line)
    run(f"{line} --field height --field nitrogen")
    assert min(map(r2, (wood.height, wood.nitrogen), read("map.tif"))) > 0.95


def write_simulated(path, wavelengths, title="Wave_{:g}"):
    rng = np.random.default_rng(0)
    traits = pd.DataFrame({"height": rng.uniform(0, 30, 300), "N": rng.uniform(0, 4, 300)})
    spectra = spectra_of(traits["height"].values, traits["N"].values, wavelengths).T
    table = traits.join(pd.DataFrame(spectra, columns=map(title.format, wavelengths)))
    table.to_csv(path, index=False)


def test_simulated_spectra_with_no_noise_serve_a_noisy_scene(wood):
    write_simulated("table.csv", samples.WAVELENGTHS)
    result = run_json(
        "regress wood.tif --library table.csv --field N -o map.tif --save-model m.npz"
    )
    assert r2(wood.nitrogen, read("map.tif")) > 0.97
    assert result["accuracy"]["rmse"] == pytest.approx(
        rmse(wood.nitrogen, read("map.tif")), rel=0.5
    )
    run("predict wood.tif --model m.npz -o again.tif")
    assert np.array_equal(read("again.tif"), read("map.tif"))
    cube, library = hsiscale.open_cube("wood.tif"), hsiscale.open_library("table.csv")
    model = hsiscale.Rank1Regressor().fit(cube, library, field="N")
    np.testing.assert_allclose(model.predict(cube), read("map.tif"), atol=0.05)


def test_a_library_and_points_train_together_and_the_points_test(wood):
    write_simulated("table.csv", np.arange(380.0, 1100, 10))
    result = run_json(f"{REGRESS} --library table.csv --labels stems.gpkg --field height --field N")
    assert min(map(r2, (wood.height, wood.nitrogen), read("map.tif"))) > 0.95
    assert result["accuracy"]["quantities"][0]["count"] == 150


def test_held_out_days_show_what_shuffled_rows_would_hide(data):
    table = pd.read_csv(data / "measured/spectra/soilmoisture_dataset.csv")
    spectra = table.iloc[:, 4:]
    write_tif("soil.tif", spectra.values.T[:, None].astype("f4"), spectra.columns.astype(float))
    table.assign(day=table["datetime"].str[:10]).sample(frac=1, random_state=0).to_csv("days.csv")
    line = "regress soil.tif --library days.csv --field soil_moisture -o map.tif --overwrite"
    shuffled, by_day = (run_json(line + more)["accuracy"] for more in ("", " --group day"))
    assert by_day["rmse"] > 2 * shuffled["rmse"] and "by group" in by_day["method"]


def test_labels_all_over_a_map_of_small_patches_show_its_error(wood):
    rng = np.random.default_rng(1)
    patch = np.kron(np.arange(20).reshape(4, 5), np.ones((24, 24), int))
    truth = rng.normal(size=20)[patch]
    pixels = rng.normal(3000, 200, (24, 20))[:, patch] + rng.normal(0, 20, (24, *patch.shape))
    write_tif("fields.tif", pixels.astype("i2"), samples.WAVELENGTHS)
    rows, cols = np.divmod(rng.permutation(patch.size)[:300], 120)
    measured = truth[rows, cols] + rng.normal(0, 0.3, 300)
    write_vector("cores.gpkg", list(map(point, rows, cols)), carbon=measured)
    printed = run_json(f"regress fields.tif --labels cores.gpkg -o map.tif {QUICK}")["accuracy"]
    true_error = np.hypot(0.3, np.sqrt(np.mean((read("map.tif") - truth) ** 2)))
    assert printed["rmse"] == pytest.approx(true_error, rel=0.3)


def test_it_says_when_the_map_is_no_better_than_the_mean(wood):
    wood.write_points(luck=np.random.default_rng(1).normal(size=SHAPE))
    assert "no better than the mean" in run(f"{REGRESS} --labels stems.gpkg").stdout
    with pytest.warns(hsiscale.HsiscaleWarning, match="no better than the mean"):
        hsiscale.Rank1Regressor(width=0).fit(hsiscale.open_cube("wood.tif"), "stems.gpkg")


def test_uncertainty_grows_on_ground_that_no_label_is_like(wood):
    wood.rows = wood.rows % 20
    wood.write_points(height=wood.height)
    wood.pixels[:, 25:] = wood.pixels[::-1, 25:]
    write_tif("wood.tif", wood.pixels, samples.WAVELENGTHS)
    run(f"{REGRESS} --labels stems.gpkg --uncertainty sd.tif --save-model model.npz")
    assert read("sd.tif")[30:].min() > 10 * np.median(read("sd.tif")[:20])
    run("predict wood.tif --model model.npz -o whole.tif --dissimilarity unlike.tif")
    run("predict wood.tif --model model.npz -o known.tif --unknown")
    assert np.array_equal(np.isnan(read("known.tif")), read("unlike.tif") > 1)
    assert (
        np.isnan(read("known.tif")[30:]).all() and np.isfinite(read("known.tif")[:20]).mean() > 0.8
    )


def test_the_result_is_the_same_for_any_chunks_threads_and_workers(wood):
    wood.write_points(height=wood.height, nitrogen=wood.nitrogen)
    line = "regress wood.tif --labels stems.gpkg --field height --field nitrogen --whitening half"
    for name, more in {"a": "--threads 1", "b": "--chunk 17", "c": "--workers 2"}.items():
        run(f"{line} -o {name}.tif --uncertainty {name}_sd.tif {more}")
        for ending in (".tif", "_sd.tif"):
            assert np.array_equal(read(name + ending), read("a" + ending))


def test_a_stopped_job_resumes_to_the_same_map(wood, monkeypatch):
    line = f"{REGRESS} --labels stems.gpkg --chunk 16 --threads 1"
    samples.interrupted(monkeypatch, line, staging.Staging, "_note", after=5)
    resumed, again = (run_json(f"{line} --resume") for _ in range(2))
    whole = run_json(line.replace("map.tif", "whole.tif"))
    assert np.array_equal(read("map.tif"), read("whole.tif"))
    assert resumed["accuracy"] == again["accuracy"] == whole["accuracy"]
    assert again["maps"][0]["classified_pixels"] == 4320


@pytest.mark.parametrize("name", ["map.tif", "map.zarr"])
def test_the_other_commands_take_the_map(wood, name):
    wood.write_points(height=-wood.height / 100)
    run(f"regress wood.tif --labels stems.gpkg -o {name} {QUICK} --report report.html")
    assert "Mapped against measured" in Path("report.html").read_text("utf-8")
    mapped = hsiscale.open_cube(name).values[0]
    assert "trained the map" in refused(f"assess {name} --labels stems.gpkg")

    write_vector("stand.gpkg", [box(10, 20, 30, 50)], name=["stand"])
    run(f"zonal {name} --zones stand.gpkg -o stands.csv")
    assert pd.read_csv("stands.csv")["height_mean"][0] == pytest.approx(mapped[10:20, 30:50].mean())
    run(f"finish {name} --extent stand.gpkg -o stand.tif")
    assert np.array_equal(read("stand.tif"), mapped[10:20, 30:50])
    low, high = map(float, re.findall(r'Value="(\S+)"', Path("stand.qml").read_text()))
    assert 0.85 < np.mean((low < mapped) & (mapped < high)) < 1
    assert "no patches" in refused(f"finish {name} -o patches.gpkg")

    run(f"sample {name} --count 40 -o check.gpkg")
    points = geopandas.read_file("check.gpkg")
    rows, cols = rasterio.transform.rowcol(samples.TRANSFORM, points.geometry.x, points.geometry.y)
    ranks = np.searchsorted(np.sort(mapped, axis=None), np.sort(points["map_value"])) / mapped.size
    np.testing.assert_allclose(ranks, np.linspace(0, 1, 40), atol=0.08)
    points.assign(reference=-wood.height[rows, cols] / 100).to_file("filled.gpkg")
    found = run_json(f"assess {name} --labels filled.gpkg")
    assert found["quantities"][0]["name"] == "height" and found["r2"] > 0.97


def test_another_tools_maps_are_assessed_as_scikit_learn_would(wood):
    mapped = (wood.height + np.random.default_rng(0).normal(1, 2, SHAPE)).astype("f4")
    write_tif("north.tif", mapped[:30])
    write_tif(
        "south.tif", mapped[30:], transform=samples.TRANSFORM @ rasterio.Affine.translation(0, 30)
    )
    found = run_json("assess north.tif south.tif --labels stems.gpkg --report report.html")
    true, at_points = wood.height[wood.rows, wood.cols], mapped[wood.rows, wood.cols]
    errors = at_points - true
    wanted = [r2_score(true, at_points), rmse(true, at_points), abs(errors).mean(), errors.mean()]
    keys = ("r2", "rmse", "mean_absolute_error", "bias")
    assert [found[key] for key in keys] == pytest.approx(wanted, rel=1e-5)


def test_a_sample_of_fractions_can_be_filled_in_and_assessed(town, town_files):
    run("unmix town.tif --library library.csv --field class -o fractions.tif")
    said = run("sample fractions.tif --count 30 -o check.gpkg").stdout
    points = geopandas.read_file("check.gpkg")
    rows, cols = rasterio.transform.rowcol(samples.TRANSFORM, points.geometry.x, points.geometry.y)
    shares = dict(zip(town.NAMES, town.fractions[:, rows, cols], strict=True))
    points.assign(**shares).to_file("check.gpkg", layer="points")
    found = run_json(said.splitlines()[-1].removeprefix("  hsiscale "))
    errors = (read("fractions.tif") - town.fractions)[:, rows, cols]
    assert found["mean_absolute_error"] == pytest.approx(abs(errors).mean(), rel=1e-3)


def test_python_gives_what_the_command_does(wood):
    wood.write_points(height=wood.height, nitrogen=wood.nitrogen)
    result = run_json(f"{REGRESS} --labels stems.gpkg --field height --field nitrogen")
    cube, frame = samples.as_cube(wood.pixels).chunk(x=40), geopandas.read_file("stems.gpkg")
    model = hsiscale.Rank1Regressor(width=0, whitening="half")
    mapped = model.fit(cube, frame, field=["height", "nitrogen"]).predict(cube)
    assert mapped.dims == model.uncertainty(cube).dims == ("quantity", "y", "x")
    np.testing.assert_allclose(mapped, read("map.tif"), rtol=1e-4)
    assert model.estimate().rmse == pytest.approx(result["accuracy"]["rmse"])
    hsiscale.write_map(2 * mapped.sel(quantity="nitrogen"), "doubled.tif")
    assert rasterio.open("doubled.tif").descriptions == ("nitrogen",)
    assert hsiscale.plot_map("doubled.tif").images[0].colorbar.ax.get_ylabel() == "nitrogen"
    assert model.score(cube, np.stack([wood.height, wood.nitrogen])) > 0.97


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["12 m", *map(str, range(9))], "'12 m' in height, which is no number"),
        (["1,250", *map(str, range(900, 909))], "marks between the thousands"),
        ([str(10**9 + n) for n in range(10)], "seven digits"),
        (["3"] * 10, "not all the same"),
        (["1", "2", "3", *[""] * 7], "3 values of height"),
    ],
)
def test_values_that_cannot_train_are_refused_with_the_cause(wood, cells, cause):
    write_vector("odd.gpkg", [point(n, n) for n in range(10)], height=cells)
    assert cause in refused(f"{REGRESS} --labels odd.gpkg --field height")


def test_decimal_commas_give_the_same_map(wood):
    places = shapely.get_coordinates(list(map(point, wood.rows, wood.cols)))
    table = pd.DataFrame(places, columns=["x", "y"]).assign(
        height=wood.height[wood.rows, wood.cols]
    )
    table.to_csv("stems.csv", sep=";", decimal=",", index=False)
    run(f"{REGRESS} --labels stems.gpkg")
    run(f"regress wood.tif -o again.tif {QUICK} --labels stems.csv")
    assert np.array_equal(read("again.tif"), read("map.tif"))


def test_commas_between_thousands_are_refused_beside_decimal_points(wood):
    cells = {"mass": [f"{n},101" for n in range(1, 11)], "height": ["44.8"] * 10}
    write_vector("odd.gpkg", [point(n, n) for n in range(10)], **cells)
    assert "between the thousands" in refused(f"{REGRESS} --labels odd.gpkg --field mass")


def test_every_pixel_of_a_plot_has_trained_the_map_and_is_like_its_labels(wood):
    corners = [(top, left) for top in range(0, 30, 6) for left in range(0, 72, 6)]
    means = [wood.height[top : top + 6, left : left + 6].mean() for top, left in corners]
    write_vector("plots.gpkg", [box(y, y + 6, x, x + 6) for y, x in corners], height=means)
    write_tif("height.tif", wood.height.astype("f4"))
    run(f"{REGRESS} --labels plots.gpkg --dissimilarity unlike.tif --uncertainty sd.tif")
    assert run_json("assess map.tif --labels height.tif")["quantities"][0]["count"] == 30 * 72
    assert (read("unlike.tif") > 1).mean() < 0.2
    assert "--uncertainty" in refused("assess sd.tif --labels height.tif")


def test_a_title_such_as_wave_500_never_heads_a_column_of_wavelengths(wood):
    heights = np.linspace(5, 25, 60)
    titles = [f"Wave_{centre:g}" for centre in samples.WAVELENGTHS]
    table = pd.DataFrame(spectra_of(heights, 2 + 0 * heights).T, columns=titles)
    table.assign(height=heights).to_csv("rising.csv", index=False)
    assert run_json("info rising.csv")["spectra"] == 60
