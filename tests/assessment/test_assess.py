import json
import os
import re

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
import sklearn.metrics
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from rasterio import Affine

import hsiscale
from tests.samples import (
    QUICK,
    TRANSFORM,
    box,
    point,
    read,
    refused,
    run,
    run_json,
    write_tif,
    write_vector,
)


@pytest.mark.filterwarnings("ignore")
@given(st.lists(st.tuples(st.integers(1, 5), st.integers(1, 6)), min_size=1, max_size=50))
def test_the_metrics_equal_scikit_learns(pairs):
    truth, mapped = np.array(pairs).T
    found = hsiscale.assess(xr.DataArray(mapped[None], dims=("y", "x")), truth[None])
    assert np.array_equal(found.confusion, sklearn.metrics.confusion_matrix(truth, mapped))
    scores = (
        sklearn.metrics.accuracy_score,
        sklearn.metrics.balanced_accuracy_score,
        sklearn.metrics.cohen_kappa_score,
    )
    np.testing.assert_allclose(
        [found.overall_accuracy, found.mean_class_accuracy, found.kappa],
        [s(truth, mapped) for s in scores],
        atol=1e-12,
    )
    wanted = sklearn.metrics.precision_recall_fscore_support(truth, mapped, zero_division=np.nan)[
        :3
    ]
    columns = [
        [entry[key] for entry in found.classes]
        for key in ("users_accuracy", "producers_accuracy", "f1")
    ]
    np.testing.assert_allclose(np.array(columns, float), wanted)


def test_olofssons_worked_example():
    sizes, counts = (
        [200_000, 150_000, 3_200_000, 6_450_000],
        [[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]],
    )
    write_tif("map.tif", np.repeat(np.arange(1, 5, dtype="u1"), sizes).reshape(4000, 2500))
    codes = [np.repeat([1, 2, 3, 4], row) for row in counts]
    places = np.concatenate(
        [
            start + 7 * np.arange(len(c))
            for start, c in zip(np.cumsum([0, *sizes]), codes, strict=False)
        ]
    )
    write_vector(
        "points.gpkg", [point(*divmod(p, 2500)) for p in places], reference=np.concatenate(codes)
    )
    found = run_json("assess map.tif --labels points.gpkg --design stratified")

    def column(key):
        return [entry[key] for entry in found["classes"]]

    np.testing.assert_allclose(column("area_ha"), [21_158, 11_686, 285_770, 581_386], atol=0.6)
    np.testing.assert_allclose(column("area_ha_ci95"), [6_158, 3_756, 15_510, 16_282], atol=0.6)
    np.testing.assert_allclose(column("producers_accuracy"), [0.75, 0.85, 0.93, 0.96], atol=0.006)
    np.testing.assert_allclose(column("users_accuracy_ci95"), [0.07, 0.10, 0.04, 0.02], atol=0.006)
    np.testing.assert_allclose(
        [found["overall_accuracy"], *found["interval"]], [0.95, 0.93, 0.965], atol=0.006
    )
    assert (
        "21,157.76 ± 6,157.63"
        in run("assess map.tif --labels points.gpkg --design stratified").stdout
    )


def test_areas_are_true_on_a_geographic_grid():
    """On a sphere, the zone between two latitudes has the area R² × Δλ × Δsin(φ)."""
    classes = np.repeat(np.array([1, 2], "u1"), 300)[:, None].repeat(10, 1)
    grid = {"crs": "+proj=longlat +R=6371000", "transform": Affine(0.1, 0, 10, 0, -0.1, 70)}
    write_tif("map.tif", classes, **grid)
    found = run_json("assess map.tif --labels map.tif --design stratified")
    zones = 6371000**2 * np.radians(1) * -np.diff(np.sin(np.radians([70, 40, 10]))) / 1e4
    np.testing.assert_allclose([entry["area_ha"] for entry in found["classes"]], zones, rtol=2e-4)


def test_text_references_go_through_the_maps_legend(files, farm):
    names, (rows, cols) = np.array(["", "d", "c", "b", "a"]), np.nonzero(farm.train)
    write_vector(
        "all.gpkg", list(map(point, rows, cols)), kind=names[farm.train[rows, cols]].tolist()
    )
    run(f"classify scene.tif --labels all.gpkg -o map.tif --no-estimate {QUICK}")
    write_vector(
        "some.gpkg", [box(3, 9, 3, 9), box(3, 9, 15, 21), point(40, 40)], kind=["d", "C", "new"]
    )
    found = run_json("assess map.tif --labels some.gpkg")
    fresh = (farm.train[3:9, np.r_[3:9, 15:21]] == 0).sum()
    assert found["overall_accuracy"] == pytest.approx(fresh / (fresh + 1))
    assert any("no class new" in warning for warning in found["warnings"])
    assert "no class names" in refused("assess labels.tif --labels some.gpkg")


def test_references_on_nodata_are_counted_apart_and_points_in_one_pixel_all_count():
    write_tif("map.tif", np.array([[0, 1, 2]], "u1"), nodata=0)
    write_vector("a.gpkg", [point(0, 0), point(0, 1), point(0, 1), point(0, 2)], code=[1, 1, 2, 2])
    found = run_json("assess map.tif --labels a.gpkg")
    assert found["confusion"] == [[1, 0], [1, 1]]
    assert "Another 1 lay where map.tif has no class" in found["method"]


