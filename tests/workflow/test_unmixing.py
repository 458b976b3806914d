"""Cover fractions from each kind of label, against the shares that the scene was made from."""

import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import scipy.ndimage
import xarray as xr

import hsiscale
from hsiscale.prediction import tiling
from hsiscale.training.learners import committee
from tests import samples
from tests.samples import Town, box, point, read, refused, run, run_json, write_tif, write_vector

pytestmark = pytest.mark.usefixtures("town_files")
FROM_LIBRARY = "unmix town.tif --library library.csv --field class --decay 0.0003"
FINE_GRID = samples.TRANSFORM @ rasterio.Affine.scale(1 / Town.PARTS)


def error_of(path, town):
    return np.abs(read(path) - town.fractions).mean()


def write_fractions(path, fractions, names=Town.NAMES, **profile):
    write_tif(path, fractions, **profile)
    with rasterio.open(path, "r+") as file:
        file.descriptions = names


def write_measured(path, town, count=80, **factors):
    rows, cols = np.random.default_rng(0).integers(0, 60, (2, count))
    fields = {
        name: factor * town.fractions[Town.NAMES.index(name), rows, cols]
        for name, factor in factors.items()
    }
    write_vector(path, [point(*place) for place in zip(rows, cols, strict=True)], **fields)


def test_a_library_gives_named_bands_that_sum_to_one_and_claims_no_error(town):
    result = run_json(f"{FROM_LIBRARY} -o f.tif")
    with rasterio.open("f.tif") as file:
        assert file.descriptions == Town.NAMES
        assert file.transform == samples.TRANSFORM
    np.testing.assert_allclose(read("f.tif").sum(axis=0), 1, atol=1e-5)
    assert error_of("f.tif", town) < 0.04
    assert result["accuracy"] is None
    assert "unknown" in result["accuracy_remark"]
    [summary] = result["maps"]
    assert summary["classified_pixels"] == 60 * 72
    sums = read("f.tif").sum(axis=(1, 2), dtype=float)
    assert [entry["pixels"] for entry in summary["classes"]] == np.rint(sums).tolist()


def test_pure_points_are_mixed_and_claim_no_error(town):
    pure = town.fractions.max(axis=0) == 1
    chosen = pure & (np.random.default_rng(0).random(pure.shape) < 0.1)
    write_tif("pure.tif", (chosen * (town.fractions.argmax(axis=0) + 1)).astype("u1"))
    assert run_json("unmix town.tif --labels pure.tif -o f.tif")["accuracy"] is None
    assert error_of("f.tif", town) < 0.05


@pytest.mark.parametrize("labels", ["survey.gpkg", "fine.tif", "shares.tif", "percent.tif"])
def test_real_mixtures_give_a_held_out_error_that_is_near_the_maps(town, labels):
    top = np.arange(60)[:, None] < 24
    write_tif("fine.tif", town.fine[: 24 * Town.PARTS], transform=FINE_GRID)
    write_fractions("shares.tif", np.where(top, town.fractions, np.nan))
    percent = np.where(top, np.rint(100 * town.fractions), 255).astype("u1")
    write_fractions("percent.tif", percent, nodata=255)
    result = run_json(f"unmix town.tif --labels {labels} -o f.tif --decay 0.0003 --width 0")
    assert error_of("f.tif", town) < 0.025
    assert result["accuracy"]["mean_absolute_error"] == pytest.approx(
        error_of("f.tif", town), abs=0.01
    )
    labelled = town.fractions[:, :24].sum(axis=(1, 2))
    np.testing.assert_allclose(result["model"]["labels"]["pixels"], labelled, atol=3)


@pytest.mark.parametrize("factor", [1, 100])
def test_measured_fields_name_their_bands_and_leave_the_rest_to_other(town, factor):
    write_measured("plots.gpkg", town, water=factor, crop=factor)
    run("unmix town.tif --labels plots.gpkg --fraction-field water --fraction-field crop -o f.tif")
    with rasterio.open("f.tif") as file:
        assert file.descriptions == ("water", "crop", "other")
    crop, forest, built, water = town.fractions
    assert np.abs(read("f.tif") - [water, crop, forest + built]).mean() < 0.04


def test_a_class_that_never_fills_most_of_a_pixel_is_still_mapped(town):
    small = np.stack([town.fractions[0] / 4, 1 - town.fractions[0] / 4])
    write_fractions("shares.tif", small[:, :10], names=("hedge", "rest"))
    run("unmix town.tif --labels shares.tif -o f.tif --decay 0.0003")
    assert np.abs(read("f.tif") - small).mean() < 0.02


