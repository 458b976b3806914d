"""Classes are joined by one rule, wherever they come from."""

import pytest

import hsiscale
from hsiscale.legend import Legend


def texts(*names):
    return Legend.of_values(names, "a file")[0]


def numbered(**codes):
    return Legend.of(codes.values(), {code: name for name, code in codes.items()})


@pytest.mark.parametrize(
    ("legends", "joint"),
    [
        ([texts("water", "crop"), texts("Water", "ash")], {1: "ash", 2: "crop", 3: "water"}),
        ([numbered(oak=5), texts("OAK", "ash")], {1: "ash", 5: "oak"}),
        ([numbered(oak=1, ash=2), numbered(ash=1, elm=2)], {1: "oak", 2: "ash", 3: "elm"}),
        ([Legend.of([1, 2]), numbered(ash=2)], {1: "1", 2: "ash"}),
        ([numbered(oak=1, ash=2), texts("2", "elm")], {1: "oak", 2: "ash", 3: "elm"}),
    ],
)
def test_a_name_says_what_a_class_is_and_failing_that_its_number(legends, joint):
    found, new_codes = Legend.join(legends)
    assert found.names_by_code == joint
    for legend, codes in zip(legends, new_codes, strict=True):
        for code, name, _ in legend:
            assert name.isdigit() or joint[codes[code]] == name.lower()


def test_spellings_in_one_file_are_one_class_under_the_commonest():
    with pytest.warns(hsiscale.HsiscaleWarning, match="Forest as forest"):
        legend, codes = Legend.of_values(["Forest", "crop", "forest", "forest"], "a file")
    assert legend.names == ("crop", "forest") and codes.tolist() == [2, 1, 2, 2]
