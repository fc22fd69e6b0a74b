import jax
import numpy as np
import pytest
from assertions import assert_allclose, assert_array_equal, assert_covers, assert_within
from common import noisy_sis, seir, sis
from reference import REFERENCE, ROUNDING
from scipy import optimize, stats

import jaxepi as je
from jaxepi._backends.compiling import jit


@pytest.mark.slow
@pytest.mark.parametrize("name", ["svirs-extinction", "svirs-persistence"])
def test_critical_coverage_and_speed(name):
    model, truth = je.example(name), REFERENCE[name]
    coverage, speed = je.critical(model, "q", (0, 1)), je.critical(model, "speed", (1e-3, 10))
    assert_covers(coverage, truth["critical_common_q"], ROUNDING)
    assert_covers(speed, truth["critical_common_switching_rate"] / 20, ROUNDING)


def test_no_crossing_and_several_crossings_are_explained():
    with pytest.raises(je.PolicyError, match=r"persists throughout: even q = 0.5 leaves λ at 1\."):
        je.critical(je.example("svirs-extinction"), "q", (0, 0.5))
    humped = sis(flows=["S -> I: 4 * beta * (1 - beta) * I", "I -> S: gamma * I"])
    with pytest.raises(je.PolicyError, match=r"more than once.*0\.109 to 0\.125 and in 0\.875"):
        je.critical(humped, "beta", (0, 1))
    with pytest.raises(je.ModelError, match=r"At beta = 2: .*negative rate"):
        je.critical(humped, "beta", (0, 2))
    assert je.critical(humped.with_parameters(gamma=0.75), "beta", (0.25, 0.5)).value == 0.25


@pytest.mark.slow
def test_a_root_is_differentiated_implicitly_under_jit_and_vmap():
    def root(gamma):
        model = sis(flows=["S -> I: beta^2 * I", "I -> S: gamma * I"]).with_parameters(gamma=gamma)
        return je.critical(model, "beta", (0, 3)).value

    gammas = np.array([0.3, 2.0])
    found = jit(jax.vmap(lambda x: (root(x), jax.grad(root)(x), jax.hessian(root)(x))))(gammas)
    assert_allclose(found, [gammas**0.5, gammas**-0.5 / 2, -(gammas**-1.5) / 4], rtol=1e-10)


def test_a_sweep_over_parameters_and_the_environment():
    grid = {
        "beta[0]": np.linspace(0, 1, 50),
        "generator[0,1]": np.linspace(0.1, 5, 45),
        "gamma": [0.3],
    }
    found = je.sweep(noisy_sis(), grid)
    first = 2 / (2 + found["generator[0,1]"])
    expected = found["beta[0]"] * first + 0.2 * (1 - first) - found["gamma"] - 0.005
    assert found["threshold"].dims == tuple(grid)
    expected = expected.transpose(*grid)
    assert_within(
        found["threshold"], expected, found["error"], max_error=1e-12, reach=1, slack=1e-15
    )

    ax = je.plot_sweep(found)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("beta[0]", "generator[0,1]")
    beta, rate = ax.collections[1].get_paths()[0].vertices.T
    assert_allclose((2 * beta + 0.2 * rate) / (2 + rate), 0.305, atol=1e-3)
    lines = je.plot_sweep(found.isel({"generator[0,1]": [0, 1]}), hue="generator[0,1]").lines
    assert_array_equal(lines[1].get_ydata(), found["threshold"][:, 1, 0])


@pytest.mark.slow
def test_a_sweep_names_the_point_at_fault():
    with pytest.raises(je.ModelError, match=r"At gamma = -1: .*negative rate"):
        je.sweep(noisy_sis(), {"gamma": [1, -1]})
    with pytest.raises(je.ModelError, match=r"At generator\[0,1\] = 0: .*reducible"):
        je.sweep(noisy_sis(), {"generator[0,1]": [0, 1]})
    growing = sis(flows=["S -> I: beta * S * I", "-> S: 1", "S -> : gamma * S"])
    with pytest.raises(je.ThresholdError, match=r"At gamma = 0: .*without bound"):
        je.sweep(growing, {"gamma": [1, 0]})