def test_labels_of_several_kinds_and_a_library_join_by_their_names(town):
    town.write_library("water.csv", classes=["water"])
    rows, cols = np.nonzero(town.fractions[2] == 1)
    places = [point(*place) for place in zip(rows[:9], cols[:9], strict=True)]
    write_vector("built.gpkg", places, **{"class": ["Town"] * 9})
    on_fields = town.fractions[2:].sum(axis=0) == 0
    fields = np.where(on_fields, town.fractions[:2], np.nan)
    write_fractions("fields.tif", fields[:, :20], names=Town.NAMES[:2])
    run("unmix town.tif --labels fields.tif --labels built.gpkg --library water.csv --field class",
        "-o", "f.tif", "--decay", 0.0003)  # fmt: skip
    with rasterio.open("f.tif") as file:
        assert file.descriptions == ("crop", "forest", "Town", "water")
    assert error_of("f.tif", town) < 0.06


def test_what_a_measured_share_leaves_over_takes_a_librarys_further_classes(town):
    write_measured("plots.gpkg", town, crop=1)
    result = run_json(f"{FROM_LIBRARY} --labels plots.gpkg --fraction-field crop -o f.tif")
    assert "forest, town, water will be mapped together" in result["warnings"][0]
    assert np.abs(read("f.tif") - [town.fractions[0], 1 - town.fractions[0]]).mean() < 0.04


def test_a_library_trains_classes_too(town):
    result = run_json("classify town.tif --library library.csv --field class -o map.tif")
    clear = town.fractions.max(axis=0) > 0.6
    assert (read("map.tif") == town.fractions.argmax(axis=0) + 1)[clear].mean() > 0.97
    assert result["accuracy"] is None
    assert "library cannot show" in result["accuracy_remark"]


def test_a_library_adds_a_class_to_those_of_the_labels(town):
    town.write_library("water.csv", classes=["water", "crop"])
    rows, cols = np.nonzero(town.fractions[:3].max(axis=0) == 1)
    rows, cols = rows[::9], cols[::9]
    names = [Town.NAMES[index] for index in town.fractions[:, rows, cols].argmax(axis=0)]
    places = [point(*place) for place in zip(rows, cols, strict=True)]
    write_vector("land.gpkg", places, **{"class": names})
    run("classify town.tif --labels land.gpkg --library water.csv --field class -o map.tif")
    pure = town.fractions.max(axis=0) == 1
    assert (read("map.tif") == town.fractions.argmax(axis=0) + 1)[pure].mean() > 0.97


def test_the_dissimilarity_marks_what_no_mixture_explains(town):
    town.write_library("library.csv", classes=["crop", "town", "water"])
    result = run_json(f"{FROM_LIBRARY} -o f.tif --dissimilarity d.tif --unknown")
    unlike, forest = read("d.tif") > 1, town.fractions[1]
    assert unlike[forest > 0.8].mean() > 0.95
    assert unlike[scipy.ndimage.maximum_filter(forest, 3) == 0].mean() < 0.05
    assert np.array_equal(np.isnan(read("f.tif")).all(axis=0), unlike)
    assert any("class may be missing" in warning for warning in result["warnings"])


@pytest.mark.parametrize("labels", ["--library library.csv", "--labels survey.gpkg"])
def test_chunks_threads_and_workers_change_nothing(cluster, labels):
    line = f"unmix town.tif {labels} --field class --decay 0.003"
    run(f"{line} -o one.tif --threads 1")
    run(f"{line} -o chunks.tif --chunk 17 --threads 2")
    run(f"{line} -o workers.tif --scheduler {cluster.scheduler_address}")
    assert np.array_equal(read("one.tif"), read("chunks.tif"))
    assert np.array_equal(read("one.tif"), read("workers.tif"))


def test_a_saved_model_maps_a_batch_an_extent_and_integers(town):
    run(f"{FROM_LIBRARY} -o whole.tif")
    run("train town.tif --fractions --library library.csv --field class --decay 0.0003 -o m.npz")
    assert run_json("info m.npz")["target"] == "fractions"
    write_tif("east.tif", town.pixels, wavelengths=samples.WAVELENGTHS)
    Path("maps").mkdir()
    run("predict town.tif east.tif --model m.npz -o maps/")
    assert np.array_equal(read("maps/east.tif"), read("whole.tif"))
    write_vector("part.gpkg", [box(10, 30, 5, 25)], name=["part"])
    run("predict town.tif --model m.npz -o part.tif --extent part.gpkg --probability-type uint8")
    with rasterio.open("part.tif") as file:
        part = file.read() * file.scales[0]
    np.testing.assert_allclose(part, read("whole.tif")[:, 10:30, 5:25], atol=0.002)
    assert "no confidence" in refused("predict town.tif --model m.npz -o x.tif --confidence c.tif")


