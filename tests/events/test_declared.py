"""Paths with declared events and variables."""

import diffrax
import jax
import numpy as np
import pytest
from assertions import assert_allclose, assert_array_equal, assert_mean
from common import TWO_REGIMES, slow_except
from oracles import ode_with_events
from scipy import stats

import jaxepi as je

slow = pytest.mark.slow
SOLVERS = {
    "Tsit5": {},
    "Euler": {"solver": diffrax.Euler(), "dt": 0.3},
    "PositiveHeun": {"solver": je.PositiveHeun(), "dt": 0.3},
    "gillespie": {"method": "gillespie"},
    "tau-leap": {"method": "tau-leap"},
}


def lockdown(**changes):
    declaration = {
        "initial": {"S": 99_990, "I": 10, "R": 0},
        "infected": ["I"],
        "variables": {"lock": 0},
        "flows": ["S -> I: 0.4 * (1 - 0.7 * lock) * S * I / 1e5", "I -> R: 0.2 * I"],
        "events": ["when I > on: lock = 1", "when I < off: lock = 0"],
        "parameters": {"on": 1000, "off": 200},
    }
    return je.Model(**declaration | changes)


def lockdown_by_scipy(ts, on=1000, off=200):
    def rhs(_, y):
        cases = 0.4 * (1 - 0.7 * y[2]) * y[0] * y[1] / 1e5
        return [-cases, cases - 0.2 * y[1], 0]

    events = [
        (lambda _, y: y[1] - on, 1, lambda y: [*y[:2], 1]),
        (lambda _, y: y[1] - off, -1, lambda y: [*y[:2], 0]),
    ]
    return ode_with_events(rhs, [99_990, 10, 0], ts, events)


@pytest.mark.parametrize("solver", slow_except(["Tsit5", "gillespie"], list(SOLVERS)))
def test_timed_events_fall_at_their_times_and_before_an_output(solver, precision):
    model = je.Model(
        {"A": 100, "B": 0, "C": 0},
        variables={"last": -1, "x": -0.5},
        events=[
            "at 0, t0, t0 + 0.25: A -> B: 10; last = t",
            "every 0.1 from 0.3: -> C: 1; x = x - 0.25",
            "at t0: B -> A: B",
        ],
        parameters={"t0": 0.5},
    )
    run = je.simulate(model, [0, 0.3, 0.5, 0.74, 1], key=0, **SOLVERS[solver])
    assert_array_equal(run["B"][0], [10, 10, 0, 0, 10])
    assert_array_equal(run["C"][0], [0, 1, 3, 5, 8])
    assert_array_equal(run.new("C")[0], [0, 1, 2, 2, 3])
    assert_allclose(run["last"][0], [0, 0, 0.5, 0.5, 0.75], atol=1e-6)
    assert_allclose(run["x"][0], -0.5 - 0.25 * run["C"][0])


@slow
def test_amounts_are_read_before_the_event_and_never_exceed_their_source():
    model = je.Model(
        {"A": 10, "B": 30, "C": 0},
        events=["at 1: A -> B: A; B -> A: B", "at 2: A -> B: 40; A -> C: 20"],
    )
    with pytest.warns(je.LimitWarning, match="Flows out of A"):
        run = je.simulate(model, [0, 1, 2], key=0)
    assert_allclose([run[name][0] for name in "ABC"], [[10, 30, 0], [30, 10, 30], [0, 0, 10]])


def test_a_lockdown_between_two_levels_agrees_with_scipy():
    ts = np.arange(0, 301.0, 10)
    run, expected = je.simulate(lockdown(), ts, key=0), lockdown_by_scipy(ts)
    assert np.count_nonzero(np.diff(expected[:, 2])) > 8
    assert_allclose(np.transpose([run[name][0] for name in ("S", "I", "lock")]), expected, 1e-7)


@slow
def test_the_same_in_float32(float32):
    ts = np.array([0, 50, 150.0])
    assert_allclose(je.simulate(lockdown(), ts, key=0)["I"][0], lockdown_by_scipy(ts)[:, 1], 1e-3)


