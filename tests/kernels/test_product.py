import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hsiscale.kernels.product import multiply


@given(st.integers(1, 20), st.integers(1, 40), st.integers(1, 150))
def test_the_product_equals_numpys_for_every_shape_of_tile(rows, depth, width):
    rng = np.random.default_rng(rows)
    a, b = rng.normal(size=(rows, depth)), rng.normal(size=(depth, width))
    np.testing.assert_allclose(multiply(a, b), a @ b, atol=2e-5)


def test_a_row_does_not_depend_on_its_neighbours():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(13, 200)), rng.normal(size=(200, 75))
    assert np.array_equal(multiply(a, b)[3], multiply(a[3:4], b)[0])
