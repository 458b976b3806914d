import numpy as np
import pytest

import hsiscale
from tests.samples import FIXED, as_cube, farm


def planted(shuffled=False):
    """Band 8 tells class 1 from the rest, and bands 31 and 67 classes 2 and 3."""
    rng, truth = np.random.default_rng(0), farm().truth
    truth = rng.permutation(truth.ravel()).reshape(truth.shape) if shuffled else truth
    pixels = rng.normal(size=(90, *truth.shape))
    for code, band in enumerate((7, 30, 66), 1):
        pixels[band] += 3 * (truth == code)
    scales = 10 ** rng.uniform(-2, 3, 90)
    scales[[7, 30, 66]] = 1e-3, 1, 1e4
    return pixels * scales[:, None, None], truth * (rng.random(truth.shape) < 0.15)


@pytest.mark.parametrize(
    ("estimator", "shuffled"),
    [
        (hsiscale.Rank1FNN(), False),
        (hsiscale.Rank1FNN(seed=2), False),
        (hsiscale.Rank1FNN(), True),
        (hsiscale.Rank1Logistic(), False),
        (hsiscale.Rank1Logistic(preset="paper", iterations=3), False),
    ],
    ids=repr,
)
def test_bands_planted_in_noise_come_out_on_top_at_any_scale(estimator, shuffled):
    pixels, labels = planted(shuffled)
    explanation = estimator.fit(as_cube(pixels), labels).explain()
    assert {entry["band"] for entry in explanation.bands[:3]} == {8, 31, 67}
    assert [entry["bands"][0]["band"] for entry in explanation.classes[:3]] == [8, 31, 67]


def test_a_selection_avoids_near_duplicates():
    pixels, labels = planted()
    pixels[8] = pixels[9] = pixels[7] * 2
    chosen = hsiscale.Rank1FNN(**FIXED).fit(as_cube(pixels), labels).explain().select(3)
    assert {31, 67} < set(chosen) and len({8, 9, 10} & set(chosen)) == 1
