from dataclasses import replace

import numpy as np
import pytest
from tensorly.datasets import load_indian_pines

import hsiscale
from hsiscale.grid import Window
from hsiscale.kernels.integer_product import integers_are_fast
from hsiscale.prediction.predictor import make_predictor, predict_chunk
from tests.samples import as_cube

pytestmark = pytest.mark.skipif(not integers_are_fast(), reason="this processor uses floats")
WHOLE = Window(0, 145, 0, 145)


@pytest.fixture(scope="module")
def pines():
    """The visible and near-infrared bands, and a small model of them."""
    data = load_indian_pines()
    pixels = np.ascontiguousarray(data.tensor.transpose(2, 0, 1)[5:70]).astype("i2")
    train, _ = hsiscale.split_random(np.asarray(data.ticks[0]).astype("u1"), 20)
    model = hsiscale.Rank1FNN(preset="paper", hidden=32, iterations=3)
    return pixels, model.fit(as_cube(pixels), train)._model


def mapped(predictor, pixels, area=WHOLE):
    return predict_chunk(predictor, pixels, None, area, ("classes", "probabilities"))


@pytest.mark.parametrize("dtype", ["i2", "u2"])
def test_integers_give_the_map_of_floats_up_to_rounding_and_the_same_in_any_chunk(pines, dtype):
    pixels, model = pines
    predictor = make_predictor(model)
    classes, probabilities = mapped(predictor, pixels.astype(dtype))
    float_classes, float_probabilities = mapped(predictor, pixels.astype("f4"))
    assert 0 < np.abs(probabilities - float_probabilities).max() <= 2e-3
    assert (classes != float_classes).mean() <= 5e-4
    by_pixel = np.ascontiguousarray(pixels.astype(dtype).transpose(1, 2, 0)).transpose(2, 0, 1)
    _, part = mapped(predictor, by_pixel, Window(31, 90, 17, 64))
    assert np.array_equal(part, probabilities[:, 31:90, 17:64])


def test_a_model_that_would_show_the_rounding_keeps_to_floats(pines):
    pixels, model = pines
    sharp = make_predictor(replace(model, temperature=0.002))
    assert np.array_equal(mapped(sharp, pixels)[1], mapped(sharp, pixels.astype("f4"))[1])
