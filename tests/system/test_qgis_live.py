"""The live map and the finishing tools in QGIS. `qgis_live.py` acts, and these tests judge."""

import json
from pathlib import Path

import numpy as np
import psutil
import pytest
import rasterio

import hsiscale
from tests.samples import run
from tests.system.qgis_desktop import run_in_qgis
from tests.system.waiting import until


@pytest.fixture(scope="module")
def home(tmp_path_factory, data, model, farm):
    folder = tmp_path_factory.mktemp("live")
    run("qgis-plugin -o", folder / "hsiscale.zip")
    hsiscale.write_map(model.predict(farm.cube), folder / "farm.tif")
    for name in ("own.gpkg", "other.shp"):
        hsiscale.finish(folder / "farm.tif", folder / name)
    variables = {"HSISCALE_TEST_DATA": str(data.absolute())}
    run_in_qgis(Path(__file__).with_name("qgis_live.py"), folder, variables)
    return folder


@pytest.fixture(scope="module")
def seen(home):
    outcomes = json.loads((home / "seen.json").read_text())

    def seen(step):
        assert "crash" not in outcomes[step], outcomes[step]["crash"]
        return outcomes[step]

    return seen


def test_the_map_appears_under_the_labels_which_stay_active(seen):
    outcome = seen("switch_on")
    assert outcome["status"].startswith("Up to date.")
    assert outcome["order"] == ["plots", "Live map", "scene"]
    assert outcome["active"] == "plots"
    assert outcome["drawn"]["forest"] > 0.1


def test_an_unsaved_polygon_changes_the_canvas_to_what_classify_writes(seen, home):
    assert seen("draw_a_new_class")["drawn"]["<b>pine</b>"] > 0.005
    with (
        rasterio.open(home / "live-drawn.tif") as live,
        rasterio.open(home / "classified.tif") as whole,
    ):
        part = whole.read(1, window=whole.window(*live.bounds).round_offsets().round_lengths())
        assert part.size < whole.width * whole.height
        assert np.array_equal(live.read(1), part)


def test_qgis_goes_on_answering_while_it_learns(seen):
    assert seen("draw_a_new_class")["longest_pause"] < 1


def test_the_last_of_several_quick_edits_counts_and_one_process_serves_them_all(seen):
    outcome = seen("correct_it_quickly")
    assert set(outcome["drawn"]) == set(seen("switch_on")["drawn"])
    assert outcome["servers"] == seen("switch_on")["servers"]


def test_one_click_rings_the_doubtful_places_in_view(seen):
    assert seen("show_doubts")["inside"] == [True] * 10
    assert seen("show_doubts")["rings"] >= 10


def test_the_map_follows_the_view_in_any_crs(seen):
    assert sum(seen("zoom_in_another_crs")["drawn"].values()) > 0.9


def test_a_saved_project_does_not_refer_to_it(seen):
    assert seen("save_the_project") == ["plots", "scene"]


def test_a_crash_is_reported_and_recovered_from(seen):
    outcome = seen("crash")
    assert "signal 9" in outcome["messages"][0]
    assert outcome["status"].startswith("Up to date.")
    assert len(outcome["servers"]) == 1
    assert outcome["killed"] not in outcome["servers"]


def test_labels_that_cannot_train_take_the_map_away_until_they_can(seen):
    outcome = seen("leave_no_label")
    assert "plots" in outcome["status"]
    assert "drawn" not in outcome
    assert outcome["afterwards"]["drawn"]["forest"] > 0


def test_switching_off_leaves_nothing(seen):
    assert seen("switch_off") == {
        "servers": [],
        "layers": ["plots", "scene"],
        "files": 2,
        "folder": False,
    }


def test_the_process_does_not_outlive_a_qgis_that_crashes(seen):
    (server,) = seen("die_while_it_is_on")
    until(lambda: not psutil.pid_exists(server) or psutil.Process(server).status() == "zombie")


def test_a_map_is_finished_summarised_and_assessed_by_its_old_classes(seen, home):
    outcome = seen("finish_and_summarise")
    assert outcome["classes"] == [
        "<b>pine</b>",
        "agriculture",
        "developed",
        "green",
        "open",
        "water",
    ]
    assert outcome["smallest"] >= 2
    assert np.mean([label == mapped for label, mapped in outcome["zones"]]) > 0.6  # Shuffled, 0.2.
    assert outcome["accuracy"] > 0.6
    assert (home / "spectra.png").stat().st_size > 20_000


def test_polygons_from_the_command_open_in_their_classes_colours(seen, model):
    legend = model._model.legend
    assert seen("open_finished_files") == [dict(zip(legend.names, legend.colours, strict=True))] * 2
