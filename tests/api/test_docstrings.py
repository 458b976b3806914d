"""Every public name explains its parameters, and has an example that runs."""

import dataclasses
import doctest
import inspect
import re
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pytest

import hsiscale
from tests import samples

NAMES = {1: "crop", 2: "forest", 3: "town", 4: "water"}
FIELD_SIDE = 12


def public_objects():
    """By name. A method that two classes share is listed once."""
    found = {}
    for name in sorted(set(hsiscale.__all__) - {"__version__"}):
        value = found[name] = getattr(hsiscale, name)
        if inspect.isclass(value) and not issubclass(value, BaseException):
            for member, method in inspect.getmembers(value):
                is_code = inspect.isfunction(method) or isinstance(method, property)
                if is_code and not member.startswith("_") and method not in found.values():
                    found[f"{name}.{member}"] = method
    return found


PUBLIC = public_objects()


@pytest.fixture(scope="module")
def example_files(tmp_path_factory, farm):
    """The folder in which each example starts."""
    folder = tmp_path_factory.mktemp("examples")
    samples.write_tif(folder / "scene.tif", farm.pixels, wavelengths=samples.WAVELENGTHS)
    height, width = farm.truth.shape
    corners = [
        (top, left) for top in range(0, height, FIELD_SIDE) for left in range(0, width, FIELD_SIDE)
    ]
    plots = [samples.box(top + 4, top + 8, left + 4, left + 8) for top, left in corners]
    classes = [NAMES[farm.truth[corner]] for corner in corners]
    samples.write_vector(folder / "plots.gpkg", plots, **{"class": classes})
    others = [samples.box(top + 8, top + 10, left + 2, left + 10) for top, left in corners]
    samples.write_vector(folder / "reference.gpkg", others, **{"class": classes})
    cube = hsiscale.open_cube(folder / "scene.tif")
    labels = hsiscale.open_labels(folder / "plots.gpkg", like=cube, field="class")
    model = hsiscale.Rank1FNN(**samples.FIXED).fit(cube, labels)
    model.save(folder / "model.npz")
    hsiscale.write_map(model.predict(cube), folder / "map.tif")
    means = [farm.pixels[:, farm.truth == code].mean(axis=1) for code in NAMES]
    table = [
        ["class", *samples.WAVELENGTHS],
        *zip(NAMES.values(), *np.transpose(means), strict=True),
    ]
    (folder / "library.csv").write_text("\n".join(",".join(map(str, row)) for row in table))
    fine = [samples.box(top + 4, top + 5.5, left + 4, left + 8) for top, left in corners]
    fine += [samples.box(top + 5.5, top + 8, left + 4, left + 8) for top, left in corners]
    samples.write_vector(
        folder / "survey.gpkg", fine, **{"class": classes + classes[1:] + classes[:1]}
    )
    fine = [samples.box(top + 8, top + 9.5, left + 4, left + 8) for top, left in corners]
    fine += [samples.box(top + 9.5, top + 11, left + 4, left + 8) for top, left in corners]
    samples.write_vector(
        folder / "cover.gpkg", fine, **{"class": classes + classes[1:] + classes[:1]}
    )
    unmixer = hsiscale.Rank1Unmixer(decay=0.003).fit(cube, folder / "survey.gpkg")
    unmixer.save(folder / "unmixer.npz")
    hsiscale.write_map(unmixer.predict(cube), folder / "fractions.tif")
    for name, step in {"measured": 0, "stems": 2}.items():
        places = [(top + down + step, left + 6) for top, left in corners for down in (3, 7)]
        heights = [5.0 * farm.truth[place] for place in places]
        samples.write_vector(
            folder / f"{name}.gpkg", [samples.point(*p) for p in places], height=heights
        )
    regressor = hsiscale.Rank1Regressor(decay=0.02).fit(cube, folder / "measured.gpkg")
    regressor.save(folder / "regressor.npz")
    hsiscale.write_map(regressor.predict(cube), folder / "height.tif")
    return folder


def entries(value, heading):
    """The names that a section of a NumPy-style docstring explains."""
    pattern = rf"^{heading}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)"
    section = re.search(pattern, inspect.getdoc(value), re.MULTILINE | re.DOTALL)
    heads = re.findall(r"^(\S[^:\n]*).*\n +\S", section[1] if section else "", re.MULTILINE)
    return {name.strip(" *") for head in heads for name in head.split(",")}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, example_files):
    shutil.copytree(example_files, ".", dirs_exist_ok=True)
    text = inspect.getdoc(PUBLIC[name])
    test = doctest.DocTestParser().get_doctest(text, {"hsiscale": hsiscale}, name, None, None)
    output = []
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    result = doctest.DocTestRunner(verbose=False, optionflags=flags).run(test, out=output.append)
    plt.close("all")
    assert "Examples\n--------" in text and result.attempted, f"{name} has no example"
    assert not result.failed, "".join(output)


@pytest.mark.parametrize("name", PUBLIC)
def test_each_parameter_is_explained(name):
    value = PUBLIC[name]
    if dataclasses.is_dataclass(value) and not hasattr(value, "fit"):
        fields = {field.name for field in dataclasses.fields(value) if field.name[0] != "_"}
        assert entries(value, "Attributes") == fields
    elif inspect.isfunction(value) or hasattr(value, "fit"):
        assert entries(value, "Parameters") == set(inspect.signature(value).parameters) - {"self"}
    else:
        assert entries(value, "Parameters") == set()
