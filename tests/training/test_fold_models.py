import numpy as np
import pytest
import xarray as xr

from hsiscale.labels.reading import read_labels
from hsiscale.options import LabelOptions, Settings
from hsiscale.prediction.layers import PROBABILITIES
from hsiscale.prediction.predictor import make_predictor, predict_chunk
from hsiscale.scenes.arrays.dataarray import from_dataarray
from hsiscale.targets import TARGETS
from hsiscale.training.data.training_set import prepare_training
from hsiscale.training.validation.fold_models import FoldModels, smoothed
from hsiscale.training.validation.selection import choose_committee
from tests import samples

RADIUS = 3


@pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")
@pytest.mark.parametrize("dates", [1, 6])
def test_held_out_labels_get_what_their_folds_map_shows_under_each_smoothing(dates):
    farm = samples.farm(noise=600)
    pixels = farm.pixels.astype("f4")
    pixels[:4, 10:30, 20:50] = np.nan  # A hole, or a gap in the first date.
    cube = xr.DataArray(pixels, dims=("band", "y", "x"))
    if dates > 1:
        by_date = pixels.reshape(dates, -1, *pixels.shape[1:])
        cube = xr.DataArray(by_date, dims=("time", "band", "y", "x"))
    scene = from_dataarray(cube, "farm")
    raster = from_dataarray(xr.DataArray(farm.train[None], dims=("band", "y", "x")), "labels")
    settings = Settings(**samples.FIXED)
    labels = read_labels([(raster, [(0, scene.grid)])], LabelOptions())
    training = prepare_training(scene, labels, settings, TARGETS["classes"])
    networks = choose_committee(training).fold_networks
    weights = [network.with_spatial_factors(None) for network in networks]

    plain, sharp = FoldModels(training, weights).smoothed_both_ways(RADIUS)

    assert np.abs(plain - sharp).max() > 0.01
    for fold, own in enumerate(weights):
        held = training.sample.folds == fold
        labels = training.sample.labels[np.flatnonzero(held)]
        for found, is_sharp in ((plain, False), (sharp, True)):
            predictor = make_predictor(smoothed(training.model(own), RADIUS, is_sharp))
            [whole] = predict_chunk(predictor, pixels, None, scene.grid.window, [PROBABILITIES])
            np.testing.assert_allclose(found[held], whole[:, labels.rows, labels.cols].T, atol=1e-4)
