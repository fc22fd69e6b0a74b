"""Models without Brownian noise, against SciPy's DOP853."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_allclose, assert_mean
from common import sis, stationary
from oracles import piecewise_ode
from scipy import stats

import jaxepi as je

pytestmark = pytest.mark.slow


def test_a_schedule_with_deep_troughs_to_one_part_in_a_million():
    times, regimes = [37.3, 900.1, 1100.0, 2500.7], [1, 0, 1, 0, 1]
    model = je.example("sairs-persistence").with_environment(je.Schedule(times, regimes))
    p = {name: np.asarray(value) for name, value in model.parameters.items()}

    def rhs(t, y, k):
        S, R, (A, I) = y[0], y[1], np.exp(y[2:])
        ratio, mu = np.exp(y[3] - y[2]), p["mu"]
        force = p["beta_A"][k] + p["beta_I"][k] * ratio
        return [
            mu - force * A * S - (mu + p["nu"]) * S + p["gamma"] * R,
            p["delta_A"] * A + p["delta_I"] * I + p["nu"] * S - (p["gamma"] + mu) * R,
            force * S - p["alpha"] - p["delta_A"] - mu,
            p["alpha"] / ratio - p["delta_I"] - mu,
        ]

    ts = np.linspace(0, 3000, 31)
    exact = piecewise_ode(rhs, [0.98, 0, np.log(0.01), np.log(0.01)], ts, times, regimes)
    run = je.simulate(model, ts, key=0)
    assert exact[:, 3].min() < -120
    assert_allclose(np.c_[run["S"][0], run["R"][0]], exact[:, :2], rtol=1e-6)
    assert_allclose(np.c_[run["A"][0], run["I"][0]], np.exp(exact[:, 2:]), rtol=1e-6)


def test_seasons_with_a_repeating_schedule():
    model = sis(
        flows=["S -> I: beta * (1 + 0.9 * sin(2 * pi * t / 14)) * S * I / N", "I -> S: gamma * I"],
        parameters={"beta": [0.8, 0.1], "gamma": 0.4},
        environment=je.Schedule([5], ["school", "weekend"], names=["school", "weekend"], period=7),
        period=14,
    )

    def rhs(t, y, k):
        return [0.8, 0.1][k] * (1 + 0.9 * np.sin(2 * np.pi * t / 14)) * y * (1 - y / 1000) - 0.4 * y

    ts, times = np.linspace(-3, 30, 12), np.sort(np.r_[-2:35:7, 0:35:7])
    exact = piecewise_ode(rhs, [10], ts, times, [0, 1] * 6)[:, 0]
    assert_allclose(je.simulate(model, ts, key=0)["I"][0], exact, rtol=1e-7)


def test_time_spent_in_semi_markov_regimes():
    transitions = np.array([[0, 0.3, 0.7], [0.5, 0, 0.5], [0.9, 0.1, 0]])
    laws = [je.Gamma(0.5, 0.25), je.LogNormal(0, 0.5), je.Fixed(3)]
    model = je.Model(
        {"clock": 0},
        ["-> clock: pace"],
        parameters={"pace": [1, 10, 100]},
        environment=je.SemiMarkov(transitions, laws),
    )
    shares = stationary(transitions - np.eye(3)) * [2, np.exp(0.125), 3]
    ts = np.array([0, 0.5, 20])
    run = je.simulate(model, ts, key=0, paths=16_384)
    mean = ts * (shares @ [1, 10, 100]) / shares.sum()
    assert_mean(run["clock"], mean, max_error=0.01 * mean)


@pytest.mark.parametrize("output", [2.0, 2.5], ids=["at the switch", "after it"])
def test_the_derivative_in_the_time_of_a_scheduled_switch(output):
    model = sis(parameters={"beta": [0.8, 0.2], "gamma": 0.4}, environment=je.Schedule([1], [0, 1]))

    def exact(time):
        def rhs(t, y, k):
            return [0.8, 0.2][k] * y * (1 - y / 1000) - 0.4 * y

        return piecewise_ode(rhs, [10], [0, 5], [time], [0, 1])[1, 0]

    def ours(time):
        changed = model.with_environment(je.Schedule(time[None], [0, 1]))
        return je.simulate(changed, [0, output, 5], key=0)["I"][0, 2]

    slope = jax.jvp(ours, (jnp.array(2.0),), (jnp.array(1.0),))[1]
    assert slope == pytest.approx((exact(2.001) - exact(1.999)) / 0.002, rel=1e-6)


@pytest.mark.parametrize("infected", [[], ["X"]])
def test_a_compartment_that_runs_dry_in_finite_time(infected, precision):
    model = je.Model({"X": 4, "Y": 0}, ["X -> Y: 2 * sqrt(X)"], infected=infected)
    run = je.simulate(model, [0, 1, 3], key=0)
    assert_allclose(run["X"][0], [4, 1, 0], rtol=1e-5)
    assert_allclose(run["Y"][0], [0, 3, 4], rtol=1e-5)


def test_derivatives_at_an_equilibrium_and_in_an_empty_compartment():
    def infected(beta, start):
        model = sis().with_parameters(beta=beta).with_initial(S=1000 - start, I=start)
        return je.simulate(model, [0, 50], key=0)["I"][0, 1]

    slopes = jax.jit(jax.jacfwd(infected, (0, 1)))
    assert slopes(0.8, 500.0)[0] == pytest.approx(625, rel=1e-6)
    assert slopes(0.2, 0.0)[1] == pytest.approx(np.exp(-10), rel=1e-5)


def test_the_derivative_of_a_quota_that_runs_out():
    def outcome(doses):
        flows = ["S -> V: doses", "S -> W: 5"]
        model = je.Model({"S": 100, "V": 0, "W": 0}, flows, parameters={"doses": doses})
        return je.simulate(model, [0, 20], key=0)["V"][0, 1]

    # V ends at 100 doses / (doses + 5).
    assert jax.jit(jax.jacfwd(outcome))(10.0) == pytest.approx(500 / 225, rel=1e-9)


def test_a_one_day_campaign_each_year_is_not_stepped_over():
    flow = "S -> : 0.5 * step(mod(t, 365) - day) * step(day + 1 - mod(t, 365)) * S"
    model = je.Model({"S": 1000}, [flow], parameters={"day": 100}, period=365)
    assert je.simulate(model, [0, 5 * 365], key=0)["S"][0, 1] == pytest.approx(1000 * np.exp(-2.5))


def test_single_precision_keeps_many_small_increments(float32):
    schedule = je.Schedule([0.125], [0, 1], period=1)
    model = je.Model({"X": 1e7}, ["-> X: a"], parameters={"a": [1, 0.2]}, environment=schedule)
    assert je.simulate(model, [0, 1e4], key=0)["X"][0, 1] == pytest.approx(1e7 + 3000, abs=2)


def test_a_long_chain_spreads_by_the_poisson_law():
    flows = [f"X{k} -> X{k + 1}: X{k}" for k in range(29)]
    run = je.simulate(je.Model({f"X{k}": float(k == 0) for k in range(30)}, flows), [0, 10], key=0)
    found = [run[f"X{k}"][0, 1] for k in range(29)]
    assert_allclose(found, stats.poisson.pmf(range(29), 10), rtol=1e-7)
