import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_allclose
from scipy import stats

from jaxepi.inference.densities import negative_binomial, normal, poisson

COUNTS = np.array([0, 1, 2, 7, 14, 15, 511, 2**20])[:, None]
MEANS = np.array([2**-40, 0.25, 6.5, 500, 2**20 + 1000])


def arrays(*values):
    return [jnp.asarray(value, float) for value in values]


def test_a_count_far_in_the_tail_keeps_its_probability():
    found = jax.jit(negative_binomial)(*arrays(511, 6.65, 2))
    assert found.log_density == pytest.approx(-131.0541, abs=5e-5)


@pytest.mark.slow
def test_counts_match_scipy_in_both_precisions(precision):
    digits = {"float64": 1e-8, "float32": 1e-5}[precision]
    found = jax.jit(poisson)(*arrays(COUNTS, MEANS)).log_density
    assert_allclose(found, stats.poisson.logpmf(COUNTS, MEANS), digits, digits)
    for size in (0.03125, 2, 4096):
        # SciPy takes a chance of success, which rounds to 1 at the smallest mean.
        expected = stats.nbinom.logpmf(COUNTS, size, size / (size + MEANS[1:]))
        found = jax.jit(negative_binomial)(*arrays(COUNTS, MEANS[1:], size)).log_density
        assert_allclose(found, expected, digits, digits)
    found = jax.jit(negative_binomial)(*arrays(COUNTS, MEANS[1:], 1e25)).log_density
    assert_allclose(found, stats.poisson.logpmf(COUNTS, MEANS[1:]), digits, digits)


@pytest.mark.slow
def test_a_mean_of_zero_allows_only_zero_and_has_a_slope():
    counts, zero = arrays([0, 3], 0)
    for density in (poisson, lambda y, mean: negative_binomial(y, mean, 2 + mean)):
        logs = jax.jit(
            jax.value_and_grad(lambda m, density=density: density(counts, m).log_density[0])
        )(zero)
        assert logs == (0, -1)
        assert jax.jit(density)(counts, zero).log_density[1] == -np.inf


def test_the_normal_law_and_arguments_that_are_not_allowed():
    found = jax.jit(normal)(*arrays(1, [3, 3, 1, 3, np.nan], [2, 0, 0, -1, 1]))
    assert_allclose(found.log_density[:2], [stats.norm.logpdf(1, 3, 2), -np.inf])
    assert found.valid.tolist() == [True, True, False, False, False]
    found = jax.jit(negative_binomial)(*arrays(1, [-1, 1, 0, np.inf], [1, 0, 0, 1]))
    assert found.valid.tolist() == [False, False, True, False]
