import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_allclose, assert_array_equal, assert_mean
from common import THREE_REGIMES, stationary
from reference import REFERENCE
from scipy import linalg, stats

import jaxepi as je

TS = np.linspace(0, 4, 9)


def test_the_filter_against_brute_force_with_uneven_steps_and_a_gap():
    signal, times = np.array([-1.0, 0.5, 2.0]), np.array([0, 0.1, 0.45, 0.5, 0.9, 1.3])
    y = np.array([0, 0.3, -0.2, np.nan, 0.4, 1.5])
    found = je.wonham_filter(je.Filtered(je.Markov(THREE_REGIMES), signal), times, y)

    steps, increments = np.diff(times), np.diff(y)
    moves = [linalg.expm(THREE_REGIMES * gap) for gap in np.diff([*(times[:-1] + steps / 2), 1.3])]
    joint = np.zeros(3)
    for *hidden, last in itertools.product(range(3), repeat=6):
        path = [*hidden, last]
        chance = stationary(THREE_REGIMES)[path[0]]
        chance *= np.prod(
            [move[a, b] for move, (a, b) in zip(moves, itertools.pairwise(path), strict=True)]
        )
        joint[last] += chance * np.nanprod(
            stats.norm.pdf(increments, signal[hidden] * steps, steps**0.5)
        )
    assert_allclose(found.posterior[-1], joint / joint.sum(), rtol=1e-10)
    assert found.loglik == pytest.approx(np.log(joint.sum()), rel=1e-10)


@pytest.mark.slow
def test_the_filter_survives_a_huge_step_signal_and_rate():
    environment = je.Filtered(je.Markov([[-1e6, 1e6], [3e6, -3e6]]), [0, 1e4])
    with pytest.warns(je.AccuracyWarning, match="longer than"):
        found = je.wonham_filter(environment, [0, 1e3, 1e6], [0, 1e7, -5])
    assert_allclose(found.posterior, [[0.75, 0.25]] * 3, rtol=1e-9)
    assert np.isfinite(found.loglik)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hidden-extinction", "hidden-persistence"])
def test_the_stationary_mean_and_variance_of_the_posterior(name):
    run = je.simulate(je.example(name), TS, key=0, paths=8192, dt=0.002)
    first, mean = np.asarray(run.posterior[:, 3:, 0]), REFERENCE[name]["filter_mean"]
    assert_mean(first.mean(1), mean, max_error=2e-4)
    assert_mean(((first - mean) ** 2).mean(1), REFERENCE[name]["filter_variance"], max_error=4e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.LimitWarning")
@pytest.mark.parametrize(("rate", "strength"), [(1e-3, 1e4), (300, 1), (5, 300)])
def test_the_posterior_stays_on_the_simplex_with_a_coarse_step(rate, strength):
    environment = je.Filtered(je.Markov([[-rate, rate], [rate, -rate]]), [0, strength])
    model = je.example("hidden-extinction").with_environment(environment)
    posterior = je.simulate(model, TS, key=0, paths=2048, dt=1.0).posterior
    assert posterior.min() >= 0
    assert_allclose(posterior.sum(2), 1, rtol=1e-12)


@pytest.mark.slow
def test_true_and_filtered_systems_share_their_noise_and_hidden_path():
    filtered = je.example("hidden-extinction").with_initial(I=0)
    true = filtered.with_environment(filtered.environment.markov)
    seen, real = (je.simulate(m, TS, key=3, paths=2048, dt=0.01) for m in (filtered, true))
    assert_array_equal(seen.regime, real.regime)
    assert_allclose(seen["S"], real["S"], rtol=1e-12)
    assert real.posterior is None


def test_a_diffusion_on_a_grid_converges_at_second_order():
    # The stationary distribution of this Jacobi process is Beta(3, 5).
    def miss(cells):
        chain, levels = je.diffusion_chain(
            lambda x: 1.5 * (1 - x) - 2.5 * x, lambda x: jnp.sqrt(x * (1 - x)), cells
        )
        return abs(chain.occupancy() @ levels**2 - stats.beta(3, 5).moment(2))

    coarse, fine = miss(16), miss(64)
    assert fine < 1e-4
    assert np.log(coarse / fine) / np.log(4) > 1.7
