import json
import os
import subprocess
import sys

import pytest

import hsiscale
from hsiscale.wording import for_reader
from tests.samples import QUICK, refused, run, run_json, write_tif


@pytest.fixture
def scene(farm):
    write_tif("scene.tif", farm.pixels)
    write_tif("labels.tif", farm.train[None])


def test_a_program_can_read_every_line_of_progress(scene):
    done = run(f"classify scene.tif --labels labels.tif -o map.tif {QUICK} --progress json")
    events = [json.loads(line) for line in done.stderr.splitlines()]
    steps = [event for event in events if event["event"] == "progress"]
    shares = [
        (step["number"] - 1 + step["done"] / step["total"]) / step["stages"] for step in steps
    ]
    assert shares == sorted(shares) and shares[0] == 0 and shares[-1] == 1
    error = json.loads(run("info absent.tif --progress json", code=2).stderr)
    assert error["event"] == "error" and "absent.tif" in error["message"]


@pytest.mark.parametrize(
    ("line", "flag"),
    [
        ("info scene.tif --mask a.tif --mask=b.tif", "--mask"),
        ("info scene.tif --nodata 0 --nodata -9999", "--nodata"),
        ("train scene.tif --labels labels.tif -o m.npz --bands 1-5 --bands 9", "--bands"),
    ],
)
def test_an_option_with_two_values_is_refused(scene, line, flag):
    assert f"{flag} was given more than once" in refused(line)


def test_a_script_may_repeat_a_value_or_override_one(scene):
    assert run_json("info scene.tif --nodata 0 --nodata 0")["warnings"] == []
    (warning,) = run_json("convert scene.tif -o a.zarr --output b.zarr")["warnings"]
    assert "--output" in warning and "last" in warning and os.path.exists("b.zarr")


def test_output_survives_a_windows_code_page(farm):
    write_tif("湖.tif", farm.pixels)
    environment = os.environ | {"PYTHONIOENCODING": "cp437"}
    for arguments, expected in ((["classify", "--help"], b"sigma"), (["info", "湖.tif"], b" x ")):
        line = [sys.executable, "-m", "hsiscale", *arguments]
        done = subprocess.run(line, env=environment, capture_output=True, check=True)
        assert expected in done.stdout or "σ".encode("cp437") in done.stdout


@pytest.mark.parametrize(
    ("written", "in_python"),
    [
        ("Add --overwrite to replace it.", "Add overwrite=True to replace it."),
        ("add --bands 1-5,7.", "add bands='1-5,7'."),
        ("add --nodata -9999.", "add open_cube(nodata=-9999)."),
        ("a class (check --field)", "a class (check field=...)"),
        ("Add --design stratified.", "Add design='stratified'."),
        ("Run `hsiscale sample --per-class 5`.", "Run `hsiscale sample --per-class 5`."),
        ("--mask.tif and a--mask are files.", "--mask.tif and a--mask are files."),
    ],
)
def test_python_users_read_arguments(written, in_python):
    assert for_reader(written) == in_python


def test_the_same_fault_names_a_flag_in_the_command_and_an_argument_in_python(scene):
    assert "--band-axis must be first or last" in refused("info scene.tif --band-axis middle")
    with pytest.raises(hsiscale.HsiscaleError, match=r"band_axis=.* must be first or last"):
        hsiscale.open_cube("scene.tif", band_axis="middle")
