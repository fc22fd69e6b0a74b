import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from assertions import assert_allclose, assert_array_equal
from matplotlib.figure import Figure
from scipy import integrate, optimize, stats

import jaxepi as je

SIR = je.Model(
    initial={"S": 762, "I": 1, "R": 0},
    infected=["I"],
    flows=["S -> I: (1 - q) * beta * S * I / 763", "I -> R: gamma * I"],
    parameters={"beta": 1.7, "gamma": 0.5, "q": 0, "size": 10, "rho": 0.5, "sd": 0.03},
    observations={
        "in_bed": "negative_binomial(I, size)",
        "cases": "poisson(rho * new(I))",
        "immune": "normal(R / 763, sd)",
    },
)
BOUNDS = {"beta": (0.1, 10), "gamma": (0.05, 5), "size": (0.5, 500)}
NONE = np.full(14, np.nan)


def solution(beta, gamma, times):
    """S, I and R, each shaped (times,), or (rates, times) for arrays of rates."""

    def slope(y, t):
        s, i, _ = y.reshape(3, *np.shape(beta))
        return np.ravel([-beta * s * i / 763, beta * s * i / 763 - gamma * i, gamma * i])

    start = np.repeat([762, 1, 0], np.size(beta))
    found = integrate.odeint(slope, start, [0, *times], rtol=1e-13, atol=1e-13)
    return found[1:].T.reshape(3, *np.shape(beta), -1)


def table(first=1):
    """Each has 14 stops, so that all share their compiled code."""
    times = np.arange(first - 1, 15.0 + 2 * (first > 1))[: 15 - (first > 1)]
    (s, i, r), random = solution(1.7, 0.5, times), np.random.default_rng(0)
    return {
        "time": times[1:],
        "in_bed": random.negative_binomial(10, 10 / (10 + i[1:])).astype(float),
        "cases": random.poisson(-0.5 * np.diff(s)).astype(float),
        "immune": random.normal(r[1:] / 763, 0.03),
    }


def by_scipy(data, beta=1.7, gamma=0.5, size=10):
    s, i, r = solution(beta, gamma, np.concatenate([data["time"][:1] - 1, data["time"]]))
    logs = [
        stats.nbinom.logpmf(data["in_bed"], size, size / (size + i[..., 1:])),
        stats.poisson.logpmf(data["cases"], -0.5 * np.diff(s)),
        stats.norm.logpdf(data["immune"], r[..., 1:] / 763, 0.03),
    ]
    return np.nansum(logs, axis=0)


def test_it_matches_scipy_after_a_burn_in_and_around_missing_reports():
    data = table(first=4)
    data["cases"][[2, 3, 7]] = data["in_bed"][5] = np.nan
    found, expected = je.loglik(SIR, pandas.DataFrame(data)[::-1]), by_scipy(data)
    assert found.method == "exact"
    assert abs(found.value - expected.sum()) < found.error < 1e-6
    assert_allclose(found.terms, expected, rtol=1e-8)


@pytest.mark.slow
def test_its_gradient_matches_differences_under_jit():
    data = table()
    slope = jax.jit(jax.jacfwd(lambda x: je.loglik(SIR.with_parameters(beta=x), data).value))(1.6)
    above, below = (by_scipy(data, beta=1.6 + shift).sum() for shift in (1e-5, -1e-5))
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-7)


def test_an_impossible_report_and_bad_arguments_are_named():
    data = table(first=4)
    data["cases"][:2] = 0
    with pytest.warns(je.DataWarning, match="time 6 impossible"):
        found = je.loglik(SIR.with_parameters(rho=0), data)
    assert (found.value, found.impossible_at) == (-np.inf, 6)
    with pytest.raises(je.ModelError, match=r"immune.*sd above 0.*time 4"):
        je.loglik(SIR.with_parameters(sd=-1), data)
    assert je.loglik(SIR, data, max_steps=1000).value > -np.inf
    with pytest.raises(je.SimulationError, match="budget of 50 steps"):
        je.loglik(SIR, data, max_steps=50)


@pytest.fixture(scope="module")
def fitted():
    return je.fit(SIR.with_parameters(beta=8, gamma=0.06), table(), BOUNDS)


def test_the_fit_is_the_maximum_that_scipy_finds(fitted):
    data = table()
    best = optimize.minimize(lambda x: -by_scipy(data, *np.exp(x)).sum(), np.log([1.7, 0.5, 10]))
    assert fitted.converged
    assert_allclose(list(fitted.parameters.values()), np.exp(best.x), rtol=1e-4)
    assert fitted.loglik.value == pytest.approx(-best.fun, abs=1e-6)
    assert fitted.model.parameters["beta"] == pytest.approx(fitted.parameters["beta"])
    assert "95% interval" in repr(fitted)


@pytest.mark.slow
def test_the_draws_match_quadrature_over_the_bounds():
    data = table() | {"cases": NONE, "immune": NONE}
    with pytest.warns(je.FitWarning, match="flat in size"):
        found = je.fit(SIR, data, BOUNDS | {"size": (9.999, 10.001)})
    betas, gammas = np.geomspace(1.4, 2.1, 15), np.geomspace(0.35, 0.8, 15)
    heights = np.exp(by_scipy(data, *np.meshgrid(betas, gammas, indexing="ij")).sum(-1))
    for name, grid, weights in (("beta", betas, heights.sum(1)), ("gamma", gammas, heights.sum(0))):
        mean = np.average(grid, weights=weights)
        sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
        # Resampling at most doubles the variance of the 2,000 draws.
        assert abs(found.draws[name].mean() - mean) < 4 * sd / 1000**0.5
        assert abs(found.draws[name].std() - sd) < 4 * sd / 2000**0.5


