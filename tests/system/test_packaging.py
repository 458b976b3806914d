import json
import subprocess
import sys
from pathlib import Path

from tests.samples import ROOT


def test_the_demo_runs_outside_the_checkout_from_a_wheel_and_from_git():
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--outdir", "dist", ROOT], check=True)
    subprocess.run([sys.executable, "-m", "venv", "env"], check=True)
    for source in (next(Path("dist").glob("*.whl")), f"git+{ROOT.as_uri()}"):
        subprocess.run(["env/bin/pip", "install", "--quiet", "--no-compile", source], check=True)
        printed = subprocess.check_output(["env/bin/hsiscale", "demo", "--overwrite", "--json"])
        assert json.loads(printed)["accuracy"]["overall_accuracy"] > 0.92
        subprocess.run(["env/bin/pip", "uninstall", "--quiet", "--yes", "hsiscale"], check=True)
