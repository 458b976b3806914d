"""One declaration gives an option its flag, its parameter, its dialog and its check."""

import inspect
import json
import subprocess
import sys
import zipfile

import pytest

import hsiscale
from hsiscale import options
from tests.samples import refused, run

TRAINING = [field.name for field, _ in options.options_in(options.TrainingOptions)]


def test_help_answers_without_the_numeric_stack():
    script = """
import sys
from hsiscale.cli import main
try:
    main()
finally:
    print(sorted({"numpy", "numba", "rasterio", "xarray", "dask"} & set(sys.modules)))
"""
    said = subprocess.check_output([sys.executable, "-c", script, "classify", "--help"])
    assert b"--extent" in said
    assert said.splitlines()[-1] == b"[]"


def test_each_training_option_is_a_parameter_and_most_are_in_qgis():
    assert list(inspect.signature(hsiscale.Rank1FNN).parameters) == TRAINING
    run("qgis-plugin")
    with zipfile.ZipFile("hsiscale.zip") as archive:
        dialogs = json.loads(archive.read("hsiscale_qgis/options.json"))
    in_qgis = {entry["name"].lower() for entry in dialogs["classify"]}
    assert set(TRAINING) - in_qgis == {"solver"}


@pytest.mark.parametrize(
    ("name", "value"), [("rank", 17), ("width", -1), ("decay", float("inf")), ("solver", "sgd")]
)
def test_the_command_and_python_refuse_the_same_values(name, value):
    assert f"--{name} must be" in refused(f"train a.tif --labels b.tif -o m.npz --{name}", value)
    with pytest.raises(hsiscale.HsiscaleError, match=f"{name}=... must be"):
        hsiscale.Rank1FNN(**{name: value})
