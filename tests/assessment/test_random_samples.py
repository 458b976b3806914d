"""A sample is weighted by the strata in which it was drawn, whatever map it assesses."""

import geopandas
import numpy as np
import pytest

import hsiscale
from hsiscale.assessment.metrics import estimate_from_strata
from tests.samples import TRANSFORM, box, refused, run, run_json, write_tif

ROWS, COLS = np.indices((200, 200))
MAPPED = np.select([COLS < 170, COLS < 190], [1, 2], 3).astype("u1")
# The large class is right, and the two small ones are half wrong.
TRUTH = np.where(ROWS % 2, MAPPED, 1)


def drawn(line="sample map.tif -o check.gpkg --per-class 400"):
    write_tif("map.tif", MAPPED)
    run(line)
    points = geopandas.read_file("check.gpkg")
    cols, rows = ~TRANSFORM @ (points.geometry.x.values, points.geometry.y.values)
    points["reference"] = TRUTH[rows.astype(int), cols.astype(int)]
    points.to_file("check.gpkg", layer="points")
    return points


def test_stehmans_worked_example():
    def letters(text):
        return np.array(["ABCD".index(letter) for letter in text.replace(" ", "")])

    found = estimate_from_strata(
        np.repeat(np.arange(4), 10),
        letters("AAAAACBABC ABBBBBAABB CCCCCDDBBA DDDDDDDCCB"),
        letters("AAAAAAABBB ABBBBBBBBB BBCCCCCCBB DDDDDDDDDD"),
        np.array([40_000, 30_000, 20_000, 10_000]),
        4,
        None,
    )
    shares = found.shares
    figures = [
        shares.trace(),
        shares[0].sum(),
        *shares[1, 1] / [shares[:, 1].sum(), shares[1].sum()],
    ]
    np.testing.assert_allclose(figures, [0.63, 0.35, 0.574, 0.794], atol=0.001)
    errors = np.array([found.half_width, found.columns["users_accuracy_ci95"][1]]) / 1.96
    np.testing.assert_allclose(errors, [0.085, 0.125], atol=0.001)


@pytest.mark.parametrize(
    ("other", "truth"),
    [
        (MAPPED, 0.925),
        (np.where(ROWS < 100, 2, MAPPED), 0.4875),
        (np.where(COLS < 85, 0, MAPPED), 20_000 / 23_000),
    ],
    ids=["the same", "another map", "a part"],
)
def test_the_figure_is_that_of_the_whole_map(other, truth):
    drawn()
    write_tif("other.tif", other.astype("u1"), nodata=0)
    found = run_json("assess other.tif --labels check.gpkg")
    assert found["overall_accuracy"] == pytest.approx(truth, abs=0.035)
    assert found["interval"][0] < truth < found["interval"][1]


def test_python_weights_the_points_too():
    assert hsiscale.assess(write_tif("map.tif", MAPPED), drawn()).overall_accuracy == pytest.approx(
        0.925, abs=0.01
    )


def test_merged_classes_keep_their_own_weights():
    drawn()
    run("finish map.tif -o merged.tif --merge wide=1,2")
    found = run_json("assess merged.tif --labels check.gpkg")
    assert found["overall_accuracy"] == pytest.approx(0.975, abs=0.005)


def test_a_sample_of_one_part_does_not_speak_for_the_whole():
    extent = ",".join(map(str, box(0, 100, 0, 200).bounds))
    drawn(f"sample map.tif -o check.gpkg --extent {extent}")
    assert "drawn from 50% of the area" in refused("assess map.tif --labels check.gpkg")
    assert run_json(f"assess map.tif --labels check.gpkg --extent {extent}")["warnings"] == []


def test_suggested_places_are_no_sample():
    write_tif("sure.tif", np.random.default_rng(0).random(MAPPED.shape, "f4"))
    drawn("sample map.tif --confidence sure.tif -o check.gpkg")
    assert "suggested places" in refused("assess map.tif --labels check.gpkg")
