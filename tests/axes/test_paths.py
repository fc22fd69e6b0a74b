"""Paths of models with axes, and what is made of them."""

import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas
import pytest
from assertions import assert_allclose, assert_array_equal, assert_mean
from scipy import linalg, stats
from scipy.integrate import solve_ivp

import jaxepi as je

pytestmark = pytest.mark.slow

AGES, TS = ["young", "adult", "old"], np.arange(0.0, 41, 5)
C, SIZES = (
    np.array([[0.5, 0.2, 0.05], [0.1, 0.3, 0.1], [0.02, 0.2, 0.2]]),
    np.array([3e3, 6e3, 2e3]),
)
MOVE = np.array([[0, 0.3, 0.1], [0.05, 0, 0.2], [0.4, 0, 0]])


def sir(**more):
    given = {
        "axes": {"age": AGES},
        "initial": {"S[age]": SIZES - 5, "I[age]": 5, "R[age]": 0},
        "infected": ["I"],
        "definitions": {"N[a]": "S[a] + I[a] + R[a]"},
        "flows": [
            "S[a] -> I[a]: beta * S[a] * sum(C[a, b] * I[b] / N[b])",
            "I[a] -> R[a]: 0.25 * I[a]",
        ],
        "parameters": {"C[age, age]": C, "beta": 1, "rho[age]": [0.1, 0.3, 0.6]},
        "observations": {"cases[a]": "poisson(rho[a] * new(I[a]))"},
    }
    return je.Model(**given | more)


def by_scipy(beta=1):
    def drift(_, y):
        new = beta * y[:3] * (C @ (y[3:] / SIZES))
        return [*-new, *(new - 0.25 * y[3:])]

    y = solve_ivp(drift, TS[[0, -1]], [*SIZES - 5, 5, 5, 5], t_eval=TS, rtol=1e-12, atol=1e-12).y
    return y[:3].T, y[3:].T


@pytest.mark.parametrize("method", ["continuous", "gillespie", "tau-leap"])
def test_individuals_who_move_at_seasonal_rates_are_multinomial(method):
    model = je.Model(
        axes={"place": 3},
        initial={"X[place]": [200, 0, 0]},
        definitions={"pace[p, q]": "move[p, q] * (1 + sin(t))"},
        flows=["X[p] -> X[q]: pace[p, q] * X[p]"],
        events=["at 1: X[p] -> X[q]: move[q, p] * X[p]"],
        parameters={"move[place, place]": MOVE},
    )
    generator, jump = MOVE - np.diag(MOVE.sum(1)), MOVE.T + np.diag(1 - MOVE.sum(0))
    first, second = np.diff([t - np.cos(t) for t in (0, 1, 3)])
    chances = (linalg.expm(generator * first) @ jump @ linalg.expm(generator * second))[0]
    counts = je.simulate(model, [0, 3], key=0, paths=4000, method=method)["X"][:, -1]
    assert_allclose(counts.sum(1), 200, rtol=1e-12)
    if method == "continuous":
        return assert_allclose(counts[0], 200 * chances, rtol=1e-8)
    assert_mean(counts, 200 * chances, max_error=0.15)
    assert_mean((counts - 200 * chances) ** 2, 200 * chances * (1 - chances), max_error=1.5)


def test_each_entry_has_noise_of_its_own_and_stays_positive():
    spreads = np.array([0.2, 0.5, 1.0])
    model = je.Model(
        axes={"place": 3},
        initial={"I[place]": 1, "X[place]": [5, 0, 0]},
        flows=["X[p] -> X[q]: 40 * move[p, q]"],
        noise=["I[p]: s[p] * I[p]"],
        parameters={"s[place]": spreads, "move[place, place]": MOVE},
    )
    with pytest.warns(je.LimitWarning):
        run = je.simulate(model, [0, 1], key=0, paths=20_000)
    logs = np.log(run["I"][:, -1]) + spreads**2 / 2
    assert_mean(logs[:, :, None] * logs[:, None], np.diag(spreads**2), max_error=0.012)
    assert run["X"].min() >= 0
    assert_allclose(run["sum(X)"], 5, rtol=1e-12)


