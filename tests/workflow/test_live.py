"""The panel's program, spoken to as the plugin does."""

import itertools
import json
import os
import subprocess
import sys

import geopandas
import numpy as np
import psutil
import pytest
import shapely
from rasterio.features import geometry_mask

from tests import samples
from tests.samples import WAVELENGTHS, box, point, read, run, write_tif, write_vector

pytestmark = pytest.mark.starts_python


@pytest.fixture
def farm():
    """With little noise, so that its classes can be told without labels."""
    farm = samples.farm(noise=20)
    write_tif("scene.tif", farm.pixels, WAVELENGTHS)
    write_tif("labels.tif", farm.train)
    return farm


class Live:
    def __init__(self, process):
        self.process, self.numbers, self.log = process, itertools.count(), []

    def send(self, kind, **arguments):
        number = next(self.numbers)
        request = {"id": number, "ask": kind, "arguments": arguments}
        print(json.dumps(request), file=self.process.stdin, flush=True)
        return number

    def events(self):
        return map(json.loads, self.process.stderr)

    def ask(self, kind, **arguments):
        number, self.log = self.send(kind, **arguments), []
        for event in self.events():
            if event.get("id") == number:
                return event
            self.log.append(event.get("message", ""))

    def map(self, labels, folder, draft=False):
        os.mkdir(folder)
        view = box(5, 40, 10, 50).bounds
        return self.ask("map", labels=[labels, "class"], view=view, folder=folder, draft=draft)

    @property
    def has_trained(self):
        return any("Labelled pixels" in line for line in self.log)


