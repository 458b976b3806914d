import json
import subprocess
import sys
from pathlib import Path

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
