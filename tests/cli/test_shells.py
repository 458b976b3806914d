"""Patterns and suggested commands, through this system's own shell."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from hsiscale.wording import from_windows_shell, quoted
from tests.samples import QUICK, box, write_vector

HSISCALE = f"{quoted(sys.executable)} -m hsiscale"


def in_shell(line):
    done = subprocess.run(line, shell=True, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_quoted_argument_comes_back_from_the_shell():
    words = ["map.tif", "my map.tif", "l'été (2) & co.tif", "a,b", "C:\\my maps\\", "", "a$b"]
    Path("echo.py").write_text("import json, sys; print(json.dumps(sys.argv[1:]))")
    found = json.loads(in_shell(" ".join(map(quoted, [sys.executable, "echo.py", *words]))))
    assert (from_windows_shell(found) if os.name == "nt" else found) == words


@pytest.mark.parametrize("quote", ['"', "'"])
def test_patterns_of_files_and_of_layers(files, quote):
    os.mkdir("classes")
    write_vector("classes/oak.gpkg", [box(1, 9, 1, 9)], id=[1])
    write_vector("classes/ash.gpkg", [box(1, 9, 14, 22)], id=[1])
    patterns = f"--labels {quote}classes/*.gpkg{quote} --layer {quote}*{quote}"
    result = json.loads(in_shell(f"{HSISCALE} train sce*.tif {patterns} -o new.npz {QUICK} --json"))
    assert [entry["name"] for entry in result["model"]["classes"]] == ["ash", "oak"]


def test_on_windows_a_pattern_of_one_file_serves_any_option():
    Path("district.gpkg").touch()
    given = ["--mask", "dis*.gpkg", "--layer", "*", "--field='Bob''s'", "none*.tif"]
    wanted = ["--mask", "district.gpkg", "--layer", "*", "--field=Bob's", "none*.tif"]
    assert from_windows_shell(given) == wanted
