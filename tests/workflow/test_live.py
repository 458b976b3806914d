"""The live map's program, spoken to as the plugin does."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from tests.samples import WAVELENGTHS, read, run, write_tif
from tests.workflow.test_finishing import box

pytestmark = pytest.mark.starts_python


@pytest.fixture
def live(files):
    line = [sys.executable, "-m", "hsiscale", "live", "scene.tif", "--progress", "json"]
    with subprocess.Popen(
        line, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        yield process
        process.stdin.close()
        assert process.wait(30) == 0


def ask(live, number, labels, view=(5, 40, 10, 50)):
    files = {"labels": labels, "output": f"{number}.tif", "confidence": f"{number}-sure.tif"}
    print(
        json.dumps({"id": number, "view": box(*view).bounds, **files}), file=live.stdin, flush=True
    )


def events_until(live, *kinds):
    events = []
    while not events or events[-1]["event"] not in kinds:
        events.append(json.loads(live.stderr.readline()))
    return events


def has_trained(events):
    return any("Labelled pixels" in event.get("message", "") for event in events)


def test_each_map_is_that_of_classify_and_only_a_change_trains_again(live, farm):
    write_tif("fewer.tif", farm.train * (np.arange(farm.train.shape[1]) % 5 > 0))
    steps = [("labels.tif", False, True), ("labels.tif", False, False), ("fewer.tif", False, True)]
    for number, (labels, is_new_scene, trains) in enumerate([*steps, ("fewer.tif", True, True)]):
        if is_new_scene:
            write_tif("scene.tif", farm.pixels[:, ::-1], WAVELENGTHS)
        ask(live, number, labels, (number, 40, 10, 50))
        assert has_trained(events_until(live, "places", "refusal")) == trains
        run(f"classify scene.tif --labels {labels} -o whole.tif --overwrite --no-estimate")
        assert np.array_equal(read(f"{number}.tif"), read("whole.tif")[number:40, 10:50])
    assert psutil.Process(live.pid).net_connections() == []


def test_a_newer_edit_ends_the_run_before_it(live, farm):
    write_tif("one.tif", (farm.train > 9).astype(np.uint8))
    ask(live, 1, "labels.tif")
    while not has_trained(events_until(live, "info")):
        pass
    ask(live, 2, "one.tif")
    answer = events_until(live, "map", "refusal")[-1]
    assert (answer["id"], answer["event"]) == (2, "refusal")
    assert not Path("1.tif").exists()
