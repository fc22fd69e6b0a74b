import numpy as np
from assertions import assert_allclose
from scipy import optimize

from jaxepi.inference.lbfgs import minimise


def test_a_curved_valley(precision):
    found = minimise(lambda x: (optimize.rosen(x), optimize.rosen_der(x)), np.array([-1.2, 1, -1]))
    assert_allclose(found, np.ones(3), atol=2e-3)


def test_points_without_a_likelihood_do_not_stop_the_search(precision):
    def loss(x):
        # The first step, which has unit length, lands beyond the edge.
        return (1e30, 0 * x) if x[0] > 0.3 else (1e4 * np.sum((x - 0.2) ** 2), 2e4 * (x - 0.2))

    assert_allclose(minimise(loss, np.array([0, 0.1])), [0.2, 0.2], rtol=1e-4)