@pytest.mark.slow
def test_a_monte_carlo_sweep_is_smooth():
    model = seir([0.9, 0.05], je.Markov([[-1, 1], [1, -1]]))
    # Without controls the noise is plain to see, and this range crosses changes of the default
    # step.
    plain, grid = (
        je.MonteCarlo(paths=256, control_variates=False),
        {"beta[0]": np.linspace(0.4, 2, 33)},
    )
    found, exact = je.sweep(model, grid, method=plain), je.sweep(model, grid)
    misses = (found["threshold"] - exact["threshold"]).values
    assert_within(found["threshold"], exact["threshold"], found["error"], max_error=0.005)
    assert np.all(np.abs(np.diff(misses, 2)) < 0.02 * found["error"].values.min())


def test_uncertain_parameters():
    model = sis(
        flows=["S -> I: (1 - q) * beta * I", "I -> S: gamma * I"],
        parameters={"beta": 1, "gamma": 0.4, "q": 0.5},
    )
    prior = stats.lognorm(0.2)
    draws = prior.rvs(4000, random_state=0)
    found = je.uncertainty(model, {"beta": draws})
    assert_allclose(found.threshold.value, draws / 2 - 0.4, atol=1e-14)
    assert_covers(found.extinction_probability, prior.cdf(0.8), max_error=0.007)
    coverage = found.coverage("q", (0, 1), probability=0.9)
    assert_covers(coverage, 1 - 0.4 / prior.ppf(0.9), max_error=0.004)
    assert coverage.value == pytest.approx(1 - 0.4 / np.quantile(draws, 0.9), abs=1e-6)
    with pytest.raises(je.PolicyError, match=r"even q = 0.6 leaves it at (49|50|51)"):
        found.coverage("q", (0, 0.6), probability=0.9)
    with pytest.raises(je.ModelError, match="same number of values"):
        je.uncertainty(model, {"beta": draws, "gamma": draws[1:]})


@pytest.mark.slow
def test_the_rest_of_a_row_makes_room_for_one_chance():
    chances = [[0, 0.3, 0.7], [1, 0, 0], [1, 0, 0]]
    environment = je.SemiMarkov(chances, [je.Fixed(1)] * 3)
    model = sis(parameters={"beta": [0.4, 0.9, 0.2], "gamma": 0.4}, environment=environment)
    # Half of the time λ is 0, and otherwise it is 0.5 with this chance and else −0.2.
    assert_covers(je.critical(model, "transitions[0,1]", (0.01, 0.99)), 2 / 7, 1e-13)


def vectors(bites):
    flows = ["-> Sv: Sv * (1 - Sv) / 2", "Sv -> : m * Sv", "Iv -> : m * Iv", "Ih -> : Ih / 20"]
    flows += [f"-> Ih: {bites}", "Sv -> Iv: Sv * Ih / 2"]
    start = {"Sv": 0.2, "Ih": 1, "Iv": 0}
    return je.Model(start, flows, infected=["Ih", "Iv"], parameters={"m": 0.1})


@pytest.mark.slow
def test_a_root_beside_values_at_which_lambda_is_not_defined():
    # Vectors number 1 − 2 m. Once they die out, bites per vector have no limit.
    model = vectors("Iv / sqrt(Sv)")
    with pytest.raises(je.ThresholdError, match="died out"):
        je.threshold(model.with_parameters(m=0.8))
    truth = optimize.brentq(lambda m: np.sqrt(1 - 2 * m) / 2 - m / 20, 0.1, 0.5, xtol=1e-15)
    assert 0.5 - truth < 0.9 / 64 / 4
    assert_covers(je.critical(model, "m", (0.1, 1)), truth, 1e-14)
    with pytest.raises(je.PolicyError, match=r"wherever it can be found.*died out"):
        je.critical(model, "m", (0.499, 1))


@pytest.mark.slow
def test_a_critical_number_of_doses_among_others_that_would_empty_the_susceptibles():
    mu = 1 / (70 * 365)
    flows = ["-> S: mu * 1e6", "S -> I: S * I / 2e6", "I -> : I / 5", "S -> : doses + mu * S"]
    model = je.Model({"S": 1e6, "I": 1}, flows, infected=["I"], parameters={"mu": mu, "doses": 20})
    assert_covers(je.critical(model, "doses", (0, 200)), 0.6e6 * mu, 1e-13)
