"""The plugin from a wheel, in QGIS. `qgis_scenarios.py` acts, and these tests judge."""

import ast
import html
import json
import re
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import numpy as np
import pytest
import rasterio

from tests.samples import ROOT
from tests.system.qgis_desktop import run_in_qgis


def install_wheel(folder):
    """Return the script of a wheel that is installed in a new environment, outside the checkout."""
    build = [sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT]
    subprocess.run(build, check=True)
    environment = folder / "env"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", environment], check=True)
    pip = [sys.executable, "-m", "pip", "--python", environment / "bin/python"]
    subprocess.run([*pip, "install", "--quiet", "--no-deps", *folder.glob("*.whl")], check=True)
    # The dependencies are borrowed. So are the compiled kernels.
    (packages,) = environment.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    shutil.copytree(ROOT / "hsiscale/kernels", packages / "hsiscale/kernels", dirs_exist_ok=True)
    return environment / "bin/hsiscale"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with `hsiscale.zip`, and the environment that wrote it."""
    folder = tmp_path_factory.mktemp("qgis")
    script = install_wheel(folder)
    subprocess.run([script, "qgis-plugin", "-o", "hsiscale.zip"], cwd=folder, env={}, check=True)
    return folder


@pytest.fixture(scope="module")
def seen(home, data):
    """Gives what a scenario saw."""
    variables = {
        "HSISCALE_TEST_DATA": str(data.absolute()),
        "HSISCALE_PLUGIN": str(home / "hsiscale.zip"),
        "HSISCALE_SCRIPT": str(home / "env/bin/hsiscale"),
    }
    run_in_qgis(Path(__file__).with_name("qgis_scenarios.py"), home, variables)
    outcomes = json.loads((home / "seen.json").read_text())

    def seen(scenario):
        assert "crash" not in outcomes[scenario], outcomes[scenario]["crash"]
        return outcomes[scenario]

    return seen


def test_the_zip_records_its_hsiscale_and_suits_an_old_python_without_it(home):
    with zipfile.ZipFile(home / "hsiscale.zip") as archive:
        recorded = json.loads(archive.read("hsiscale_qgis/program.json"))
        sources = [archive.read(name) for name in archive.namelist() if name.endswith(".py")]
    assert recorded == {"python": str(home / "env/bin/python"), "environment": {}}
    imported = set()
    for source in sources:
        for node in ast.walk(ast.parse(source, feature_version=(3, 7))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    assert imported - sys.stdlib_module_names == {"osgeo", "processing", "qgis"}


def test_it_installs_its_algorithms_and_takes_them_away_again(seen):
    assert seen("install")["algorithms"] == {
        "hsiscale:classify": "Classify",
        "hsiscale:unmix": "Unmix",
        "hsiscale:regress": "Regress",
        "hsiscale:predict": "Apply a model",
        "hsiscale:sample": "Draw a sample",
        "hsiscale:assess": "Assess",
        "hsiscale:cluster": "Find clusters",
        "hsiscale:spectra": "Plot or export spectra",
        "hsiscale:finish": "Finish a map",
        "hsiscale:zonal": "Summarise by zones",
        "hsiscale:demo": "Tutorial data",
        "hsiscale:setup": "Set up hsiscale",
    }
    assert "hsiscale" not in seen("uninstall")["providers"]


def test_a_layer_in_memory_gives_the_map_its_unsaved_classes_and_its_colours(seen):
    outcome = seen("classify_carolina")
    assert outcome["errors"] == []
    del outcome["colours"]["agriculture"]  # Its only polygon lies where band 7 has no data.
    assert outcome["legend"] == outcome["colours"]
    assert 0.4 < outcome["results"]["OVERALL_ACCURACY"] < 1
    assert "forêt" in Path(outcome["results"]["REPORT"]).read_text()


def test_fractions_open_in_colour_with_their_bands_named_and_can_be_assessed(seen):
    outcome = seen("unmix_berlin")
    assert outcome["errors"] == []
    assert [name.rpartition(" ")[2] for name in outcome["shown"][:2]] == [
        "impervious",
        "vegetation",
    ]
    assert outcome["brightest_red"] == 1
    assert outcome["colours"] > 500
    assert outcome["assessed"]["results"]["MEAN_ABSOLUTE_ERROR"] < 0.09
    assert outcome["from_polygons"]["results"]["MEAN_ABSOLUTE_ERROR"] < 0.07


def test_a_quantity_opens_with_a_ramp_over_its_values_and_can_be_assessed_and_sampled(seen):
    outcome = seen("regress_reef")
    assert outcome["errors"] == []
    assert outcome["results"]["R2"] > 0.8
    for name, (least, most) in {"depth": (5, 8), "doubt": (0.2, 2)}.items():
        low, high, colours = outcome[name]
        assert 0 <= low < 1 and least < high < most and colours > 50
    assert outcome["assessed"]["results"]["RMSE"] < 2
    assert outcome["sampled"]["errors"] == outcome["from_raster"]["errors"] == []
    assert outcome["from_raster"]["results"]["R2"] > 0.95


def test_no_report_names_a_temporary_file(seen, home):
    pages = [path.read_text() for path in home.rglob("*.html")]
    assert pages and not any(re.search(r"\(layer\)|OUTPUT\.tif|processing_", p) for p in pages)


def test_the_report_tells_how_to_repeat_the_run_in_qgis(seen):
    page = html.unescape(Path(seen("classify_carolina")["results"]["REPORT"]).read_text())
    (command,) = re.findall("<dt>Command</dt><dd>(.*?)</dd>", page)
    assert command.startswith('processing.run("hsiscale:classify"')
    assert "carte d" in command
    assert "(layer).gpkg" not in command


def test_the_bar_moves_forward_and_warnings_name_the_layer(seen):
    outcome = seen("classify_carolina")
    assert outcome["progress"] == sorted(outcome["progress"])
    assert len(set(outcome["progress"])) > 5
    assert any("“my plots”" in text and "no class" in text for text in outcome["warnings"])


def test_a_wrong_label_comes_back_as_a_suspect(seen):
    outcome = seen("classify_carolina")
    assert outcome["mislabelled"] in outcome["suspects"]
    assert outcome["suspect_outline"] == "#ff00ff"


def test_only_selected_labels_train_even_outside_the_extent(seen):
    outcome = seen("classify_a_selection_in_an_extent")
    assert outcome["legend"] == {"developed": "#aa0011", "forêt": "#005522", "water": "#0033ff"}
    assert 0.5 < outcome["results"]["OVERALL_ACCURACY"] <= 1
    assert "estimated accuracy" in Path(outcome["results"]["REPORT"]).read_text()
    with rasterio.open(outcome["results"]["OUTPUT"]) as part:
        assert tuple(part.bounds) == (633384, 223839, 639084, 226689)


def test_a_map_of_an_extent_is_that_part_of_the_whole_map(seen):
    with (
        rasterio.open(seen("classify_carolina")["results"]["OUTPUT"]) as whole,
        rasterio.open(seen("apply_a_model_in_an_extent")["results"]["OUTPUT"]) as part,
    ):
        assert np.array_equal(part.read(1), whole.read(1)[50:150, 100:300])
        assert (part.crs, part.nodata) == (whole.crs, whole.nodata)
        assert part.tags()["HSISCALE_LEGEND"] == whole.tags()["HSISCALE_LEGEND"]
        assert "forêt" in Path(f"{part.name}.aux.xml").read_text()


def test_a_sample_that_agrees_with_the_map_finds_it_right(seen):
    outcome = seen("sample_and_assess")
    assert "forêt" in outcome["choices"]
    assert outcome["points"] == 4 * len(outcome["choices"])
    assert outcome["results"]["OVERALL_ACCURACY"] == pytest.approx(1)
    assert any(text.endswith(" ha") for text in outcome["info"])


def test_doubtful_places_lie_in_both_the_extent_and_the_mask(seen):
    places = seen("suggest_doubtful_places")["places"]
    assert len(places) == 5
    assert all(633384 < x < 636000 and 223839 < y < 226689 for x, y in places)


def test_a_model_chains_the_algorithms_on_a_filtered_layer(seen):
    outcome = seen("berlin_in_a_model")
    assert outcome["classes"] == ["Impervious", "Soil", "Vegetation"]
    assert outcome["size"] == [40, 80]
    assert outcome["has_report"]
    assert 6 <= outcome["points"] <= 9
    assert outcome["accuracy"] > 0.7


def test_a_batch_writes_a_map_for_each_row(seen):
    assert seen("berlin_in_a_batch")["written"] == [True, True]
    for path in seen("berlin_in_a_batch")["outputs"]:
        with rasterio.open(path) as written:
            assert written.shape == (80, 60)


def test_cancel_ends_the_job_and_leaves_only_what_was_there(seen):
    outcome = seen("cancel_half_way")
    assert not outcome["ok"]
    assert outcome["processes_before"]
    assert outcome["processes_after"] == []
    assert outcome["files"] == {"map.tif": "an earlier map"}
    assert outcome["seconds"] < 10


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ("even window", "“Window” must be odd"),
        ("group is class", "cannot be the group too"),
        ("labels elsewhere", "“my plots”"),
        ("extent elsewhere", "The extent lies outside"),
        ("suspects are labels", "is also an input"),
        ("output is input", "is also an input"),
    ],
)
def test_a_mistake_is_explained_in_the_dialogs_terms(seen, mistake, words):
    (message,) = seen("mistakes")[mistake]["errors"]
    assert words in message
    assert "Traceback" not in message


@pytest.mark.parametrize("where", ["export", "reading"])
def test_classes_that_are_not_the_layers_stop_the_run(seen, where):
    outcome = seen("labels_that_change_on_the_way")
    (message,) = outcome[where]["errors"]
    assert "did not reach hsiscale as they are in the layer" in message
    assert not outcome["written"]


def test_an_unsaved_code_that_is_still_text_is_no_such_change(seen):
    assert seen("codes_typed_as_text")["ok"]


@pytest.mark.parametrize(
    "scenario", ["rerun_into_temporary_layers", "rerun_into_files_that_must_be_closed"]
)
def test_a_rerun_shows_the_new_map_in_the_same_layers_and_colours(seen, scenario):
    first, second = seen(scenario)["first"], seen(scenario)["second"]
    assert second["ids"] == first["ids"]
    assert second["opacity"] == 0.5
    for outcome in (first, second):
        assert outcome["order"] == ["plots", "suspects", "output", "confidence", "scene"]
        assert outcome["active"] == "plots"
        assert outcome["drawn"] == outcome["in_file"]
    bare = second["legend"].pop("bare")
    assert second["legend"] == first["legend"] | {"developed": "#123456"}
    assert 0 < second["drawn"][bare] < second["drawn"][first["legend"]["forest"]]
    assert min(second["suspects"]) < 0 <= min(first["suspects"])  # An unsaved id is negative.
    assert len(second["suspects"]) == len(set(second["suspects"]))


def test_the_setting_chooses_another_hsiscale(seen):
    assert seen("other_programs")["another"]["ok"]


@pytest.mark.parametrize("how", ["removed", "not installed"])
def test_a_missing_hsiscale_gets_a_message_that_says_what_to_do(seen, how):
    (message,) = seen("other_programs")[how]["errors"]
    assert "hsiscale qgis-plugin" in message
    assert "Settings > Options > Processing" in message


def test_no_run_leaves_its_work_folder(seen, home):
    assert seen("uninstall")
    assert [*home.rglob(".hsiscale-*"), *home.rglob("*.partial")] == []
