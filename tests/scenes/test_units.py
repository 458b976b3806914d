"""Tiles and training scenes are brought to one unit, or stop the job."""

import numpy as np
import pytest
import rasterio

import hsiscale
from tests.samples import FIXED, TRANSFORM, write_tif


def tiles(west, east, **declared):
    write_tif("a.tif", west[..., :36])
    write_tif("b.tif", east[..., 36:], transform=TRANSFORM @ rasterio.Affine.translation(36, 0))
    with rasterio.open("b.tif", "r+") as file:
        for name, value in declared.items():
            setattr(file, name, [value] * file.count)
    return hsiscale.open_cube(["a.tif", "b.tif"])


@pytest.mark.parametrize(
    ("store", "declared"),
    [
        (lambda pixels: pixels / np.float32(10_000), {}),
        (lambda pixels: pixels + 1000, {"offsets": -1000}),
        (lambda pixels: pixels * 2, {"scales": 0.5}),
    ],
)
def test_what_is_certain_is_converted(farm, store, declared):
    with pytest.warns(hsiscale.HsiscaleWarning, match="b.tif were brought to the units of a.tif"):
        cube = tiles(farm.pixels, store(farm.pixels), **declared)
    np.testing.assert_allclose(cube, farm.pixels, atol=0.01)


@pytest.mark.parametrize(
    ("store", "words"),
    [
        (lambda pixels: pixels + 1500, "offset"),
        (lambda pixels: pixels // 100, "times those"),
        (lambda pixels: pixels[::-1], "reverse order"),
    ],
)
def test_any_other_difference_stops(farm, store, words):
    with pytest.raises(hsiscale.HsiscaleError, match=words):
        tiles(farm.pixels, store(farm.pixels))


def test_training_scenes_in_two_units_train_one_model(farm):
    with pytest.warns(hsiscale.HsiscaleWarning, match="brought to the units"):
        model = hsiscale.Rank1FNN(**FIXED).fit(
            [farm.cube, farm.cube / 10_000],
            [farm.train * (farm.train < 3), farm.train * (farm.train > 2)],
        )
    assert (model.predict(farm.cube) == farm.truth).mean() > 0.9
