import colorsys
import itertools
import math

import pytest
from matplotlib.colors import to_rgb

import hsiscale
from hsiscale.legend import Legend
from tests.samples import run, run_json


def colours(*names, given=None):
    return Legend.of(range(1, len(names) + 1), dict(enumerate(names, 1)), given).colours


def looks(colour):
    hue, saturation, value = colorsys.rgb_to_hsv(*to_rgb(colour))
    if saturation < 0.15:
        return "grey"
    if 70 < 360 * hue < 170:
        return "dark green" if value < 0.55 else "green"
    return "blue" if 180 < 360 * hue < 250 else "red" if not 15 < 360 * hue < 340 else "other"


@pytest.mark.parametrize(
    ("look", "names"),
    [
        (
            "blue",
            ["water", "Water bodies", "OPEN_WATER", "Gewässer", "eau", "Água", "水体", "lakes"],
        ),
        ("dark green", ["Forest", "urban forest", "Nadelwald", "forêt", "2_trees", "MixedForest"]),
        ("green", ["low vegetation", "Grass and trees", "prairies"]),
        ("red", ["built-up", "developed", "Bâtiments", "roof"]),
        ("grey", ["forest road", "Straße", "cloud shadow"]),
    ],
)
def test_common_names_get_the_colour_that_a_reader_expects(look, names):
    assert {name: looks(colours("zzz", name)[1]) for name in names} == dict.fromkeys(names, look)


@pytest.mark.parametrize("name", ["watermelon", "non-water", "Not water", "seasonal", "deforested"])
def test_other_names_do_not_pass_for_water_or_forest(name):
    assert looks(colours(name, "road")[0]) not in ("blue", "green", "dark green")


def test_related_classes_stay_distinct():
    names = ["oak forest", "pine forest", "woods", "lake", "river", "grass", "meadow", "corn", "x"]
    chosen = colours(*names)
    assert all("green" in looks(colour) for colour in chosen[:3])
    pairs = itertools.combinations(map(to_rgb, chosen), 2)
    assert min(math.dist(*pair) for pair in pairs) > 0.15
    assert len(set(colours(*(f"forest {number}" for number in range(300))))) == 300


def test_the_users_colours_win_and_are_not_repeated():
    water, quarry, lake = colours("water", "quarry", "lake", given={1: "#ff00ff", 2: "#2f6fb4"})
    assert (water, quarry) == ("#ff00ff", "#2f6fb4")
    assert looks(lake) == "blue" and math.dist(to_rgb(lake), to_rgb(quarry)) > 0.15


def test_a_stored_legend_keeps_its_colours():
    stored = [{"code": 1, "name": "water", "color": "#86543f"}]
    assert Legend.from_json(stored).to_json() == stored


def test_info_lists_a_maps_classes(farm):
    legend = '[{"code": 1, "name": "water", "color": "#0000ff"}, {"code": 2, "name": "[b]og"}]'
    classes = farm.cube[0].copy(data=farm.truth % 2 + 1).assign_attrs(legend=legend)
    hsiscale.write_map(classes, "map.tif")
    listed = run_json("info map.tif")["classes"]
    assert [(entry["code"], entry["name"]) for entry in listed] == [(1, "water"), (2, "[b]og")]
    pixels = (farm.truth % 2 == 0).sum()
    row = ["water", "#0000ff", "1", f"{pixels:,}", f"{0.09 * pixels:.2f}"]
    assert row in map(str.split, run("info map.tif").stdout.splitlines())
