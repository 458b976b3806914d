"""The shares that each kind of label gives a pixel, against areas worked out by hand."""

import numpy as np
import pytest
import rasterio

import hsiscale
from hsiscale.grid import Grid
from hsiscale.labels import thinning
from hsiscale.labels.reading import SHARES_OF_PIXELS, read_labels
from hsiscale.options import LabelOptions
from hsiscale.storage.paths import expand
from tests.samples import CRS, TRANSFORM, box, point, write_tif, write_vector

PLACES = [(0, Grid(64, 64, TRANSFORM, rasterio.CRS.from_string(CRS).to_wkt()))]


def shares(paths, **options):
    sources = [(path, PLACES) for path in expand(paths)]
    labels = read_labels(sources, LabelOptions(**options), SHARES_OF_PIXELS)
    return {
        (row, col): {n: round(s, 3) for n, s in zip(labels.legend.names, own, strict=True) if s}
        for row, col, own in zip(
            labels.rows.tolist(), labels.cols.tolist(), labels.fractions.tolist(), strict=True
        )
    }


def test_polygons_in_several_files_share_a_pixel_by_their_areas():
    write_vector("roofs.gpkg", [box(0, 1, 0, 1.25)], kind=["roof"])
    write_vector("trees.gpkg", [box(0, 1, 1.25, 2.5)], kind=["tree"])
    assert shares(["roofs.gpkg", "trees.gpkg"]) == {
        (0, 0): {"roof": 1},
        (0, 1): {"roof": 0.25, "tree": 0.75},
    }
    assert shares(["roofs.gpkg", "trees.gpkg"], min_cover=0.5)[0, 2] == {"tree": 1}


def test_a_class_that_is_left_with_no_pixel_is_named():
    write_vector("a.gpkg", [box(0, 2, 0, 2), box(5, 5.3, 5, 6)], kind=["roof", "hedge"])
    with pytest.warns(hsiscale.HsiscaleWarning, match="left out hedge"):
        shares("a.gpkg")


def test_two_measurements_in_a_pixel_are_averaged_and_a_blank_one_is_left_out():
    write_vector("a.gpkg", [point(3, 4), point(3, 4), point(9, 9)], green=[0.2, 0.4, np.nan])
    with pytest.warns(hsiscale.HsiscaleWarning, match="1 feature with a blank share"):
        assert shares("a.gpkg", fraction_field=("green",)) == {(3, 4): {"green": 0.3, "other": 0.7}}


def test_a_finer_raster_that_starts_inside_a_pixel_gives_its_areas():
    classes = np.tile(np.array([1, 1, 1, 2, 2, 2, 2, 2], "u1"), (5, 1))
    start = TRANSFORM @ rasterio.Affine.translation(0.6, 0) @ rasterio.Affine.scale(0.2)
    write_tif("fine.tif", classes, transform=start)
    assert shares("fine.tif") == {(0, 1): {"1": 0.2, "2": 0.8}}


def test_finer_fractions_are_averaged_and_their_scale_is_applied():
    stored = np.array([[[200, 100], [0, 100]]], "u1")
    write_tif("green.tif", stored, transform=TRANSFORM @ rasterio.Affine.scale(0.5))
    with rasterio.open("green.tif", "r+") as file:
        file.scales = [0.005]
    assert shares("green.tif") == {(0, 0): {"green": 0.5, "other": 0.5}}


def test_a_blank_share_is_0_where_the_others_fill_the_pixel():
    write_vector("a.gpkg", [point(3, 4), point(5, 5)], tree=[100.0, 40], roof=[np.nan, 60])
    assert shares("a.gpkg", fraction_field=("tree", "roof"))[3, 4] == {"tree": 1}


def test_one_band_of_many_whole_numbers_is_percent():
    write_tif("tree.tif", (np.arange(64 * 64) % 101).reshape(64, 64).astype("u1"))
    assert shares("tree.tif")[0, 30] == {"tree": 0.3, "other": 0.7}


def test_a_painted_mask_is_no_raster_of_fractions():
    picture = np.zeros((3, 64, 64), "u1")
    picture[0, :2, :2], picture[1, 4:6, :2] = 255, 255
    write_tif("mask.tif", picture)
    assert shares("mask.tif")[4, 0] == {"#00ff00": 1}


def test_a_sample_of_very_many_pixels_keeps_each_ones_shares(monkeypatch):
    monkeypatch.setattr(thinning, "MOST_SHARES", 3000)
    monkeypatch.setattr(thinning, "SAMPLE_SIZE", 2000)
    write_tif("all.tif", np.full((2, 64, 64), [[[0.25]], [[0.75]]], "f4"))
    with pytest.warns(hsiscale.HsiscaleWarning, match="It is even"):
        found = shares("all.tif")
    assert 0 < len(found) <= 1500
    assert all(own == {"1": 0.25, "2": 0.75} for own in found.values())


def test_a_percent_sign_is_heeded_among_plain_shares():
    write_vector("a.gpkg", [point(0, 0), point(0, 1), point(0, 2)], tree=["0.5", "40%", "1%"])
    labels = read_labels(
        [(*expand("a.gpkg"), PLACES)], LabelOptions(fraction_field=("tree",)), SHARES_OF_PIXELS
    )
    np.testing.assert_allclose(labels.fractions[:, 0], [0.5, 0.4, 0.01])
