"""Every command reads another tool's map in the same way."""

import geopandas
import numpy as np
import pytest
import rasterio

import hsiscale
from tests.samples import CRS, box, point, refused, run, run_json, write_tif, write_vector

RNG = np.random.default_rng(0)
SHARES = RNG.dirichlet([1, 2, 3], (40, 40)).transpose(2, 0, 1).astype("f4")
WATER = (np.indices((40, 40))[0] < 10).astype("u1")
WHOLE = geopandas.GeoDataFrame(geometry=[box(0, 40, 0, 40)], crs=CRS)


def summary(pixels, names=None, holds=None, **profile):
    with rasterio.open(write_tif("map.tif", pixels, **profile), "r+") as file:
        if names:
            file.descriptions = names
    return hsiscale.zonal("map.tif", WHOLE, holds=holds).iloc[0]


def test_0_is_a_class_unless_it_is_nodata():
    assert summary(WATER)[["map_class", "share"]].tolist() == ["0", 0.75]
    assert [entry["code"] for entry in run_json("sample map.tif -o a.gpkg")["classes"]] == [0, 1]
    write_vector("b.gpkg", [point(5, 5), point(20, 5), point(30, 5)], code=[1, 1, 0])
    assert run_json("assess map.tif --labels b.gpkg")["confusion"] == [[1, 0], [1, 1]]
    assert summary(WATER, nodata=0)[["map_class", "share"]].tolist() == ["1", 1]


def test_references_must_say_what_their_0_is_if_the_map_has_that_class():
    write_tif("map.tif", WATER)
    write_tif("truth.tif", WATER.T.copy())
    assert "--labels-nodata" in refused("assess map.tif --labels truth.tif")
    found = run_json("assess map.tif --labels truth.tif --labels-nodata 255")
    assert found["overall_accuracy"] == 10 / 16


@pytest.mark.parametrize(
    ("pixels", "names"),
    [
        (SHARES, "a b c"),
        (np.round(100 * SHARES).astype("u1"), "a b c"),
        (np.round(10_000 * SHARES).astype("i2"), "a b c"),
        (np.concatenate([SHARES, 3 + SHARES[:1]]), "a b c RMSE"),
        (SHARES[:1], "a"),
        (np.round(100 * SHARES[:1]).astype("u1"), "a"),
    ],
    ids=["shares", "percent", "ten-thousandths", "an error band", "one share", "one percent"],
)
def test_fractions_have_their_mean_however_they_are_stored(pixels, names):
    row = summary(pixels, names.split())
    assert row["a_mean"] == pytest.approx(SHARES[0].mean(), abs=0.001)
    assert row["a_ha"] == pytest.approx(0.09 * SHARES[0].sum(), rel=0.01)
    assert "RMSE_mean" not in row


def test_a_quantity_has_a_mean_and_no_classes():
    heights = 30 * SHARES[0]
    row = summary(heights, ["height"])
    assert row["height_mean"] == pytest.approx(heights.mean()) and "map_class" not in row
    assert "no patches" in refused("finish map.tif -o final.gpkg")


def test_holds_settles_a_doubt():
    percent = (WATER * 40).astype("u1")
    assert summary(percent)["map_class"] == "0"
    assert summary(percent, holds="fractions")["map_mean"] == pytest.approx(0.1)
    assert summary(percent, holds="quantity")["map_mean"] == 10


def test_our_own_confidence_is_a_quantity(files):
    run(
        "predict scene.tif --model model.npz -o map.tif --confidence c.tif --probability-type uint8"
    )
    row = hsiscale.zonal("c.tif", WHOLE).iloc[0]
    assert 0.5 < row["confidence_mean"] <= 1 and "map_class" not in row


def test_a_zone_across_two_tiles_is_as_on_the_whole_map():
    write_tif("whole.tif", WATER.T + 1)
    write_tif("a.tif", WATER.T[:, :10] + 1)
    moved = rasterio.open("a.tif").transform @ rasterio.Affine.translation(10, 0)
    write_tif("b.tif", WATER.T[:, 10:] + 1, transform=moved)
    zones = geopandas.GeoDataFrame(
        geometry=[box(2, 3, 8.2, 10.3), box(5.1, 5.4, 9.6, 10.3)], crs=CRS
    )
    for maps in ("whole.tif", ["a.tif", "b.tif"]):
        table = hsiscale.zonal(maps, zones)
        assert table["pixels"].tolist() == [2, 1]
        np.testing.assert_allclose(table["share"], [1.8 / 2.1, 0.4 / 0.7])