@pytest.mark.slow
def test_the_uncertainty_reaches_the_thresholds(fitted):
    def interval(formula):
        ends = np.quantile(formula(fitted.draws["beta"], fitted.draws["gamma"]), [0.05, 0.95])
        return formula(fitted.parameters["beta"], fitted.parameters["gamma"]), *ends, 0.9

    assert fitted.threshold(0.9) == pytest.approx(interval(lambda b, g: b - g))
    assert fitted.r0(0.9) == pytest.approx(interval(lambda b, g: b / g))
    value, low, high, _ = interval(lambda b, g: 1 - g / b)
    assert fitted.critical("q", (0, 1), 0.9)[:3] == pytest.approx((value, low, high), rel=1e-5)
    assert fitted.critical("q", (0, (value + high) / 2), 0.9).high == np.inf


def test_the_plot_shows_the_reports_and_the_fitted_curve(fitted):
    curve, dots = fitted.plot("cases", ax=Figure().add_subplot()).lines
    susceptible = solution(fitted.parameters["beta"], fitted.parameters["gamma"], np.arange(15))[0]
    assert_allclose(curve.get_ydata(), -0.5 * np.diff(susceptible), rtol=1e-6)
    assert_array_equal(dots.get_ydata(), table()["cases"])


@pytest.mark.slow
def test_too_few_reports_to_tell_the_rates_apart_get_a_warning():
    data = table() | {"cases": NONE, "immune": NONE}
    data["in_bed"][2:] = np.nan
    with pytest.warns(je.FitWarning, match="flat"):
        je.fit(SIR, data, BOUNDS)


@pytest.mark.slow
def test_reports_that_nothing_explains_are_refused():
    with pytest.raises(je.FitError, match="first at time"):
        je.fit(SIR.with_parameters(rho=0), table(), BOUNDS)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (["beta"], "each with its bounds"),
        ({"betta": (0, 1)}, "Did you mean 'beta'"),
        ({"beta": (2, 1)}, "above its upper"),
        ({"beta": (1, 1)}, "are equal"),
        ({"beta": ([1, 2], 3)}, "one number"),
        ({"initial.I": (-1, 5)}, "negative"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(je.ModelError, match=message):
        je.fit(SIR, table(), bounds)


@pytest.mark.slow
@pytest.mark.skipif("JAXEPI_DATA" not in os.environ, reason="JAXEPI_DATA names no folder")
def test_the_boarding_school_falls_within_the_reported_intervals():
    given = pandas.read_csv(Path(os.environ["JAXEPI_DATA"], "boarding_school_1978_outbreaks.csv"))
    data = given.rename(columns={"day": "time"}).assign(cases=np.nan, immune=np.nan)
    found = je.fit(SIR, data, BOUNDS)
    assert 1.64 < found.parameters["beta"] < 1.85
    assert 0.46 < found.parameters["gamma"] < 0.64
    assert 2.73 < found.r0().value < 3.83


@pytest.mark.slow
def test_the_time_of_a_jump_is_fitted_without_gradients():
    model = je.Model(
        {"X": 0},
        ["-> X: 20 + rate * step(t - start)"],
        parameters={"rate": 30, "start": 2},
        observations={"y": "poisson(new(X))"},
    )
    times, counts = np.arange(1, 11), np.array([18, 23, 20, 17, 61, 118, 125, 121, 110, 130])
    found = je.fit(model, {"time": times, "y": counts}, {"rate": (1, 300), "start": (0, 10)})
    table, rate = found.table(), counts[5:].mean() - 20
    assert_allclose(table["value"], [rate, 5 - (61 - 20) / rate], rtol=1e-3)

    grid = np.meshgrid(np.geomspace(60, 150, 300), np.linspace(3.5, 5.5, 300))
    means = 20 + grid[0][..., None] * np.clip(times - grid[1][..., None], 0, 1)
    weights = stats.poisson.pmf(counts, means).prod(-1)
    for values, (_, low, high) in zip(grid, table.values, strict=True):
        inside = np.average((low < values) & (values < high), weights=weights)
        assert inside == pytest.approx(0.95, abs=4 * (0.95 * 0.05 / 2000) ** 0.5)


@pytest.mark.slow
def test_a_lag_that_can_leave_the_data_is_warned_of():
    days, times = np.arange(-3.0, 11), np.arange(1.0, 11)
    model = je.Model(
        {"X": 0},
        parameters={"lag": 1},
        covariates={"rain": je.Series(days, 10 + 2 * days)},
        observations={"y": "normal(rain(t - lag), 1)"},
    )
    data = {"time": times, "y": 10 + 2 * (times - 2)}
    with pytest.warns(je.FitWarning, match="'rain' has data from t = -3 to 10.*from -8 to 10"):
        wide = je.fit(model, data, {"lag": (0, 8)}, draws=100)
    narrow = je.fit(model, data, {"lag": (0, 3)}, draws=100)
    assert (len(wide.notes), len(narrow.notes)) == (1, 0)
    assert_allclose([wide.parameters["lag"], narrow.parameters["lag"]], 2, rtol=1e-6)


@pytest.mark.slow
def test_a_jump_in_the_state_within_a_function_is_fitted_without_gradients():
    model = je.Model(
        {"X": 0},
        ["-> X: f(X, level)"],
        parameters={"level": 1},
        functions={"f": lambda x, level: jnp.where(x > level, 0.25, 1.0)},
        observations={"y": "normal(X, 0.1)"},
    )
    times = np.arange(1.0, 7)
    data = {"time": times, "y": np.minimum(times, 2.5 + 0.25 * (times - 2.5))}
    found = je.fit(model, data, {"level": (0.5, 5)}, draws=100)
    assert_allclose(found.parameters["level"], 2.5, rtol=1e-3)
