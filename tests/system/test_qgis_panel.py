"""The panel in QGIS. `qgis_panel.py` acts, and these tests judge."""

import json
import re
from pathlib import Path

import geopandas
import numpy as np
import psutil
import pytest
import rasterio
import rasterio.merge
from sklearn.ensemble import RandomForestClassifier

import hsiscale
from tests.samples import read, run
from tests.system.qgis_desktop import run_in_qgis
from tests.system.waiting import until

PICTURE = "Picture of enmap_potsdam_tile"
CLASSES = {"town", "grass", "forest", "water"}


def write_truth(potsdam, path):
    """Potsdam's references are sparse, so a forest fills them in for the analyst's answers."""
    with rasterio.open(potsdam / "enmap_landcover_unstyled.tif") as file:
        codes, profile, bounds = file.read(1).astype(int), file.profile, file.bounds
    pixels, _ = rasterio.merge.merge(sorted(potsdam.glob("images/*.tif")), bounds, nodata=-1)
    spectra, codes = pixels[::4].reshape(56, -1).T, np.array([0, 1, 1, 2, 3, 2, 4])[codes.ravel()]
    known = (codes > 0) & (spectra[:, 0] != -1)
    forest = RandomForestClassifier(20, random_state=0).fit(spectra[known], codes[known])
    with rasterio.open(path, "w", **profile | {"dtype": "uint8"}) as file:
        file.write(forest.predict(spectra).reshape(1, *pixels.shape[1:]).astype("u1"))


@pytest.fixture(scope="module")
def home(tmp_path_factory, data, model, farm):
    folder = tmp_path_factory.mktemp("panel")
    run("qgis-plugin -o", folder / "hsiscale.zip")
    write_truth(data / "enmap_potsdam", folder / "truth.tif")
    for name in ("own.gpkg", "other.shp"):
        hsiscale.finish(model.predict(farm.cube), folder / name)
    variables = {"HSISCALE_TEST_DATA": str(data.absolute())}
    run_in_qgis(Path(__file__).with_name("qgis_panel.py"), folder, variables)
    return folder


@pytest.fixture(scope="module")
def seen(home):
    return json.loads((home / "seen.json").read_text())


def percents(text):
    return [int(number) for number in re.findall(r"(\d+)%(?! interval)", text)[:3]]


def test_nothing_raises_on_the_way(seen):
    assert "die_after_an_edit" in seen and seen["errors"] == []


def test_the_tiles_open_as_one_picture_with_a_layer_of_labels_beside_the_project(seen, home):
    outcome = seen["open_the_tiles"]
    assert outcome["visible"] == ["Labels", PICTURE] and outcome["colours"] > 3000
    assert outcome["titles"] == ["True colour", "Infrared", "Least noisy components", "True colour"]
    assert (home / "potsdam.qgz").exists()
    assert "Type a class first" in seen["click_before_any_class"]["text"]


def test_a_click_or_a_drag_is_a_label_on_the_disk_and_the_map_follows(seen):
    outcome = seen["label_by_click_and_drag"]
    assert outcome["first"]["on_disk"] == {"water": 1}
    assert outcome["classes"] == outcome["on_disk"] == {"water": 1, "<b>wood</b>": 1}
    assert outcome["first"]["visible"] == ["Labels", "Live map", PICTURE]
    assert outcome["colours"] > 3000  # The scene shows through.
    assert len(outcome["curves"]) == 3 and min(outcome["curves"]) >= 218
    assert outcome["longest_pause"] < 1


def test_undo_and_redo_change_the_file(seen):
    assert seen["undo_and_redo"] == [1, 0, 1, 2]


def test_a_class_is_renamed_and_another_is_merged_with_it(seen):
    outcome = seen["rename_and_merge"]
    assert outcome["classes"] == outcome["on_disk"] == {"water": 1, "forest": 2}


def test_each_question_is_a_new_place_in_view_and_one_key_answers_it(seen):
    outcome = seen["be_asked"]
    assert len({(x, y) for x, y, is_in_view in outcome["asked"] if is_in_view}) == 34
    assert set(outcome["classes"]) == CLASSES and sum(outcome["on_disk"].values()) >= 3 + 33
    assert "Estimated accuracy" in outcome["text"]
    assert outcome["servers"] == seen["open_the_tiles"]["servers"]


def test_one_key_shows_the_doubt_and_one_hides_the_map(seen):
    assert "Doubt" in seen["see_the_doubt"]["visible"]
    assert seen["see_the_doubt"]["hidden"]["visible"] == ["Labels", PICTURE]


