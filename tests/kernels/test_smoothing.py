import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hsiscale.kernels.forward import Canvas
from hsiscale.kernels.simd import pad, padded
from hsiscale.kernels.smoothing import smooth


def bilateral(chances, guides, valid, radius, axis):
    total = np.zeros_like(chances)
    for d in range(-radius, radius + 1):
        distance = ((np.roll(guides, d, axis) - guides) ** 2).sum(2, keepdims=True)
        total += np.exp(-0.5 * (1.5 * d / radius) ** 2 - distance) * np.roll(chances, d, axis)
    return total / np.maximum(total.sum(2, keepdims=True), 1e-30) * valid[..., None]


@given(st.sampled_from([1, 2, 6, 17]), st.integers(1, 9), st.integers(1, 40), st.integers(2, 20))
def test_smoothing_is_a_bilateral_filter_down_and_then_across(radius, height, width, classes):
    rng, shape = np.random.default_rng(width), (height + 2 * radius, width + 2 * radius)
    valid, guides = rng.random(shape) > 0.2, rng.normal(0, 0.3, (*shape, 8))
    chances = rng.dirichlet(np.ones(classes), shape) * valid[..., None]
    planes = pad(guides.transpose(2, 0, 1), 8, shape[0], shape[1] + 16)
    canvas = Canvas(valid.astype("i2") - 1, pad(chances, *shape, padded(classes)), planes)
    out, inner = smooth(canvas, radius, True), np.s_[radius:-radius, radius:-radius]
    wanted = bilateral(bilateral(chances, guides, valid, radius, 0), guides, valid, radius, 1)[
        inner
    ]
    np.testing.assert_allclose(out.scores[valid[inner], :classes], wanted[valid[inner]], atol=1e-5)
    assert np.array_equal(out.classes, np.where(valid[inner], wanted.argmax(2), -1))