def test_the_release_before_fractions_refuses_their_model():
    run(f"{FROM_LIBRARY} -o f.tif --save-model m.npz")
    assert json.loads(np.load("m.npz")["header"].tobytes())["format_version"] > 2


@pytest.mark.parametrize(
    ("module", "name", "after"), [(committee, "trial_terms", 30), (tiling, "predict_chunk", 6)]
)
def test_an_interrupted_run_resumes_to_the_same_fractions(monkeypatch, module, name, after):
    line = f"{FROM_LIBRARY} --chunk 16 --threads 1"
    whole = run_json(f"{line} -o whole.tif")
    samples.interrupted(monkeypatch, f"{line} -o map.tif", module, name, after)
    resumed = run_json(f"{line} -o map.tif --resume")
    assert np.array_equal(read("map.tif"), read("whole.tif"))
    assert resumed["maps"][0]["classes"] == whole["maps"][0]["classes"]
    # A map that is already done is summed in other blocks, which round otherwise.
    (expected,) = resumed["maps"]
    for entry in expected["classes"]:
        entry["hectares"] = pytest.approx(entry["hectares"], rel=1e-7)
    assert run_json(f"{line} -o map.tif --resume")["maps"] == [expected]


def test_the_style_shows_the_three_largest_classes_from_0_to_1(town):
    run(f"{FROM_LIBRARY} -o f.tif --report r.html")
    renderer = ElementTree.parse("f.qml").find(".//rasterrenderer")
    shown = {int(renderer.get(f"{channel}Band")) for channel in ("red", "green", "blue")}
    assert shown == {1, 2, 3, 4} - {read("f.tif").sum(axis=(1, 2)).argmin() + 1}
    assert renderer.findtext("redContrastEnhancement/maxValue") == "1"
    assert "Share of forest" in Path("r.html").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("unmix town.tif", "nothing to learn from"),
        ("unmix town.tif --labels survey.gpkg --fraction-field cover", "no field 'cover'"),
        ("unmix town.tif --labels survey.gpkg --fraction-field class", "no number"),
        ("unmix town.tif --labels over.gpkg --fraction-field crop --fraction-field town", "add up"),
        ("unmix town.tif --labels specks.gpkg", "cover no pixel by 90%"),
        ("classify town.tif --library library.csv --field class --rank 2", "no neighbours"),
        ("unmix town.tif --library library.csv --field kind", "Choose from name, class"),
    ],
)
def test_mistakes_are_named(town, line, message):
    write_vector("over.gpkg", [point(1, 1), point(2, 2)], crop=[0.9, 0.8], town=[0.6, 0.7])
    write_vector("specks.gpkg", [box(1, 1.5, 1, 2), box(5, 5.5, 5, 6)], kind=["a", "b"])
    assert message in refused(f"{line} -o f.tif")


def test_no_output_replaces_a_library():
    Path("library.csv").rename("library.html")
    assert "input" in refused("unmix town.tif --library library.html -o f.tif --overwrite",
                              "--report", "library.html")  # fmt: skip


def test_python_gives_what_the_command_gives(town):
    run(f"{FROM_LIBRARY} -o command.tif")
    cube = hsiscale.open_cube("town.tif")
    library = hsiscale.open_library("library.csv", field="class")
    model = hsiscale.Rank1Unmixer(decay=0.0003).fit(cube, library)
    model.save("m.npz")
    fractions = hsiscale.load_model("m.npz").predict(cube)
    assert np.array_equal(fractions, read("command.tif"))
    for array, name in ((fractions, "lazy.tif"), (fractions.compute(), "computed.zarr")):
        hsiscale.write_map(array, name)
        assert [entry["name"] for entry in hsiscale.describe(name)["classes"]] == [*Town.NAMES]
    with pytest.raises(hsiscale.HsiscaleError, match="unknown"):
        model.estimate()


