"""The bands of a larger scene are measured on some of its rows."""

import numpy as np

from hsiscale.labels.table import Labels
from hsiscale.options import SceneOptions
from hsiscale.scenes.opening import open_one
from hsiscale.training.data.statistics import usable_bands
from tests.samples import write_tif


def measured(pixels):
    write_tif("scene.tif", pixels, nodata=-9999)
    return usable_bands(open_one("scene.tif", SceneOptions()), Labels.none(), None).statistics


def noisy_columns():
    """All 200 bands share a slow wave of variance 5,000, and each has its own noise of 100."""
    noise = np.random.default_rng(0).normal(0, 10, (200, 384, 384))
    return (3000 + 100 * np.sin(np.arange(384) * 2 * np.pi / 192) + noise).round().astype(np.int16)


def test_some_rows_give_the_mean_the_covariance_and_the_noise():
    found = measured(noisy_columns())
    assert found.count < 384**2 / 4
    assert np.allclose(found.mean, 3000, atol=1)
    assert np.allclose(found.covariance, 5000 + 100 * np.eye(200), atol=40)
    assert np.allclose(found.noise, 100 * np.eye(200), atol=7)


def test_data_that_lies_between_those_rows_is_found():
    pixels = noisy_columns()
    pixels[:, ~np.isin(np.arange(384) % 64, [2, 3])] = -9999
    assert measured(pixels).count == 6 * 2 * 384