def test_a_quota_stops_at_each_empty_entry_and_a_total_triggers_an_event():
    model = je.Model(
        axes={"age": AGES},
        initial={"S[age]": [10, 20, 60], "V[age]": 0},
        variables={"dose[age]": 2},
        flows=["S[a] -> V[a]: dose[a]"],
        events=["when sum(V[a]) > 50: dose['old'] = 1"],
    )
    with pytest.warns(je.LimitWarning):
        run = je.simulate(model, [0, 7, 20], key=0)
    assert_allclose(run["V"][0, 1:], [[10, 14, 14], [10, 20, 30]], rtol=1e-8)
    assert_array_equal(run["dose"][0, -1], [2, 2, 1])


def test_an_infection_is_followed_below_the_smallest_float(tmp_path):
    model = sir().with_parameters(beta=0.1)
    run = je.simulate(model, [0, 4000, 8000], key=0)
    logs, rate = (
        run.log("I")[0],
        je.threshold(model.with_initial(S=run["S"][0, -1], R=run["R"][0, -1], I=0)),
    )
    assert logs[-1].max() < -1000
    assert_allclose((logs[2] - logs[1]) / 4000, float(rate), rtol=1e-7)
    assert_allclose(run["log(sum(I))"][0], jax.nn.logsumexp(logs, 1), rtol=1e-12)
    for name in ("run.nc", "run.csv"):
        run.save(tmp_path / name)
        again = je.load(tmp_path / name)
        assert_array_equal(again.log("I"), run.log("I"))
        assert list(again.to_xarray()["new_I"].age) == AGES


def test_summaries_and_plots_carry_the_labels():
    susceptible, infected = by_scipy()
    run = je.simulate(sir(), TS, key=0)
    assert_allclose(run["I"][0], infected, rtol=1e-8)
    assert_allclose(run.to_xarray()["S"].sel(age="old")[0], susceptible[:, 2], rtol=1e-8)

    names = ["I", "sum(I)", "new(I)"]
    found = je.summarize(sir(), TS, key=0, paths=2, names=names, below={"I": 100})
    means = found["mean"].sel(age="adult")
    assert_allclose(means[:2], [infected[:, 1], infected.sum(1)], rtol=1e-8)
    assert_allclose(means[2, 1:], -np.diff(susceptible[:, 1]), rtol=1e-7)
    assert_array_equal(found["below"][0], infected < 100)
    assert_allclose(found["peak_mean"][0], infected.max(0), rtol=0.1)

    lines = run.plot("I").get_lines()
    assert [line.get_label() for line in lines] == [f"I[{age}]" for age in AGES]
    assert_allclose(lines[2].get_ydata(), infected[:, 2], rtol=1e-8)
    assert_allclose(run.plot(log=True).get_lines()[1].get_ydata(), np.log(infected.sum(1)))
    plt.close("all")


def test_sets_of_an_array_and_a_gradient_through_a_path():
    run = je.simulate(sir(), TS, key=0, over={"C": [C, 0.8 * C]})
    assert_allclose(run["I"][1, 0], by_scipy(0.8)[1], rtol=1e-8)
    slopes = jax.grad(lambda C: je.simulate(sir().with_parameters(C=C), TS, key=0)["I"][0, 3, 2])(C)
    right = (by_scipy(1 + 1e-5)[1] - by_scipy(1 - 1e-5)[1])[3, 2] / 2e-5
    assert_allclose(np.sum(slopes * C), right, rtol=1e-5)