@slow
@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_the_levels_of_triggers(transform):
    ts, levels = np.array([0, 100.0]), np.array([1000, 200.0])

    def left(levels):
        return je.simulate(lockdown().with_parameters(on=levels[0], off=levels[1]), ts, key=0)["S"]

    expected = [
        (lockdown_by_scipy(ts, *(levels + h)) - lockdown_by_scipy(ts, *(levels - h)))[-1, 0] / 0.02
        for h in 0.01 * np.eye(2)
    ]
    assert_allclose(transform(left)(levels)[0, -1], expected, rtol=1e-5)


@slow
def test_a_peak_that_barely_passes_the_level_is_not_missed():
    peak = 1e5 - 5e4 * (1 + np.log(99_990 / 5e4))
    model = lockdown(events=["when I > on: lock = 1"], parameters={"on": 1})
    run = je.simulate(model, [0, 200], key=0, over={"on": [peak - 1e-3, peak + 1e-3]})
    assert_array_equal(run["lock"][:, 0, -1], [1, 0])


@slow
@pytest.mark.parametrize("solver", [None, je.PositiveHeun(), diffrax.Heun()])
def test_derivatives_in_the_time_period_and_size_of_events(solver):
    """Each event coincides with an output, a knot and the other event."""
    noise = ["X: 0.3 * X"] if solver else []
    options = {"solver": solver, "dt": 0.125, "paths": 8192} if solver else {}
    model = je.Model(
        {"X": 1, "Y": 0},
        ["-> X: growth * X"],
        noise=noise,
        covariates={"growth": je.Series([0, 2, 4, 5], [0.2, 0.2, 0.2, 0.2])},
        events=["at t0: -> Y: X", "every T: X -> Y: p * X"],
        parameters={"t0": 2, "T": 2, "p": 0.5},
    )

    def gathered(numbers):
        changed = model.with_parameters(**dict(zip(model.parameters, numbers, strict=True)))
        return je.simulate(changed, [0, 2, 5], key=0, **options)["Y"][:, -1]

    def mean(numbers):
        t0, T, p = numbers
        return jax.numpy.exp(0.2 * jax.numpy.array([t0, T, 2 * T])) @ jax.numpy.array(
            [1, p, p * (1 - p)]
        )

    numbers = np.array([2, 2, 0.5])
    slopes, expected = jax.jacfwd(gathered)(numbers), jax.grad(mean)(numbers)
    if noise:
        assert_mean(slopes, expected, max_error=0.02)
    else:
        assert_allclose(slopes[0], expected, rtol=1e-8)


@slow
def test_compound_conditions_delays_and_a_condition_that_holds_at_the_start():
    model = je.Model(
        {"X": 0},
        ["-> X: 1"],
        variables={"since": 1e9, "later": 0, "band": 0, "first": 0},
        events=[
            "when X >= 0 or t > 100: first = first + 1",
            "when (2 < X < 2.001) and later == 0: band = band + 1; since = t",
            "when t > since + 1.5: later = X",
        ],
    )
    run = je.simulate(model, [0, 10], key=0)
    assert_allclose(
        [run[name][0] for name in ("first", "band", "later")], [[1, 1], [0, 1], [0, 3.5]]
    )


@slow
def test_what_changes_at_one_moment_is_taken_in_order():
    data = {
        "a": je.Series([0, 2, 5], [0, 1, 1], "constant"),
        "b": je.Series([0, 2, 5], [1, 0, 0], "constant"),
    }
    model = je.Model(
        {"X": 1},
        variables={"both": 0},
        covariates=data,
        events=[
            "when a + b > 1.5: both = 1",
            "at 2: X = X + 1",
            "every 2: X = 10 * X",
            "at 2: -> X: a",
        ],
    )
    run = je.simulate(model, [0, 3], key=0)
    assert (run["X"][0, -1], run["both"][0, -1]) == (21, 0)


