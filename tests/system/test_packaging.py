import io
import json
import subprocess
import sys
import zipfile
from importlib.metadata import distribution
from pathlib import Path

from hsiscale.qgis_plugin.archive import WHEEL_NAME, wheel_bytes
from tests.samples import ROOT


def test_the_demo_runs_outside_the_checkout_from_a_wheel_and_git_installs_too():
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--outdir", "dist", ROOT], check=True)
    subprocess.run([sys.executable, "-m", "venv", "env"], check=True)
    pip = ["env/bin/pip", "install", "--quiet", "--no-compile"]
    subprocess.run([*pip, next(Path("dist").glob("*.whl"))], check=True)
    printed = subprocess.check_output(["env/bin/hsiscale", "demo", "--json"])
    assert json.loads(printed)["accuracy"]["overall_accuracy"] > 0.92

    subprocess.run([*pip, "--no-deps", "--force-reinstall", f"git+{ROOT.as_uri()}"], check=True)
    line = ["env/bin/hsiscale", "info", "hsiscale-demo/map.tif", "--json"]
    assert len(json.loads(subprocess.check_output(line))["classes"]) == 16


def test_the_plugins_wheel_holds_what_a_built_one_does(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--wheel", "-o", tmp_path, ROOT], check=True)
    with (
        zipfile.ZipFile(tmp_path / WHEEL_NAME) as built,
        zipfile.ZipFile(io.BytesIO(wheel_bytes(distribution("hsiscale")))) as packed,
    ):
        assert sorted(packed.namelist()) == sorted(built.namelist())
        for name in built.namelist():
            if name.startswith("hsiscale/"):
                assert packed.read(name) == built.read(name)
