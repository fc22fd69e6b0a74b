"""Finite populations whose rates depend on time, and the bounds and draws behind them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_mean
from scipy import stats

import jaxepi as je
from jaxepi.solvers.discrete.draws import binomial, poisson
from jaxepi.solvers.discrete.gillespie import next_event
from jaxepi.solvers.discrete.propensities import Propensities

PATHS = 8192


def forced():
    return je.Model(
        {"ramp": 0, "late": 0, "pulse": 0, "alive": 20, "spells": 0},
        [
            "-> ramp: slope * t + level",
            "-> late: 4 * step(t - 1.5)",
            "-> pulse: 3e4 * exp(-((t - 0.7) / 1e-4)^2)",
            "alive -> : alive * (1 + cos(2 * pi * t)) / 2",
            "-> spells: on * t",
        ],
        parameters={"slope": 10, "level": 0, "on": [0, 3]},
        environment=je.SemiMarkov([[0, 1], [1, 0]], [je.Fixed(1), je.Fixed(0.5)], start=0),
    )


@pytest.mark.slow
@pytest.mark.parametrize("ts", [[0, 1e-6, 2], [0, 0.7, 2], [0, 1.5, 2]])
def test_events_follow_the_integral_of_the_rate_on_any_grid(ts):
    run = je.simulate(forced(), ts, key=0, paths=PATHS, method="gillespie")
    means = {"ramp": 20, "late": 2, "pulse": 3 * np.sqrt(np.pi), "spells": 1.5 * (1.5**2 - 1)}
    for name, mean in means.items():
        assert_mean(run[name][:, -1], mean, max_error=0.01 * mean)
        assert_mean((run[name][:, -1] - mean) ** 2, mean, max_error=0.025 * mean)
    assert_mean(run["alive"][:, -1], 20 * np.exp(-1), max_error=0.03)
    assert run["late"][:, 1].max() == 0
    assert run.steps.mean() < 150


@pytest.mark.slow
def test_a_rate_that_turns_negative_is_reported():
    model = forced().with_parameters(slope=-1, level=1)
    with pytest.raises(je.SimulationError, match=r"t = 1(\.0\d*)? .*negative rate"):
        je.simulate(model, [0, 0.5, 2], key=0, paths=PATHS, method="gillespie")


@pytest.mark.slow
def test_a_function_of_time_under_a_schedule(float32):
    def tent(t, centre, width):
        return jnp.interp((t - centre) / width, jnp.array([-1, 0, 1]), jnp.array([0, 1, 0]))

    model = je.Model(
        {"X": 0},
        ["-> X: base + height * tent(t, 0.55, width)"],
        functions={"tent": tent},
        parameters={"base": [0, 10, 0], "height": 100, "width": 0.05},
        environment=je.Schedule([0.1, 0.3], [0, 1, 2]),
    )
    run = je.simulate(model, [0, 0.1, 0.3, 1], key=0, paths=2048, method="gillespie")
    assert_mean(run["X"], [0, 0, 2, 7], max_error=0.08)
    assert np.all(run.regime == np.array([0, 1, 2, 2]))
    narrow = model.with_parameters(base=10, height=1e4, width=0.002)
    found = je.simulate(narrow, run.ts, key=0, paths=2048, method="gillespie", dt=0.1)
    assert_mean(found["X"][:, -1], 30, max_error=0.13)


@pytest.mark.slow
def test_a_peak_that_sampling_is_seen_to_miss_is_reported():
    functions = {"peak": lambda t: 1e4 / (1 + ((t - 0.52) / 0.002) ** 4)}
    model = je.Model({"X": 0}, ["-> X: 10 + peak(t)"], functions=functions)
    with pytest.raises(je.SimulationError, match="narrowest peak"):
        je.simulate(model, [0, 1], key=0, paths=2048, method="gillespie", dt=0.1)


@pytest.mark.slow
def test_leaps_take_rates_at_their_midpoint():
    model = je.Model({"X": 0}, ["-> X: 1e6 * t"])
    X = je.simulate(model, [0, 0.3, 2], key=0, paths=256, method="tau-leap", dt=0.5)["X"]
    assert_mean(X, [0, 4.5e4, 2e6], max_error=[0, 20, 120])


@pytest.mark.slow
def test_bounds_hold_every_function_and_close_in():
    rates = [
        *(f"{name}(t)" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "abs")),
        *("tan(pi / 2 - t)", "floor(t)", "mod(t, 2)", "step(sin(t))", "max(t, 1 - t, 2)"),
        *("min(t^2, 2)", "log(1 + t^2)", "sqrt(abs(t))", "t^3 * exp(-t)", "1 / t", "t^-2"),
        *("cos(t)^even", "cos(t)^odd", "even^t", "(t - 1) * (2 - t) * X"),
    ]
    model = je.Model(
        {"X": 3},
        [f"-> X: {rate}" for rate in rates],
        parameters={"even": [2, 4], "odd": 3},
        environment=je.Markov([[-1, 1], [2, -2]]),
    ).averaged()

    @jax.jit
    @jax.vmap
    def both(start, end, time):
        bounds = Propensities(model, jnp.int32(0), start, model.initial).rate_bounds(end)
        values = model.evaluate(model.equations.expressions, time, model.initial, 0)
        return *jnp.array(bounds).T, jnp.array(values)

    random = np.random.default_rng(0)
    start, width = random.uniform(-5, 5, 20_000), 10 ** random.uniform(-9, 1, 20_000)
    low, high, value = map(
        np.asarray, both(start, start + width, start + width * random.random(20_000))
    )
    rounding = 1e-9 * (1 + abs(value))
    assert np.all((low <= value + rounding) & (value <= high + rounding))
    assert np.all(((high - low) / (1 + abs(value)))[width < 1e-8] < 1e-3)


EVEN_WORDS = (np.arange(2**18) * 2**14 + 2**13).astype(np.uint32)


def assert_same_law(draws, law):
    """Words that are evenly spread give the law of a draw with no sampling error."""
    values, counts = np.unique(np.asarray(draws, np.int64), return_counts=True)
    assert np.abs(counts.cumsum() / counts.sum() - law.cdf(values)).max() < 1.5e-4


@pytest.mark.slow
def test_draws_have_their_laws_at_every_size(float32):
    draw = jax.jit(jax.vmap(poisson, (0, None)))
    for mean in (0, 1e-3, 1, 7.99, 8, 30, 1e4, 1e9):
        assert_same_law(draw(EVEN_WORDS, jnp.float32(mean)), stats.poisson(mean))
    draw = jax.jit(jax.vmap(binomial, (0, None, None, None)))
    for trials in (0, 1, 15, 16, 40, 10**9 + 1):
        for chance in (0, 1e-9, 0.25, 0.5, 0.875, 1 - 1e-8, 1):
            odds = jnp.float32(chance), jnp.float32(1 - chance)
            assert_same_law(draw(EVEN_WORDS, trials, *odds), stats.binom(trials, chance))


def test_a_rare_flow_is_not_lost_beside_a_common_one(float32):
    model = je.Model({"X": 0}, ["-> X: 1", "-> X: 1e-8"])
    propensities = Propensities(model, jnp.int32(0), jnp.zeros(()), model.initial)
    # The last flow holds its tickets near the top, so every one of those is tried.
    dithers, tickets = np.meshgrid(np.arange(128), 2**32 - 4 * np.arange(1, 4097))
    words = (2**31 + dithers.ravel()).astype(np.uint32), tickets.ravel().astype(np.uint32)
    rare = jax.jit(jax.vmap(lambda words: next_event(propensities, jnp.inf, words).moved[1]))(words)
    assert int(rare.sum()) / 128 / 2**30 == pytest.approx(1e-8, rel=1e-3, abs=0)
