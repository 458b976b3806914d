"""What the estimate says of labels that are not independent of each other."""

import geopandas
import numpy as np
import pytest

import hsiscale
from tests.samples import as_cube, box, refused, run, run_json, write_tif, write_vector

CLASSIFY = "classify scene.tif -o map.tif --overwrite --field kind"


@pytest.fixture
def plots():
    """Sixteen plots of four polygons. Each has its own colour, which says nothing of its class."""
    rng = np.random.default_rng(0)
    colours = rng.uniform(1000, 3000, (3, 4, 4)).repeat(24, axis=1).repeat(24, axis=2)
    write_tif("scene.tif", (colours + rng.normal(0, 10, colours.shape)).astype("i2"))
    corners = [(row, col) for row in range(4, 96, 12) for col in range(4, 96, 12)]
    numbers = [row // 24 * 4 + col // 24 for row, col in corners]
    kinds = rng.permutation(["oak", "pine"] * 8)[numbers].tolist()
    shapes = [box(row, row + 3, col, col + 3) for row, col in corners]
    names = [f"Plot {number}" for number in numbers]
    write_vector("plots.gpkg", shapes, kind=kinds, plot=names)
    return shapes, kinds, names


def test_labels_of_a_group_do_not_test_each_other(plots):
    apart = run_json(f"{CLASSIFY} --labels plots.gpkg")["accuracy"]
    together = run_json(f"{CLASSIFY} --labels plots.gpkg --group PLOT")["accuracy"]
    assert apart["held_out_accuracy"] > 0.95 and together["held_out_accuracy"] < 0.8
    cube = hsiscale.open_cube("scene.tif")
    for model in (
        hsiscale.Rank1FNN().fit(cube, geopandas.read_file("plots.gpkg"), group="plot"),
        hsiscale.Rank1FNN().fit(cube, hsiscale.open_labels("plots.gpkg", cube, group="plot")),
    ):
        assert model.estimate().held_out_accuracy == together["held_out_accuracy"]


def test_a_group_reaches_across_files_however_it_is_typed(plots):
    shapes, kinds, names = plots
    write_vector("a.gpkg", shapes[::2], kind=kinds[::2], plot=names[::2])
    write_vector(
        "b.gpkg", shapes[1::2], kind=kinds[1::2], plot=[f" {n.upper()}" for n in names[1::2]]
    )
    one, two = (
        run_json(f"{CLASSIFY} {labels} --group plot")["accuracy"]["confusion"]
        for labels in ("--labels plots.gpkg", "--labels a.gpkg --labels b.gpkg")
    )
    assert one == two


def test_fractions_are_held_out_by_group_too(plots):
    shapes, kinds, names = plots
    write_vector("cover.gpkg", shapes, oak=[0.8 if k == "oak" else 0.2 for k in kinds], plot=names)
    line = "unmix scene.tif --labels cover.gpkg --fraction-field oak -o map.tif --overwrite"
    apart, together = (
        run_json(f"{line} {more}")["accuracy"]["mean_absolute_error"]
        for more in ("", "--group plot")
    )
    assert apart < 0.08 and together > 0.15


def test_a_group_that_is_no_other_field_is_refused(plots):
    assert "no field 'day'" in refused(f"{CLASSIFY} --labels plots.gpkg --group day")
    assert "cannot be the group too" in refused(f"{CLASSIFY} --labels plots.gpkg --group kind")
    with pytest.raises(hsiscale.HsiscaleError, match="no field 'plot'"):
        hsiscale.Rank1FNN().fit(as_cube(np.ones((2, 4, 4))), np.eye(4, dtype="u1"), group="plot")


@pytest.mark.parametrize(("birches", "option"), [(1, ""), (4, "--group plot")])
def test_a_class_with_only_itself_to_be_tested_on_is_not_tested(plots, birches, option):
    shapes, kinds, names = plots
    for index in [0, 1, 8, 9][:birches]:
        kinds[index] = "birch"
    write_vector("few.gpkg", shapes, kind=kinds, plot=names)
    line = f"{CLASSIFY} --labels few.gpkg {option}"
    accuracy = run_json(line)["accuracy"]
    birch, *others = accuracy["classes"]
    assert accuracy["untested"] == ["birch"] and birch["producers_accuracy"] is None
    mean = np.mean([entry["producers_accuracy"] for entry in others])
    printed = run(line).stdout
    assert f"{mean:.0%} as a mean per class" in printed and "Not tested: birch." in printed
