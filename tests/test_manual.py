"""The manual's own commands and examples work, so a program that follows it keeps working."""

import glob
import os
import re
import shlex
import shutil
from itertools import pairwise

import matplotlib.pyplot as plt
import pytest

from hsiscale.cli.commands import make_app
from tests import samples
from tests.samples import QUICK, ROOT, box, run, write_tif, write_vector

pytestmark = pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")

PAGES = {
    page.name: page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
NAMES = ["", "pine", "oak", "town", "water"]
WRITTEN_TO = {
    "-o",
    "--report",
    "--probabilities",
    "--confidence",
    "--dissimilarity",
    "--uncertainty",
}
# These need a server or other ground, or have slow tests of their own.
NOT_RUN = r"://|\d{6},\d{6}|COMMAND|FILE|compile|qgis-plugin|sample .*unlike"


def commands_in(text):
    """The commands of each block of shell, and then each of those in a table."""
    blocks = re.findall(r"```sh\n(.*?)```", text.replace("\\\n", ""), re.DOTALL)
    blocks += re.findall(r"\| `(hsiscale [^`]*)` \|", text)
    lines = (re.findall(r"^(?:hsiscale|cd|mkdir) .*", block, re.MULTILINE) for block in blocks)
    return [each for each in lines if each]


BLOCKS = [block for text in PAGES.values() for block in commands_in(text)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory, farm):
    """The files that the manual speaks of."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(path := tmp_path_factory.mktemp("manual"))
        os.mkdir("lines")
        for name in ("scene", "other", "lines/a", "lines/b"):
            write_tif(f"{name}.tif", farm.pixels, samples.WAVELENGTHS)
        corners = [(top, left) for top in range(0, 60, 12) for left in range(0, 72, 12)]
        classes = [NAMES[farm.truth[corner]] for corner in corners]
        for name, down in {"plots": 2, "check": 8, "crowns": 8}.items():
            shapes = [box(top + down, top + down + 3, left + 4, left + 8) for top, left in corners]
            write_vector(
                f"{name}.gpkg", shapes, **{"species" if name == "crowns" else "class": classes}
            )
        write_vector("trees.gpkg", shapes, species=classes, plot=[top for top, _ in corners])
        for name in ("district", "boundary"):
            write_vector(f"{name}.gpkg", [box(0, 40, 0, 60)], name=[name])
        write_vector("towns.gpkg", [box(0, 5, 0, 5)], name=["town"])
        write_tif("clouds.tif", (farm.truth == 4).astype("u1"))
        write_vector("stems.gpkg", shapes, height=[5.0 * farm.truth[c] for c in corners])
        run("regress scene.tif --labels stems.gpkg -o height.tif --decay 0.02")
        run(f"classify scene.tif --labels plots.gpkg -o map.tif --save-model model.npz {QUICK}")
        run("spectra scene.tif --labels plots.gpkg -o spectra.sli")
    return path


def has_its_inputs(words):
    read = (word for flag, word in pairwise(words) if flag not in WRITTEN_TO)
    return all(glob.glob(word) for word in read if re.search(r"\.[A-Za-z]|\*", word))


@pytest.mark.parametrize("block", BLOCKS, ids=lambda block: block[-1][:60])
def test_the_commands_run_or_at_least_have_those_options(block, folder, monkeypatch):
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    commands = make_app().commands
    for line in block:
        program, *words = shlex.split(line, comments=True)
        if program != "hsiscale":
            for name in words:
                (monkeypatch.chdir if program == "cd" else os.mkdir)(name)
            continue
        flags = {
            flag
            for option in commands[words[0]].params
            for flag in (*option.opts, *option.secondary_opts)
        }
        assert {word for word in words if word.startswith("--")} <= flags
        if has_its_inputs(words) and not re.search(NOT_RUN, line):
            run("", *words, *{"--overwrite"} & flags)


def test_most_commands_have_their_files(folder, monkeypatch):
    monkeypatch.chdir(folder)
    runnable = [has_its_inputs(shlex.split(block[0], comments=True)) for block in BLOCKS]
    assert sum(runnable) > 0.7 * len(BLOCKS) > 25


def test_the_python_guide_runs(folder):
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    names = {}
    blocks = re.findall(r"```python\n(.*?)```", PAGES["python.md"], re.DOTALL)
    for block in blocks:
        for written in re.findall(r'(?:write_map|save)\(.*?"(\S+)"', block):
            os.remove(written)
        if "Fill in each point" in block:  # The analyst's step cannot be run.
            block = block.replace('"check.gpkg", per_class', '"drawn.gpkg", per_class')
        exec(block, names)
    plt.close("all")
    assert len(blocks) > 3 and os.path.exists("map.tif")
