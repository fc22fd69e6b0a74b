"""Models that none of the papers has, against independent answers."""

import contextlib

import numpy as np
import pytest
from assertions import assert_covers
from common import THREE_REGIMES, TWO_REGIMES, noisy_sis, seir, seir_matrix, sis
from oracles import floquet_exponent, markov_exponent
from reference import REFERENCE, ROUNDING
from scipy import integrate, linalg, optimize

import jaxepi as je

BETAS = [0.9, 0.05, 0.3]


def top(matrix):
    return np.linalg.eigvals(matrix).real.max()


def exact(model, truth, slack=1e-13):
    found = je.threshold(model)
    assert found.method == "exact"
    assert_covers(found, truth, slack)


def test_a_closed_sis_with_switching_and_noise():
    exact(noisy_sis(), 0.6 - 0.4 - 0.005)
    assert_covers(je.r0(noisy_sis()), 0.6 / 0.405, 1e-13)


@pytest.mark.slow
def test_a_closed_sis_with_noise_along_its_flow():
    flows = ["S -> I: beta * S * I / 1000", "I -> S: gamma * I"]
    exact(sis(flows=flows, noise=["S -> I: 0.001 * S * I"]), 0.8 - 0.4 - 0.5)


@pytest.mark.slow
def test_a_noise_term_with_the_text_of_a_flow_is_still_noise():
    flows = ["S -> I: beta * S * I / N", "I -> S: gamma * I"]
    exact(sis(flows=flows, noise=flows[:1]), 0.8 - 0.4 - 0.8**2 / 2)
    exact(sis(flows=flows, noise=flows[1:]), 0.8 - 0.4 - 0.4**2 / 2)


def test_seir_in_a_constant_environment():
    exact(seir(0.9), top(seir_matrix(0.9)))
    assert_covers(je.r0(seir(0.9)), 3.6, 1e-13)


@pytest.mark.slow
def test_seir_with_three_regimes():
    model = seir(BETAS, je.Markov(THREE_REGIMES))
    truth, error = markov_exponent([seir_matrix(beta) for beta in BETAS], THREE_REGIMES)
    found = je.threshold(model)
    assert found.method == "collocation"
    assert_covers(found, truth, 4 * error)

    blocks = linalg.block_diag(*map(seir_matrix, BETAS)) + np.kron(THREE_REGIMES.T, np.eye(2))
    assert_covers(je.mean_growth(model), top(blocks), 1e-13)
    assert je.mean_growth(model).value > found.value


def test_seasonal_seir():
    model = seir(0.3, transmission="beta * (1 + 0.8 * cos(2 * pi * t / 30))", period=30)

    def truth(factor):
        return floquet_exponent(
            lambda t, _: seir_matrix(0.3 / factor * (1 + 0.8 * np.cos(2 * np.pi * t / 30))), 30
        )

    exact(model, truth(1), slack=1e-12)
    assert_covers(je.r0(model), optimize.brentq(truth, 1, 2, xtol=1e-13), 1e-11, max_error=1e-8)


@pytest.mark.slow
def test_seasonal_births_in_school_terms():
    model = je.Model(
        {"S": 3, "I": 1},
        ["-> S: 1 + sin(2 * pi * t / 10)", "S -> : 0.3 * S", "S -> I: beta * S * I", "I -> : I"],
        infected=["I"],
        noise=["I: 0.2 * I", "S: 0.3 * S"],
        parameters={"beta": [0.5, 0.1]},
        environment=je.Schedule([3], [0, 1], period=10),
        period=10,
    )

    def susceptible(t):
        angle = 2 * np.pi / 10
        return 1 / 0.3 + (0.3 * np.sin(angle * t) - angle * np.cos(angle * t)) / (0.09 + angle**2)

    gained = (
        0.5 * integrate.quad(susceptible, 0, 3)[0] + 0.1 * integrate.quad(susceptible, 3, 10)[0]
    )
    exact(model, gained / 10 - 1 - 0.02, slack=1e-12)
    slopes = je.sensitivity(model, ["times", "beta[0]"])
    assert_covers(slopes["times"], 0.4 * susceptible(3) / 10, 1e-12)
    assert_covers(slopes["beta[0]"], integrate.quad(susceptible, 0, 3)[0] / 10, 1e-12)


@pytest.mark.slow
def test_three_infected_compartments():
    model = seir(
        BETAS,
        je.Markov(THREE_REGIMES),
        initial={"S": 1, "E": 0, "I": 0, "W": 0},
        infected=["E", "I", "W"],
        flows=[
            "S -> E: beta * S * W",
            "E -> I: onset * E",
            "I -> : gamma * I",
            "-> W: 2 * I",
            "W -> : 1.5 * W",
        ],
    )
    matrices = [[[-0.5, 0, beta], [0.5, -0.25, 0], [0, 2, -1.5]] for beta in BETAS]
    truth, error = markov_exponent(matrices, THREE_REGIMES)
    found = je.threshold(model)
    assert found.method == "monte-carlo"
    assert_covers(found, truth, 4 * error, max_error=1e-5)


