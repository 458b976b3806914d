import numpy as np
import scipy.spatial
from hypothesis import given
from hypothesis import strategies as st

from hsiscale.kernels.nearest import nearest_distances
from hsiscale.kernels.simd import pad, padded


@given(st.integers(1, 120), st.integers(1, 40), st.integers(1, 70))
def test_the_distances_are_those_to_the_nearest_prototype(count, depth, prototype_count):
    rng = np.random.default_rng(count)
    points, prototypes = rng.normal(size=(count, depth)), rng.normal(size=(prototype_count, depth))
    wanted = scipy.spatial.distance.cdist(points, prototypes).min(1)
    found = nearest_distances(pad(points, count, padded(depth)), prototypes)
    np.testing.assert_allclose(found, wanted, atol=2e-3)