@pytest.fixture
def live(farm):
    line = [sys.executable, "-m", "hsiscale", "live", "scene.tif", "--progress", "json"]
    with subprocess.Popen(
        line, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        yield Live(process)
        process.stdin.close()
        assert process.wait(30) == 0


def write_labels(path, farm, every=12, truth=None):
    truth = farm.truth if truth is None else truth
    corners = [(top, left) for top in range(4, 60, every) for left in range(4, 72, 12)]
    shapes = [box(top, top + 3, left, left + 3) for top, left in corners]
    write_vector(path, shapes, **{"class": [int(truth[corner]) for corner in corners]})


def test_each_map_is_that_of_classify_and_only_a_change_trains_again(live, farm):
    write_labels("all.gpkg", farm)
    write_labels("fewer.gpkg", farm, every=24)
    steps = [("all.gpkg", False, True), ("all.gpkg", False, False), ("fewer.gpkg", False, True)]
    for number, (labels, is_new_scene, trains) in enumerate([*steps, ("fewer.gpkg", True, True)]):
        if is_new_scene:
            write_tif("scene.tif", farm.pixels[::-1], WAVELENGTHS)
        answer = live.map(labels, str(number))
        assert live.has_trained == trains
        run(f"classify scene.tif --labels {labels} -o whole.tif --overwrite --no-estimate")
        assert np.array_equal(read(answer["output"]), read("whole.tif"))
    assert psutil.Process(live.process.pid).net_connections() == []


@pytest.mark.parametrize("edit", ["a new class", "a class less", "more polygons"])
def test_a_draft_follows_the_edit_with_no_training(live, farm, edit):
    write_labels("all.gpkg", farm)
    every = geopandas.read_file("all.gpkg")
    (every[:20] if edit == "more polygons" else every[every["class"] != 2]).to_file("some.gpkg")
    before, after = ("all.gpkg", "some.gpkg")[:: 1 if edit == "a class less" else -1]
    assert not live.map(before, "first", draft=True)["is_draft"]
    draft = live.map(after, "draft", draft=True)
    assert draft["is_draft"] and not live.has_trained
    final = live.map(after, "final")
    assert [one["code"] for one in draft["classes"]] == [one["code"] for one in final["classes"]]
    shapes = geopandas.read_file(after).geometry
    is_labelled = geometry_mask(shapes, farm.truth.shape, samples.TRANSFORM, invert=True)
    assert (read(draft["output"]) == farm.truth)[is_labelled].mean() > 0.95
    run(f"classify scene.tif --labels {after} -o whole.tif --no-estimate")
    assert np.array_equal(read(final["output"]), read("whole.tif"))


def test_of_a_large_scene_only_the_view_is_mapped(live, farm):
    write_tif("scene.tif", np.tile(farm.pixels, (1, 8, 8)), WAVELENGTHS)
    write_labels("all.gpkg", farm)
    answer = live.map("all.gpkg", "view")
    assert live.ask("write", labels=["all.gpkg", "class"], output="whole.tif")["height"] == 480
    assert np.array_equal(read(answer["output"]), read("whole.tif")[5:40, 10:50])


def test_a_newer_edit_ends_the_run_before_it(live, farm):
    write_labels("all.gpkg", farm)
    os.mkdir("first")
    live.send("map", labels=["all.gpkg", "class"], view=[0, 0, 1, 1], folder="first")
    next(event for event in live.events() if "Labelled pixels" in event.get("message", ""))
    assert live.map("missing.gpkg", "second")["event"] == "refusal"
    assert os.listdir("first") == []


def test_a_patch_keeps_to_the_field_of_its_click(live, farm):
    rows, cols = np.indices(farm.truth.shape)
    centres = np.reshape(list(map(point, rows.ravel(), cols.ravel())), rows.shape)
    sizes = []
    for row, col in [(0, 0), (10, 10), (30, 30), (25, 49), (59, 71)]:
        shape = live.ask("patch", x=centres[row, col].x, y=centres[row, col].y)["shape"]
        inside = shapely.contains(shapely.from_wkt(shape), centres)
        assert inside[row, col] and (farm.truth[inside] == farm.truth[row, col]).all()
        sizes.append(inside.sum())
    assert np.median(sizes) > 4
    assert live.ask("patch", x=0, y=0)["shape"] is None


def test_the_spectrum_is_the_pixels(live, farm):
    curve = live.ask("spectrum", x=point(7, 9).x, y=point(7, 9).y)["curve"]
    np.testing.assert_allclose(curve, np.column_stack([WAVELENGTHS, farm.pixels[:, 7, 9]]))


def test_it_asks_first_about_what_has_no_label_and_never_twice(live, farm):
    def classes_at(places):
        west, north = point(0, 0).coords[0]
        side = point(0, 1).x - west
        return [farm.truth[round((north - y) / side), round((x - west) / side)] for x, y in places]

    rows, cols = np.nonzero(farm.train % 4)
    codes = farm.truth[rows, cols].astype(int)
    write_vector("some.gpkg", list(map(point, rows, cols)), **{"class": codes})
    asked = []
    for source in (["some.gpkg", "class"], None, ["some.gpkg", "class"]):
        found = live.ask("places", labels=source, asked=asked)["places"]
        places = [[place["x"], place["y"]] for place in found]
        assert len(places) == 10 and not any(place in asked for place in places)
        asked += places
    assert classes_at(asked)[0] == 4 and set(classes_at(asked[10:20])) >= {1, 2, 3}


def test_a_check_meets_every_class_at_once_and_its_interval_is_never_0(live, farm):
    write_tif("map.tif", farm.truth.astype("u1"))
    drawing = {"the_map": "map.tif", "stem": os.path.abspath("check")}
    path = live.ask("sample", **drawing)["points"]
    points = geopandas.read_file(path)
    assert sorted(points["map_code"][:8]) == [1, 1, 2, 2, 3, 3, 4, 4]
    points.loc[:19, "reference"] = points["map_class"]
    points.to_file(path, layer="points")
    assert live.ask("sample", **drawing)["points"] == path  # It keeps those answers.
    score = live.ask("score", the_map="map.tif", points=path)
    low, high = score["interval"]
    assert all(entry["area_ha_ci95"] > 0.1 * entry["area_ha"] for entry in score["classes"])
    assert high == 1 and low == pytest.approx(0.84, abs=0.03)  # Wilson's, for 20 right of 20.

    write_tif("map.tif", np.minimum(farm.truth, 3).astype("u1"))
    assert live.ask("sample", **drawing)["points"] != path