@slow
def test_events_on_the_infected_below_the_smallest_float():
    model = je.Model(
        {"I": 1, "J": 0},
        ["I -> : I", "J -> : J"],
        infected=["I", "J"],
        events=["every 300: I -> J: 0.5 * I", "at 1000: -> I: 2"],
    )
    run = je.simulate(model, [0, 950, 1001], key=0)
    assert_allclose(run.log("I")[0, 1:], [-950 - 3 * np.log(2), np.log(2) - 1], rtol=1e-9)


@pytest.mark.parametrize("method", slow_except([], ["gillespie", "tau-leap"]))
def test_whole_individuals_take_binomial_shares_and_rounded_amounts(method):
    model = je.Model(
        {"S": 12, "A": 0, "B": 0, "C": 0},
        events=["at 1: S -> A: 0.25 * S; S -> B: 0.5 * S; -> C: 2.3"],
    )
    run = je.simulate(model, [0, 2], key=0, paths=20_000, method=method)
    S, A, B, C = (np.asarray(run[name])[:, -1] for name in "SABC")
    assert_array_equal(S + A + B, 12)
    for counts, share in [(A, 0.25), (B, 0.5)]:
        levels = np.arange(2, 8)
        assert_mean(counts[:, None] == levels, stats.binom.pmf(levels, 12, share), max_error=0.004)
    assert set(C) == {2, 3}
    assert_mean(C, 2.3, max_error=0.004)


@slow
def test_a_trigger_fires_at_the_very_individual_that_passes_the_level():
    model = je.Model(
        {"X": 0},
        ["-> X: 2"],
        variables={"seen": 0, "time": 0},
        events=["when X > 4: seen = X; time = t"],
    )
    run = je.simulate(model, [0, 30], key=0, paths=10_000, method="gillespie")
    assert_array_equal(run["seen"][:, -1], 5)
    assert_mean(run["time"][:, -1], 2.5, max_error=0.012)


@pytest.mark.parametrize("method", slow_except([], ["continuous", "gillespie", "tau-leap"]))
def test_a_variable_has_drift_and_noise_and_may_be_negative(method):
    model = je.Model(
        {"X": 0},
        ["-> x: -0.5 * (x + 1)", "y -> : 0.3 * y", "-> X: 5 * y^2"],
        noise=["x: 0.8"],
        variables={"x": 0.5, "y": -2},
    )
    run = je.simulate(model, [0, 3], key=0, paths=20_000, method=method)
    mean, x = -1 + 1.5 * np.exp(-1.5), run["x"][:, -1]
    assert_mean(x, mean, max_error=0.006)
    assert_mean((x - mean) ** 2, 0.64 * (1 - np.exp(-3)), max_error=0.007)
    assert_allclose(run["y"][:, -1], -2 * np.exp(-0.9), rtol=1e-4)
    assert_mean(run["X"][:, -1], 20 * (1 - np.exp(-1.8)) / 0.6, max_error=0.04, bias=0.01)


@slow
@pytest.mark.parametrize(("noisy", "order"), [("X", 0.5), ("Y", 1)])
def test_the_order_of_a_trigger_under_noise(noisy, order):
    """The condition is read after each step, so it is late by a step, or by the root of one."""
    model = je.Model(
        {"X": 1, "Y": 1},
        ["-> X: X", "-> Y: Y"],
        noise=[f"{noisy}: 0.5 * {noisy}"],
        variables={"time": -1},
        events=["when X > exp(1) and time < 0: time = t"],
    )
    exact, steps = 1 / (1 - 0.125 * (noisy == "X")), np.array([1 / 12.5, 1 / 200.5])
    late = []
    for dt in steps:
        times = je.simulate(model, [0, 12], key=0, paths=60_000 if noisy == "X" else 2, dt=dt)[
            "time"
        ]
        late.append(times[:, -1].mean() - exact)
    # The standard error of the smaller delay is 11% of it, which is 0.04 in the order.
    assert np.log(late[0] / late[1]) / np.log(steps[0] / steps[1]) == pytest.approx(order, abs=0.16)


