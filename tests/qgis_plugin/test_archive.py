import configparser
import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import hsiscale
from tests.samples import refused, run, run_json


def member(name):
    with zipfile.ZipFile("plugin.zip") as archive:
        return archive.read(f"hsiscale_qgis/{name}").decode()


def test_the_metadata_has_what_qgis_requires():
    assert run_json("qgis-plugin -o plugin.zip")["output"] == "plugin.zip"
    metadata = configparser.ConfigParser()
    metadata.read_string(member("metadata.txt"))
    general = metadata["general"]
    required = [
        "name",
        "qgisMinimumVersion",
        "description",
        "about",
        "author",
        "email",
        "repository",
        "homepage",
        "tracker",
    ]
    assert all(general[key] for key in required)
    assert general["version"] == hsiscale.__version__
    assert general.getboolean("hasProcessingProvider")
    assert member(general["icon"]).startswith("<svg")


def test_the_zip_has_a_licence_and_nothing_that_the_repository_forbids():
    run("qgis-plugin -o plugin.zip")
    assert "Redistribution and use" in member("LICENSE")
    with zipfile.ZipFile("plugin.zip") as archive:
        names = archive.namelist()
    assert {name.partition("/")[0] for name in names} == {"hsiscale_qgis"}
    assert {Path(name).suffix for name in names} == {"", ".json", ".py", ".svg", ".txt", ".whl"}
    assert Path("plugin.zip").stat().st_size < 20e6


def test_it_records_the_python_and_the_search_paths_that_hsiscale_was_found_with(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", "modules")
    run("qgis-plugin -o plugin.zip")
    recorded = json.loads(member("program.json"))
    assert recorded["python"] == sys.executable
    assert recorded["environment"]["PYTHONPATH"] == str(Path.cwd() / "modules")


def test_an_existing_file_is_kept():
    Path("plugin.zip").write_text("mine")
    assert "already exists" in refused("qgis-plugin -o plugin.zip")
    assert Path("plugin.zip").read_text() == "mine"


def test_it_passes_the_plugin_repositorys_scan_with_a_reason_for_each_exception():
    run("qgis-plugin -o plugin.zip")
    zipfile.ZipFile("plugin.zip").extractall()
    subprocess.run([sys.executable, "-m", "bandit", "--quiet", "-r", "hsiscale_qgis"], check=True)
    source = "".join(path.read_text("utf-8") for path in Path().rglob("*.py"))
    assert len(re.findall(r"# nosec B\d+ +# \w", source)) == source.count("nosec") > 0
