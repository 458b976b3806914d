import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hsiscale.kernels.forward import GUIDES, Scores
from hsiscale.kernels.simd import LANES, pad, padded
from hsiscale.kernels.smoothing import smooth


def bilateral(scores, guides, valid, radius, axis, power):
    total = np.zeros_like(scores)
    for d in range(-radius, radius + 1):
        distance = ((np.roll(guides, d, axis) - guides) ** 2).sum(2, keepdims=True) ** (power // 2)
        total += np.exp(-0.5 * (1.5 * d / radius) ** 2 - distance) * np.roll(scores, d, axis)
    return total / np.maximum(total.sum(2, keepdims=True), 1e-30) * valid[..., None]


@given(
    st.sampled_from([1, 2, 6, 17]),
    st.integers(1, 9),
    st.integers(1, 40),
    st.integers(2, 20),
    st.booleans(),
)
def test_smoothing_is_a_bilateral_filter_down_and_then_across(
    radius, height, width, classes, sharp
):
    power = 4 if sharp else 2
    rng = np.random.default_rng(width)
    shape = (height + 2 * radius, width + 2 * radius)
    valid = rng.random(shape) > 0.2
    guides = rng.normal(0, 0.3, (*shape, GUIDES))
    scores = rng.dirichlet(np.ones(classes), shape) * valid[..., None]
    canvas = Scores(
        classes=np.where(valid, 0, -1).astype("i2"),
        scores=pad(scores, *shape, padded(classes)),
        guides=pad(guides.transpose(2, 0, 1), GUIDES, shape[0], shape[1] + LANES),
    )
    out = smooth(canvas, radius, keep_scores=True, sharp=sharp)
    inner = np.s_[radius:-radius, radius:-radius]
    after_down = bilateral(scores, guides, valid, radius, axis=0, power=power)
    wanted = bilateral(after_down, guides, valid, radius, axis=1, power=power)[inner]
    np.testing.assert_allclose(out.scores[valid[inner], :classes], wanted[valid[inner]], atol=1e-5)
    product = scores[inner] * (wanted + 0.02) ** power
    as_prior = smooth(canvas, radius, keep_scores=True, as_prior=True, sharp=sharp).scores[
        valid[inner], :classes
    ]
    np.testing.assert_allclose(
        as_prior, product[valid[inner]] / product[valid[inner]].sum(1, keepdims=True), atol=1e-4
    )
    assert np.array_equal(out.classes, np.where(valid[inner], wanted.argmax(2), -1))