def test_a_slip_is_named_and_a_click_goes_there_and_a_right_click_erases_it(seen):
    outcome = seen["make_a_slip_and_find_it"]
    assert "A label of water looks like forest" in outcome["text"] and outcome["distance"] < 250
    assert outcome["erased"]["on_disk"]["water"] == outcome["on_disk"]["water"] - 1
    assert "water looks like" not in outcome["erased"]["text"]


def test_a_polygon_from_the_tools_of_qgis_gets_the_current_class_with_no_form(seen):
    assert seen["draw_with_the_tools_of_qgis"] == {"forest": 1}


def test_no_label_is_lost_when_hsiscale_or_qgis_is_killed(seen, home):
    outcome = seen["click_as_hsiscale_is_killed"]
    assert "signal 9" in outcome["messages"][0] and outcome["added"]["forest"] == 1
    assert len(outcome["servers"]) == 1 and outcome["killed"] not in outcome["servers"]
    labels = geopandas.read_file(*home.glob("*-labels-*.gpkg"))
    assert "last" in labels["class"].tolist()
    (server,) = seen["die_after_an_edit"]
    until(lambda: not psutil.pid_exists(server) or psutil.Process(server).status() == "zombie")


def test_the_written_map_is_the_live_one_and_gives_way_to_it_at_the_next_edit(seen, home):
    assert np.array_equal(read(home / "first.tif"), read(home / "live.tif"))
    assert seen["write_and_go_on"]["written"]["visible"][:2] == ["Labels", "first"]
    assert seen["write_and_go_on"]["edited"]["visible"][:2] == ["Labels", "Live map"]


def test_finish_opens_its_polygons(seen, home):
    assert len(seen["finish"]["visible"]) == 5
    assert set(geopandas.read_file(home / "final-polygons.gpkg")["class"]) == CLASSES


def test_the_check_hides_the_map_narrows_on_the_truth_and_never_trains(seen, home):
    outcome = seen["check"]
    assert [step["visible"] for step in outcome["during"]] == [[PICTURE]] * 2
    (_, low, high), (_, later_low, later_high) = (percents(s["text"]) for s in outcome["during"])
    assert later_high - later_low < high - low
    with rasterio.open(home / "final.tif") as mapped, rasterio.open(home / "truth.tif") as file:
        codes = mapped.read(1)
        truth = file.read(1, window=file.window(*mapped.bounds).round_offsets().round_lengths())
    as_truth = np.array([0, 3, 2, 1, 4])[codes]  # The map's classes are in alphabetical order.
    true_accuracy = 100 * (as_truth == truth)[codes > 0].mean()
    assert later_low - 5 <= true_accuracy <= later_high + 5  # One sample in 20 misses it.
    assert not outcome["labels_changed"] and outcome["text"].count(" ha") == 4
    (report,) = home.glob("*-check-*.html")
    # Where the labels lie depends on how soon each answer came, so a few points may fall on them.
    counts = re.findall(r"(\d+) (?:random points|trained the map)", report.read_text())
    assert sum(map(int, counts)) == 60 and "/tmp/processing" not in report.read_text()


def test_the_users_own_points_of_numbers_in_another_crs_serve_too(seen):
    outcome = seen["take_own_labels_in_another_crs"]
    assert "holds numbers" in outcome["refused"]
    assert outcome["classes"] == {"7": 1, "3": 1} and "Live map" in outcome["visible"]
    assert "Live map" not in outcome["removed"]["visible"]


def test_closing_the_project_leaves_nothing_and_one_click_goes_on(seen):
    outcome = seen["close_the_project_and_go_on"]
    assert outcome["closed"] == {"servers": [], "folder": False, "layers": 1}  # "A new layer".
    assert "Live map" not in outcome["saved"] and "Labels" in outcome["saved"]
    assert outcome["classes"] == outcome["on_disk"] == seen["check"]["on_disk"]
    assert outcome["visible"].count(PICTURE) == 1


def test_the_toolbox_clusters_summarises_and_plots(seen, home, model):
    outcome, legend = seen["use_the_toolbox"], model._model.legend
    assert outcome["clusters"] == 5
    assert np.mean([label == mapped for label, mapped in outcome["zones"]]) > 0.8
    assert (home / "spectra.png").stat().st_size > 20_000
    assert outcome["colours"] == [dict(zip(legend.names, legend.colours, strict=True))] * 2