@slow
def test_events_in_a_switching_environment_leave_its_regimes_alone():
    plain = {"initial": {"X": 1}, "flows": ["-> X: r * X"], "parameters": {"r": [1, -1]}}
    plain["environment"] = je.Markov(TWO_REGIMES)
    ts = np.arange(6.0)
    without = je.simulate(je.Model(**plain), ts, key=0, paths=64)
    halved = je.simulate(je.Model(**plain, events=["every 2: X = X / 2"]), ts, key=0, paths=64)
    assert_allclose(halved["X"], without["X"] / 2 ** (ts // 2), rtol=1e-8)


@slow
def test_a_summary_sees_the_peak_just_before_an_event():
    model = je.Model({"X": 0}, ["-> X: 1"], events=["every 3: X = 0"])
    found = je.summarize(model, [0, 6], key=0, paths=2).sel(compartment="X")
    assert_allclose([found["peak_mean"], found["time_average_mean"]], [3, 1.5])


@slow
def test_a_fit_finds_the_time_and_size_of_an_event():
    model = je.Model(
        {"X": 1000},
        ["X -> : (0.02 + k * on) * X"],
        variables={"on": 0},
        events=["at t0: on = 1"],
        parameters={"t0": 5, "k": 0.3},
        observations={"y": "normal(X, 1)"},
    )
    ts = np.arange(1.0, 21)
    data = {"time": ts, "y": 1000 * np.exp(-0.02 * ts - 0.1 * np.maximum(ts - 8.4, 0))}
    found = je.fit(model, data, {"t0": (1, 19), "k": (0.01, 1)}, progress=False).model.parameters
    assert_allclose([found["t0"], found["k"]], [8.4, 0.1], rtol=1e-3)


@pytest.mark.parametrize(
    ("events", "method", "message"),
    [
        (["when lock < 0.5: lock = 1", "when lock > 0.5: lock = 0"], "continuous", "without end"),
        (["when lock < 0.5: lock = 1", "when lock > 0.5: lock = 0"], "gillespie", "without end"),
        (["when I > on: lock = 1", "when I < on: lock = 0"], "continuous", r"t = 23.*step\(\)"),
        (["at 3: I -> R: 5 - I"], "continuous", "t = 3.*5 - I' comes to -"),
    ],
)
@slow
def test_a_path_that_events_derail_says_why(events, method, message):
    with pytest.raises(je.SimulationError, match=message):
        je.simulate(lockdown(events=events), [0, 100], key=0, method=method)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"events": ["evry 7: lock = 1"]}, "unknown word 'evry'. Did you mean 'every'"),
        ({"events": ["lock = 1"]}, "An event is written as"),
        ({"events": ["every 0: lock = 1"]}, "period must be positive, not 0"),
        ({"events": ["every on - 1000: lock = 1"]}, "period must be positive, not 0"),
        ({"events": ["at I: lock = 1"]}, "numbers and parameters"),
        ({"events": ["when I: lock = 1"]}, "compares two sides"),
        ({"events": ["at 1: on = 1"]}, "list it in variables"),
        ({"events": ["at 1: S -> R"]}, "an action is written as"),
        ({"events": ["at 1: R = 1; S -> R: 2"]}, "use two events"),
        ({"events": ["at 1: S -> lock: 2"]}, "a variable is not a population"),
        ({"events": "at 1: lock = 1"}, "list of strings"),
        ({"variables": {"S": 1}}, "both as a compartment and as a variable"),
        ({"infected": ["lock"]}, "unknown compartment 'lock'"),
        ({"flows": ["S -> I: 1 if t > 3 else 2"]}, r"step\(x - y\)"),
        ({"flows": ["S -> I: I(t - 5)"]}, "chain of compartments"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(je.ModelError, match=message):
        lockdown(**changes)


def test_a_variable_is_no_compartment_and_is_printed_with_the_events():
    model = lockdown().with_initial(lock=-1)
    assert (model.compartments, model.variables, model.initial["lock"]) == (
        ("S", "I", "R"),
        ("lock",),
        -1,
    )
    assert "when I > on: lock = 1" in repr(model)
    assert r"\text{ on: }{lock}^{+} &= 1" in model._repr_latex_()
    with pytest.raises(je.ModelError, match="no events or variables"):
        je.equilibria(model)