def test_python_learns_from_an_array_of_fractions(town):
    labels = xr.DataArray(town.fractions, {"class": [*Town.NAMES]}, ("class", "y", "x"))
    model = hsiscale.Rank1Unmixer(decay=0.0003, width=0).fit(town.cube, labels.where(labels.y < 9))
    fractions = model.predict(town.cube)
    assert fractions["class_name"].values.tolist() == [*Town.NAMES]
    assert np.abs(fractions.values - town.fractions).mean() < 0.025


class TestAssess:
    """A map that has 0.1 too much crop, and as much too little water."""

    @pytest.fixture(autouse=True)
    def shifted_map(self, town):
        write_fractions("map.tif", town.fractions + np.reshape([0.1, 0, 0, -0.1], (4, 1, 1)))

    @pytest.mark.parametrize("references", ["survey.gpkg", "shares.tif"])
    def test_each_class_gets_its_error_its_bias_and_its_area(self, town, references):
        write_fractions("shares.tif", town.fractions[::-1], names=Town.NAMES[::-1])
        result = run_json(f"assess map.tif --labels {references} --report r.html")
        assert result["mean_absolute_error"] == pytest.approx(0.05, abs=1e-5)
        assert result["rmse"] == pytest.approx(0.005**0.5, abs=1e-5)
        assert [c["bias"] for c in result["classes"]] == pytest.approx([0.1, 0, 0, -0.1], abs=1e-5)
        hectares = 0.09 * read("map.tif").sum(axis=(1, 2))
        assert [c["area_ha"] for c in result["classes"]] == pytest.approx(hectares, rel=1e-5)
        assert "Mapped against true" in Path("r.html").read_text()

    def test_other_takes_the_classes_that_were_not_measured(self, town):
        write_measured("plots.gpkg", town, crop=100)
        result = run_json("assess map.tif --labels plots.gpkg --fraction-field crop")
        biases = {entry["name"]: entry["bias"] for entry in result["classes"]}
        assert biases == pytest.approx({"crop": 0.1, "other": -0.1}, abs=1e-5)

    def test_one_band_in_percent_from_another_tool_is_compared_with_one_field(self, town):
        write_tif("cover.tif", (100 * town.fractions[0] + 3).astype("f4"))
        write_measured("plots.gpkg", town, crop=1)
        result = run_json("assess cover.tif --labels plots.gpkg --fraction-field crop")
        assert result["bias"] == pytest.approx(0.03, abs=1e-5)

    def test_a_field_is_paired_with_the_band_that_it_is_named_after(self, town):
        write_vector("plots.gpkg", [point(1, 1)], crop_cover=[town.fractions[0, 1, 1]])
        result = run_json("assess map.tif --labels plots.gpkg --fraction-field crop_cover")
        assert result["classes"][0]["bias"] == pytest.approx(0.1, abs=1e-5)

    def test_codes_are_paired_with_the_bands_aloud(self, town):
        write_tif("fine.tif", town.fine, transform=FINE_GRID)
        assert (
            "1 as crop, 2 as forest" in run_json("assess map.tif --labels fine.tif")["warnings"][0]
        )

    def test_a_class_that_the_references_lack_does_not_thin_the_error(self, town):
        write_fractions(
            "more.tif", np.vstack([read("map.tif"), 0 * town.fractions[:1]]), [*Town.NAMES, "ice"]
        )
        result = run_json("assess more.tif --labels survey.gpkg")
        assert result["mean_absolute_error"] == pytest.approx(0.05, abs=1e-5)

    def test_bare_arrays_are_paired_in_their_order(self, town):
        fractions = xr.DataArray(town.fractions, dims=("class", "y", "x"))
        assert hsiscale.assess(fractions, town.fractions).mean_absolute_error < 1e-6

    def test_references_with_other_names_are_refused(self, town):
        write_fractions("shares.tif", town.fractions, names="abcd")
        assert "not among the bands" in refused("assess map.tif --labels shares.tif")

    def test_pure_references_are_said_to_be_pure(self):
        write_vector("pure.gpkg", [point(1, 1), point(9, 9)], kind=["crop", "water"])
        assert "errors of pure pixels" in run_json("assess map.tif --labels pure.gpkg")["method"]


def test_hectares_are_not_rounded_to_whole_pixels():
    [made] = run_json(f"{FROM_LIBRARY} -o f.tif")["maps"]
    hectares = 0.09 * read("f.tif").sum(axis=(1, 2), dtype=float)
    assert [entry["hectares"] for entry in made["classes"]] == pytest.approx(hectares, abs=1e-3)