@pytest.mark.slow
def test_strains_and_stages_that_do_not_transmit_are_solved_apart():
    model = je.Model(
        {"S": 0.9, "A": 0.05, "B": 0.05, "H": 0},
        ["S -> A: a * S * A", "S -> B: b * S * B", "A -> H: A", "B -> S: B", "H -> S: 0.1 * H"],
        infected=["A", "B", "H"],
        parameters={"a": [1.8, 0], "b": [0, 4.2]},
        environment=je.Markov(TWO_REGIMES),
    )
    exact(model, 0.4)
    exact(model.with_parameters(b=0), 0.2)
    exact(model.with_parameters(a=0, b=0), -0.1)
    assert_covers(je.r0(model), 1.4, 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flows", "susceptible"),
    [
        ([], 70),
        (["R -> S: 0.01 * R"], 100),
        (["R -> S: zero * R"], 70),
        (["S -> R: 0.3 * S", "R -> S: 0.1 * R"], 25),
        (["-> S: k * (S + I + R)", "S -> : same * S", "R -> : same * R"], 100),
        (["-> S: k * S * (1 - S / 4000)"], 4000),
        (["-> S: 10", "S -> : k * S", "S -> R: 4"], 60),
        (["-> S: 10", "S -> : k * S", "S -> R: 15"], 0),
    ],
    ids=[
        "closed",
        "waning",
        "no waning",
        "vaccination",
        "balanced",
        "logistic",
        "quota",
        "big quota",
    ],
)
def test_where_the_disease_free_process_settles(flows, susceptible):
    model = je.Model(
        {"S": 60, "I": 10, "R": 30},
        ["S -> I: 0.01 * S * I", "I -> R: 0.5 * I", *flows],
        infected=["I"],
        parameters={"zero": 0, "k": 0.1, "same": 0.1},
    )
    with contextlib.nullcontext() if susceptible else pytest.warns(je.LimitWarning):
        exact(model, 0.01 * susceptible - 0.5)


@pytest.mark.slow
def test_a_closed_population_reaches_equilibrium_whatever_rounding_leaves_behind(precision):
    flows = ["S -> I: 0.01 * S * I", "I -> R: 0.5 * I", "R -> V: a * R", "V -> S: b * V"]
    initial, rng = {"S": 60, "I": 10, "R": 0, "V": 0}, np.random.default_rng(0)
    model = je.Model(
        initial, flows, noise=["R: R / 10"], infected=["I"], parameters={"a": 1, "b": 1}
    )
    for (a, b), (R, V) in zip(
        10 ** rng.uniform(-3, 1, (20, 2)), rng.uniform(1, 100, (20, 2)), strict=True
    ):
        found = je.threshold(model.with_parameters(a=a, b=b).with_initial(R=R, V=V))
        truth, widest = 0.2 + (R + V) / 100, {"float64": 1e-10, "float32": 0.01}[precision]
        assert_covers(found, truth, max_error=widest)
        assert abs(found.value - truth) < 100 * np.finfo(precision).eps


@pytest.mark.slow
def test_a_schedule_ends_in_its_last_regime_but_a_campaign_stays_done():
    model = je.Model(
        {"S": 1, "I": 0, "V": 0},
        ["S -> I: beta * S * I", "I -> : I", "S -> V: p * S"],
        infected=["I"],
        parameters={"beta": [9, 2], "p": [0.1, 0]},
        environment=je.Schedule([5, 10, 12], [0, 1, 0, 1]),
    )
    exact(model, 2 * np.exp(-0.7) - 1)


@pytest.mark.slow
def test_collocation_agrees_with_the_moments_under_switching():
    model = je.example("svirs-extinction")
    found = je.threshold(model, method="collocation")
    assert_covers(found, REFERENCE["svirs-extinction"]["threshold"], ROUNDING, max_error=1e-4)


@pytest.mark.slow
def test_fixed_sojourns_are_a_floquet_problem():
    environment = je.SemiMarkov([[0, 1], [1, 0]], [je.Fixed(3), je.Fixed(11)])
    truth = floquet_exponent(lambda _, k: seir_matrix(BETAS[k]), 14, [3], [0, 1])
    assert_covers(je.threshold(seir(BETAS[:2], environment)), truth, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "slope"), [("min(beta * I, I / 2 + I^2)", 0.5), ("max(beta * I, I * S / N)", 1)]
)
def test_a_kink_at_zero_takes_the_slope_just_above_it(rate, slope):
    exact(sis(flows=[f"S -> I: {rate}", "I -> S: gamma * I"]), slope - 0.4)


@pytest.mark.slow
def test_the_mean_grows_at_the_averaged_rate_under_a_timetable_whatever_the_noise():
    model = noisy_sis().with_environment(je.Schedule([2], [0, 1], period=3))
    assert_covers(je.mean_growth(model), (2 * 0.8 + 0.2) / 3 - 0.4, 1e-13)
