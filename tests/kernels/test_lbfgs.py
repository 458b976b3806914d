import numpy as np
import scipy.optimize

from hsiscale.kernels.lbfgs import is_finished, loss_curve, new_search, report


def minimised(function, start, iterations):
    search = new_search(start, iterations)
    while not is_finished(search):
        loss, gradient = function(search.trial.astype(float))
        report(search, float(loss), gradient.astype("f4"))
    return search


def test_it_finds_the_minimum_of_rosenbrocks_valley_and_the_loss_never_rises():
    search = minimised(
        lambda x: (scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)), np.zeros(16), 300
    )
    np.testing.assert_allclose(search.point, 1, atol=1e-2)
    assert (np.diff(loss_curve(search)) <= 0).all()


def test_it_backs_away_from_a_loss_that_is_not_a_number():
    def barrier(x):
        with np.errstate(invalid="ignore"):
            return (50 * x - np.log(x)).sum(), 50 - 1 / x

    np.testing.assert_allclose(minimised(barrier, np.full(16, 0.1), 50).point, 0.02, rtol=1e-2)
