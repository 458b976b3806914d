"""From an empty profile and the ZIP alone to a map. `qgis_first_use.py` acts, and these judge."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.samples import run
from tests.system.qgis_desktop import run_in_qgis


def handed_over(folder):
    """Return a ZIP as it is on another computer, where the Python that wrote it has no hsiscale."""
    run("qgis-plugin -o", folder / "written.zip")
    with (
        zipfile.ZipFile(folder / "written.zip") as written,
        zipfile.ZipFile(folder / "hsiscale.zip", "w") as copy,
    ):
        for name in written.namelist():
            elsewhere = json.dumps({"python": "/usr/bin/python3", "environment": {}})
            copy.writestr(name, elsewhere if name.endswith("program.json") else written.read(name))
        (wheel,) = (name for name in written.namelist() if name.endswith(".whl"))
        return folder / "hsiscale.zip", written.extract(wheel, folder)


@pytest.fixture(scope="module")
def seen(tmp_path_factory, data):
    home = tmp_path_factory.mktemp("first_use")
    plugin, wheel = handed_over(home)
    # QGIS has no network here, so a folder of wheels for this Python stands in for PyPI.
    download = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:"]
    subprocess.run([*download, "--dest", home / "wheels", wheel], check=True)
    (home / "bin").mkdir()
    (home / "bin/python3").symlink_to(Path(sys.executable).resolve())
    variables = {
        "HSISCALE_TEST_DATA": str(data.absolute()),
        "HSISCALE_PLUGIN": str(plugin),
        "HSISCALE_WHEELS": str(home / "wheels"),
        "PIP_CONFIG_FILE": "/dev/null",
        "PIP_INDEX_URL": "http://127.0.0.1:9/simple",
        "PIP_TARGET": str(home / "packages of QGIS"),
    }
    run_in_qgis(Path(__file__).with_name("qgis_first_use.py"), home, variables, home / "bin")
    outcomes = json.loads((home / "seen.json").read_text())
    assert "crash" not in outcomes, outcomes["crash"]
    assert not (home / "packages of QGIS").exists()
    return outcomes


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        ("before", "Run “Set up hsiscale”"),
        ("no python", "needs a 64-bit Python, 3.11 or later"),
        ("no network", "Connect to the network"),
        ("cancelled", "Cancelled"),
    ],
)
def test_an_attempt_that_fails_says_what_to_do_and_leaves_nothing(seen, attempt, words):
    assert words in seen[attempt]["log"]
    assert "Traceback" not in seen[attempt]["log"]
    assert not seen[attempt]["has_environment"]


def test_setting_up_shows_progress_and_leaves_nothing_to_compile(seen):
    assert "hsiscale is ready" in seen["set up"]["log"]
    assert len(set(seen["set up"]["bar"])) > 5
    assert "Compiling" not in seen["first"]["log"] + seen["second"]["log"]


def test_the_canvas_shows_a_class_that_was_drawn_after_the_first_map(seen):
    first, second = seen["first"], seen["second"]
    assert first["layers"] == second["layers"] == ["plots", "Suspect labels", "Map", "scene"]
    assert first["active"] == second["active"] == "plots"
    assert first["colours"].items() < second["colours"].items()
    assert 0 < second["drawn"]["bare"] < second["drawn"]["forest"]
    assert second["drawn"]["forest"] == pytest.approx(first["drawn"]["forest"], rel=0.3)
