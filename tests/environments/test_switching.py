import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_allclose, assert_mean
from common import THREE_REGIMES, stationary
from scipy import stats

import jaxepi as je
from jaxepi._numerics.random import as_stream

SWAP = [[0, 1], [1, 0]]
DISTRIBUTIONS = [
    (je.Exponential(rate=2), stats.expon(scale=0.5)),
    (je.Gamma(shape=6, rate=0.8), stats.gamma(6, scale=1.25)),
    (je.Gamma(shape=0.2, rate=3), stats.gamma(0.2, scale=1 / 3)),
    (je.Weibull(shape=0.6, scale=2), stats.weibull_min(0.6, scale=2)),
    (je.LogNormal(mu=0.3, sigma=0.9), stats.lognorm(0.9, scale=np.exp(0.3))),
]


@jax.jit
def sojourns(environment):
    """The first two sojourns of many paths."""

    def two(stream):
        first = environment.first_sojourn(stream, jnp.zeros(()))
        tries = jax.vmap(
            lambda at: environment.next_sojourn(stream, first.number, first.regime, at)
        )(jnp.arange(8, dtype=jnp.int32))
        return first, jax.tree.map(lambda leaf: leaf[jnp.argmin(tries.rejected)], tries)

    return jax.vmap(two)(jax.vmap(as_stream(0).child)(jnp.arange(50_000)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: je.Markov([[-1, 1], [2, -1]]), "row 1 sums to 1"),
        (lambda: je.Markov([[0.9, 0.1], [0.2, 0.8]]), "looks like a transition matrix"),
        (
            lambda: je.Markov([[-1, 1], [0, 0]]),
            "reducible: regime 0 cannot be reached from regime 1",
        ),
        (lambda: je.Markov([[1, -1], [1, -1]]), r"generator\[0\]\[1\] is negative"),
        (lambda: je.Markov([[-1, 1]]), "square"),
        (lambda: je.Markov([[-1, 1], [1]]), "real numbers"),
        (lambda: je.Markov([[-1, np.nan], [1, -1]]), "finite"),
        (lambda: je.Markov([[-1, 1], [1, -1]], start=2), "no regime 2"),
        (lambda: je.Markov([[-1, 1], [1, -1]], start="wet", names=["Wet", "Dry"]), "mean 'Wet'"),
        (lambda: je.Markov([[-1, 1], [1, -1]], names=["one"]), "2 different strings"),
        (lambda: je.SemiMarkov([[0, 0.9], [1, 0]], [je.Fixed(1)] * 2), "row 0 sums to 0.9"),
        (lambda: je.SemiMarkov([[0.5, 0.5], [1, 0]], [je.Fixed(1)] * 2), "zeros on its diagonal"),
        (lambda: je.SemiMarkov(SWAP, [je.Fixed(1)]), "list of 2 distributions"),
        (lambda: je.Gamma(shape=0, rate=1), "shape of a Gamma distribution must be positive"),
        (lambda: je.Schedule([2, 1], [0, 1, 0]), r"times\[1\] = 1 follows 2"),
        (lambda: je.Schedule([1, 2], [0, 1]), "must list 3 regimes"),
        (lambda: je.Schedule([1], [0, -1]), "no regime -1"),
        (lambda: je.Schedule([1, 9], [0, 1, 0], period=7), "between 0 and its period"),
        (lambda: je.Filtered(je.Markov([[-1, 1], [1, -1]]), [0, 1, 2]), "signal must have 2"),
    ],
)
def test_a_bad_environment_names_its_offender(make, message):
    with pytest.raises(je.ModelError, match=message):
        make()


def test_a_markov_chain_has_the_distribution_of_its_generator():
    chain, exits = je.Markov(THREE_REGIMES), -np.diag(THREE_REGIMES)
    assert_allclose(chain.occupancy(), stationary(THREE_REGIMES), rtol=1e-12)
    first, second = sojourns(chain)
    pairs = np.eye(9)[3 * first.regime + second.regime]
    jumps = THREE_REGIMES / exits[:, None] + np.eye(3)
    assert_mean(pairs, (stationary(THREE_REGIMES)[:, None] * jumps).ravel(), max_error=0.003)
    assert stats.kstest(second.duration * exits[second.regime], "expon").pvalue > 1e-4


def test_a_rare_regime_keeps_its_digits(float32):
    occupancy = je.Markov([[-1e-6, 1e-6], [1e6, -1e6]]).occupancy()
    assert occupancy[1] == pytest.approx(1e-12, rel=1e-5, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("distribution", "exact"), DISTRIBUTIONS, ids=lambda distribution: type(distribution).__name__
)
def test_sojourns_are_exact_and_start_in_the_stationary_state(distribution, exact):
    first, second = sojourns(je.SemiMarkov(SWAP, [distribution, je.Fixed(duration=1.5)]))
    assert stats.kstest(second.duration[second.regime == 0], exact.cdf).pvalue > 1e-4
    assert np.all(second.duration[second.regime == 1] == 1.5)
    assert_mean(first.regime == 0, exact.mean() / (exact.mean() + 1.5), max_error=0.003)
    # What is left of the sojourn under way has the mean E[τ²] / 2 E[τ].
    left = exact.moment(2) / (2 * exact.mean())
    assert_mean(first.duration[first.regime == 0], left, max_error=0.04 * left)
    assert_mean(first.duration[first.regime == 1], 0.75, max_error=0.007)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("distribution", "exact"), DISTRIBUTIONS, ids=lambda distribution: type(distribution).__name__
)
def test_quadrature_over_a_holding_time(distribution, exact):
    durations, weights = jax.jit(lambda distribution: distribution.quadrature(257))(distribution)
    expected = exact.expect(lambda time: np.exp(-3 * time), epsabs=1e-12)
    assert np.exp(-3 * durations) @ weights == pytest.approx(expected, abs=1e-9)
    assert distribution.faster(4.0).mean() == pytest.approx(exact.mean() / 4)
