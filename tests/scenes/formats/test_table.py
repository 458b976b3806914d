"""The tables that lead from a file's suffix to its format."""

import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import hsiscale
from hsiscale.scenes import formats
from tests.samples import write_envi

PIXELS = np.arange(60, dtype="i2").reshape(3, 4, 5)


@pytest.mark.parametrize("name", [*formats._PRODUCTS, *formats._GENERAL_FORMATS])
def test_each_line_names_a_module_that_opens_scenes(name):
    assert callable(import_module(f"hsiscale.scenes.formats.{name}").open_scene)


def test_a_new_product_is_asked_first_and_leaves_other_files_to_the_general_formats(monkeypatch):
    asked = []

    def decline(path, options):
        asked.append(Path(path).name)

    module = SimpleNamespace(open_scene=decline)
    monkeypatch.setitem(sys.modules, "hsiscale.scenes.formats.new_sensor", module)
    monkeypatch.setitem(formats._PRODUCTS, "new_sensor", (".bsq",))
    assert np.array_equal(hsiscale.open_cube(write_envi("a.bsq", PIXELS)), PIXELS)
    assert np.array_equal(hsiscale.open_cube(write_envi("b.img", PIXELS)), PIXELS)
    assert asked == ["a.bsq"]
