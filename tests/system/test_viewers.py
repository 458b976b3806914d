"""What we write, in the programs that people open it with."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from tests import samples
from tests.samples import QUICK, point, read, run, run_json, write_tif, write_vector

AWKWARD = [
    "<img src=x onerror=alert(1)> &amp;",
    "$x^$ {{ 1 }} [red]",
    "\"quoted\" 'too'",
    "森林 غابة",
]


def classify(classes, *options):
    farm = samples.farm(classes=classes, noise=100, field=12 if classes < 10 else 4)
    rows, cols = np.nonzero(farm.truth * (np.random.default_rng(0).random((60, 72)) < 0.4))
    names = np.array(
        ["", *AWKWARD, *(f"Class with a long name {n}" for n in range(classes))], object
    )
    write_vector(
        "a.gpkg", list(map(point, rows, cols)), kind=names[farm.truth[rows, cols]].tolist()
    )
    write_tif("scene.tif", farm.pixels, samples.WAVELENGTHS)
    return run_json(f"classify scene.tif --labels a.gpkg -o map.tif {QUICK}", *options)


@pytest.mark.parametrize("lost", [None, "map.qml", "map.tif.aux.xml"])
def test_qgis_shows_the_place_the_names_and_the_colours(lost):
    legend = classify(4, "--no-estimate")["model"]["classes"]
    if lost:
        os.remove(lost)
    command = ["/usr/bin/python3", Path(__file__).with_name("qgis_probe.py"), "map.tif", "seen.png"]
    environment = {"QT_QPA_PLATFORM": "offscreen", "HOME": os.getcwd(), "PATH": "/usr/bin"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    seen = json.loads(done.stdout)
    assert (seen["crs"], seen["extent"]) == ("EPSG:32633", [400_000, 5_798_200, 402_160, 5_800_000])
    assert seen["classes"][: len(legend) + 1][bool(lost == "map.qml") :][:4] == [
        [c["code"], c["name"], c["color"]] for c in legend
    ]
    assert sorted(AWKWARD) == [entry["name"] for entry in legend]
    drawn = np.round(255 * matplotlib.image.imread("seen.png")[4::8, 4::8, :3])
    colours = np.array([list(bytes.fromhex(entry["color"][1:])) for entry in legend])
    assert np.array_equal(drawn, colours[read("map.tif") - 1])


@pytest.mark.parametrize("classes", [2, 40])
def test_reports_open_offline_without_errors_and_fit_a_phone(classes):
    result = classify(classes, "--report", "classify.html", "--save-model", "m.npz")
    names = [entry["name"] for entry in result["model"]["classes"]]
    run("sample map.tif --per-class 3 -o b.gpkg")  # So that every class of the map has references.
    run("assess map.tif --labels b.gpkg --field map_class --design stratified --report assess.html")
    run("explain m.npz --report explain.html")
    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    with sync_playwright() as playwright:
        page, noticed = (
            playwright.chromium.launch(
                executable_path=shutil.which("chromium"), args=quiet
            ).new_page(),
            [],
        )
        page.on(
            "request",
            lambda request: (
                request.url.startswith(("file:", "data:")) or noticed.append(request.url)
            ),
        )
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda happened: noticed.append(happened))
        for report, pictures in (
            ("classify", 8 + bool(result["suspects"]) + min(len(result["confused_pairs"]), 24)),
            ("assess", 2),
            ("explain", 3),
        ):
            for width in (1280, 375):
                page.set_viewport_size({"width": width, "height": 800})
                page.goto(Path(f"{report}.html").absolute().as_uri())
                assert all(name in page.inner_text("body") for name in names)
                assert (
                    page.evaluate("[...document.images].map(i => i.naturalWidth > 0)")
                    == [True] * pictures
                )
                assert page.evaluate("document.documentElement.scrollWidth") <= width
                page.screenshot(path=f"{report}-{width}.png", full_page=True)
    assert noticed == []