def test_a_stratified_sample_is_even_within_each_class_and_feeds_assess():
    classes = np.ones((1500, 1100), "u1")
    classes[:, :100], classes[0, :3] = 2, 3
    write_tif("map.tif", classes)
    run("sample map.tif -o points.gpkg --per-class 400")
    meta, _, shapes, (codes, _, _, references) = pyogrio.raw.read("points.gpkg")
    cols, rows = (
        np.floor(v).astype(int)
        for v in ~TRANSFORM @ shapely.get_coordinates(shapely.from_wkb(shapes)).T
    )
    assert meta["crs"] == "EPSG:32633" and set(references) == {None}
    assert np.array_equal(classes[rows, cols], codes) and np.bincount(codes).tolist() == [
        0,
        400,
        400,
        3,
    ]
    assert abs(rows[codes == 1].mean() - 750) < 70 and abs(cols[codes == 1].mean() - 600) < 50
    found = run_json("assess map.tif --labels points.gpkg --field map_code")
    assert found["classes"][0]["area_ha"] == pytest.approx(1500 * 1000 * 0.09)


def test_a_stratum_without_references_is_refused():
    write_tif("map.tif", np.array([[1, 1, 2]], "u1"))
    write_vector("a.gpkg", [point(0, 0), point(0, 1)], code=[1, 1])
    assert "have none: 2" in refused("assess map.tif --labels a.gpkg --design stratified")


def test_a_sample_is_scored_by_its_references_alone_as_names_or_codes(files):
    run("predict scene.tif --model model.npz -o map.tif --confidence c.tif")
    run("sample map.tif -o empty.gpkg")
    assert "Fill that in" in refused("assess map.tif --labels empty.gpkg --design stratified")
    write_vector("mixed.gpkg", [point(5, 5), point(5, 17)], reference=["1", "unknown"])
    assert run_json("assess map.tif --labels mixed.gpkg")["overall_accuracy"] == 0.5
    write_vector("keep.gpkg", [box(0, 20, 0, 72)], n=[1])
    run("sample map.tif --confidence c.tif --mask keep.gpkg --count 5 -o more.gpkg")
    assert shapely.within(
        shapely.from_wkb(pyogrio.raw.read("more.gpkg")[2]), box(0, 20, 0, 72)
    ).all()


@pytest.mark.parametrize("place", [{}, {"crs": None, "transform": None}])
def test_references_that_trained_the_map_are_not_counted(farm, place):
    for name, pixels in {"scene": farm.pixels, "labels": farm.train}.items():
        write_tif(f"{name}.tif", pixels, **place)
    write_tif("others.tif", farm.truth * (farm.train == 0), **place)
    write_tif(
        "half.tif", farm.train + farm.truth * (farm.train == 0) * (np.arange(72) < 6), **place
    )
    run(f"classify scene.tif --labels labels.tif -o map.tif --no-estimate {QUICK}")
    assert "trained the map" in refused("assess map.tif --labels labels.tif")
    fresh = (farm.train == 0) & (np.arange(72) < 6)
    half = run_json("assess map.tif --labels half.tif")
    assert half["overall_accuracy"] == pytest.approx((read("map.tif") == farm.truth)[fresh].mean())
    assert f"Another {np.count_nonzero(farm.train)} trained the map" in half["method"]
    assert run_json("assess map.tif --labels others.tif")["warnings"] == []
    forced = run_json("assess map.tif --labels labels.tif --force")
    assert np.sum(forced["confusion"]) == np.count_nonzero(farm.train)


def test_training_labels_are_noticed_in_a_part_of_a_saved_models_map(files):
    extent = ",".join(map(str, box(11, 50, 7, 40).bounds))
    run("predict scene.tif --model model.npz -o map.zarr --extent", extent)
    assert "trained the map" in refused("assess map.zarr --labels labels.tif")


def test_a_map_says_no_more_of_its_labels_places_than_a_checksum(files, farm, monkeypatch):
    run(f"classify scene.tif --labels labels.tif -o map.tif --save-model m.npz {QUICK}")
    with rasterio.open("map.tif") as file:
        of_labels = [value for tag, value in file.tags().items() if "LABELS" in tag]
    assert list(map(len, of_labels)) == [8]
    monkeypatch.setenv("XDG_CACHE_HOME", os.path.abspath("another account"))
    assert "trained the map" in refused("assess map.tif --labels labels.tif")


@pytest.mark.parametrize(
    ("codes", "words"),
    [
        ([0, 2, 3, 4, 1], "different codes: 9.% would agree with the references' 1 as 4"),
        ([0, 2, 1, 3, 4], "different codes"),
        ([0, 1, 2, 3, 40], "the references' 40 as 4"),
    ],
)
def test_references_under_other_codes_are_refused(files, farm, model, codes, words):
    classes = model.predict(farm.cube)
    legend = [
        {"code": code, "name": name, "color": "#102030"} for code, name in enumerate("abcd", 1)
    ]
    hsiscale.write_map(classes.assign_attrs(legend=json.dumps(legend)), "map.tif")
    write_tif("other.tif", np.array(codes, "u1")[farm.truth * (farm.train == 0)])
    assert re.search(words, refused("assess map.tif --labels other.tif"))


def test_a_map_that_is_merely_poor_is_not_said_to_have_other_codes(farm):
    write_tif("map.tif", np.random.default_rng(0).integers(1, 5, farm.truth.shape, "u1"))
    write_tif("truth.tif", farm.truth)
    assert run_json("assess map.tif --labels truth.tif")["warnings"] == []


def test_references_outside_the_extent_are_said_to_lie_there():
    write_tif("ones.tif", np.ones((4, 4), "u1"))
    extent = ",".join(map(str, box(0, 4, 0, 3).bounds))
    result = run_json("assess ones.tif --labels ones.tif --extent", extent)
    assert "Another 4 lay outside the extent" in result["method"]