def test_reports_by_group_in_any_layout_and_a_fit():
    means = -np.diff(by_scipy()[0], axis=0) * [0.1, 0.3, 0.6]
    cases = np.random.default_rng(0).poisson(means).astype(float)
    cases[2, 1] = np.nan
    right = np.nansum(stats.poisson.logpmf(cases, means))
    rows = [(t, age) for t, age in itertools.product(TS[1:], AGES)]
    long = (
        pandas.DataFrame(rows, columns=["time", "age"]).assign(cases=cases.ravel()).dropna()[::-1]
    )
    tables = [
        {"time": TS[1:], "cases": cases},
        {"time": TS[1:], "cases": pandas.DataFrame(cases, columns=AGES).iloc[:, ::-1]},
        {"time": TS[1:], **{f"cases[{age}]": x for age, x in zip(AGES, cases.T, strict=True)}},
        long,
    ]
    for table in tables:
        found = je.loglik(sir(), table)
        assert_allclose(found.value, right, rtol=1e-8)
    assert_allclose(found.mean["cases"], means, rtol=1e-7)
    assert_array_equal(found.plot("cases[old]").get_lines()[1].get_ydata(), cases[:, 2])
    plt.close("all")
    with pytest.raises(je.DataError, match="no label 'olde'"):
        je.loglik(sir(), long.replace("old", "olde"))
    with pytest.raises(je.DataError, match="more than one row"):
        je.loglik(sir(), pandas.concat([long, long[:1]]))

    # Each share has a closed form: the reports over the infections that were reported on.
    fitted = je.fit(sir(), long, {"rho": (0.01, 1)}, draws=200, starts=1)
    shares = np.nansum(cases, 0) / np.sum(means * np.isfinite(cases), 0) * [0.1, 0.3, 0.6]
    assert_allclose(fitted.parameters["rho"], shares, rtol=1e-4)


def test_a_particle_filter_weighs_every_group():
    model = je.Model(
        axes={"age": AGES},
        initial={"I[age]": 0},
        flows=["-> I[a]: imports[a]"],
        parameters={"imports[age]": [1, 2, 4]},
        observations={"cases[a]": "poisson(new(I[a]))"},
    )
    cases, counts = np.array([[1, 2, 3], [0, 4, 5]]), np.arange(60)[:, None, None]
    chances = stats.poisson.pmf(counts, [1, 2, 4]) * stats.poisson.pmf(cases, counts)
    found = je.loglik(model, {"time": [1, 2], "cases": cases}, method="gillespie")
    assert abs(found.value - np.log(chances.sum(0)).sum()) < 4 * found.error < 0.1


def test_the_chance_of_an_outbreak_is_that_of_a_branching_process():
    model = sir().with_initial(S=10 * SIZES, I=[0, 0, 1])
    offspring, dies = (SIZES[:, None] * C / SIZES / 0.25).T, np.zeros(3)
    for _ in range(500):
        dies = 1 / (1 + offspring @ (1 - dies))
    found = je.outbreak_probability(model, cases=100, paths=4000)
    assert abs(found.value - (1 - dies[2])) < 4 * found.error < 0.04


def test_the_report_has_a_heat_map_and_ranks_the_groups(tmp_path):
    findings = je.write_report(sir(), tmp_path / "report.html")
    matrix = SIZES[:, None] * C / SIZES
    values, left, right = linalg.eig(matrix, left=True)
    top = np.argmax(values.real)
    shares = np.real(left[:, top] * right[:, top]) / np.real(left[:, top] @ right[:, top])
    ranking = findings.sensitivity.by_group("age")
    assert list(ranking.index) == [AGES[at] for at in np.argsort(-shares)]
    assert_allclose(ranking["C"], np.sort(shares)[::-1] * values[top].real, rtol=1e-9)
    assert findings.verification.agrees
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(text in page for text in ("∂λ/∂C", "Ranking of groups by age", "C[young,adult]"))
    assert "the most influential first" in repr(findings)


def test_steps_are_short_enough_for_diffusion_that_is_written_as_one_sum():
    # In an even state the terms cancel, and only their sizes show how fast the exchange is.
    laplacian = 50 * (np.ones((3, 3)) - 3 * np.eye(3))
    model = je.Model(
        axes={"place": 3},
        initial={"X[place]": 1},
        flows=["-> X[p]: sum(L[p, q] * X[q])"],
        noise=["X[p]: 0.1 * X[p]"],
        parameters={"L[place, place]": laplacian},
    )
    ends = np.asarray(je.simulate(model, [0, 1], key=0, paths=512, dt=0.5)["X"])[:, -1]
    assert_mean(ends.mean(1), 1, max_error=0.005)
    # Each difference has the stationary variance 2 σ² / (2 · 150).
    assert np.std(ends[:, 0] - ends[:, 1]) == pytest.approx(0.1 / 150**0.5, rel=0.25)
