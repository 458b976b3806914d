import numba
import numpy as np

from hsiscale.kernels.activation import exp
from hsiscale.kernels.simd import LANES, load, store


@numba.njit
def exponentiate(values):
    for at in range(0, len(values), LANES):
        store(values, at, exp(load(values, at)))


def test_the_polynomial_exp_is_accurate_over_its_range():
    x = np.linspace(-40, 40, 160_000, dtype=np.float32)
    found = x.copy()
    exponentiate(found)
    np.testing.assert_allclose(found, np.exp(x.astype(float)), rtol=6e-6)
