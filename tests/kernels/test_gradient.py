from functools import partial

import numpy as np
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from hsiscale.kernels.coverage import cover
from hsiscale.kernels.gradient import Shard
from hsiscale.model.weights import Weights
from hsiscale.training.learners.windowed.objective import Objective, shard_term
from tests import definition


@given(
    shape=st.tuples(st.integers(1, 9), st.integers(1, 14), st.integers(1, 14)),
    window=st.sampled_from([1, 3, 7]),
    sizes=st.tuples(st.integers(1, 20), st.integers(2, 18), st.integers(1, 2)),
    modes=st.sampled_from([(), (), (2,), (3, 2)]),
    activation=st.sampled_from(list(definition.ACTIVATIONS)),
    density=st.sampled_from([0.05, 0.5, 1]),
    shuffled=st.booleans(),
)
def test_gradients_equal_finite_differences_of_the_definition(
    shape, window, sizes, modes, activation, density, shuffled
):
    rng = np.random.default_rng(sum(shape))
    start = definition.random_weights(rng, shape[0], window, *sizes, modes)
    pixels = rng.normal(size=(int(np.prod(modes)) * shape[0], *shape[1:])).astype("f4")
    valid = rng.random(shape[1:]) > 0.1 * shuffled
    labelled = valid & (rng.random(shape[1:]) < density)
    valid[0, 0] = labelled[0, 0] = True
    pixels[:, ~valid] = np.nan
    rows, cols = (rng.permutation if shuffled else np.array)(np.argwhere(labelled)).T
    classes = rng.integers(0, sizes[1], len(rows))
    shares = rng.dirichlet(np.ones(len(rows)))
    covered, down, across = cover(valid, rows, cols, window)
    features = np.ascontiguousarray(pixels.reshape(len(pixels), -1).T[covered])
    shard = Shard(
        features=features,
        down=down.astype("u2"),
        across=across.astype("u2"),
        classes=classes.astype("i2"),
        weights=shares.astype("f4"),
    )
    free = Weights.from_arrays([np.ones_like(array) for array in start.arrays])
    shaping = np.eye(shape[0]) + rng.normal(0, 0.1, (shape[0],) * 2)
    objective = Objective(partial(shard_term, shard), start, free, activation, 0.0, 0.5, shaping)

    def loss(vector):
        logits = definition.logits(objective.weights(vector), activation, pixels, rows, cols)
        return -shares @ scipy.special.log_softmax(logits, 1)[np.arange(len(rows)), classes]

    value, gradient = objective(objective.start)
    assert np.isclose(value, loss(objective.start), rtol=1e-5, atol=1e-5)
    for name in objective.names:
        step = 1e-7 * rng.normal(size=len(gradient)) * objective.part_of(name)
        slope = (loss(objective.start + step) - loss(objective.start - step)) / 2e-7
        assert np.isclose(gradient @ step / 1e-7, slope, rtol=1e-3, atol=1e-4)


def test_the_work_follows_the_pixels_that_the_windows_cover():
    everywhere = np.ones((500, 500), bool)
    places = np.array([10, 200, 490])
    assert len(cover(everywhere, places, places, 5).pixels) == 3 * 25
    rows, cols = np.indices((10, 10)).reshape(2, -1) + 50
    assert len(cover(everywhere, rows, cols, 5).pixels) == 14 * 14
