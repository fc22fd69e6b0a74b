"""Finite populations, against closed forms and the master equation.

The tests share a few structures, and one shape of batch, since compiling is most of their cost.
"""

import functools
import os
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_allclose, assert_array_equal, assert_mean, assert_within
from common import TWO_REGIMES, noisy_sis, sis
from scipy import linalg, stats

import jaxepi as je
from jaxepi.compat import enable_x64

PATHS, TIMES = 10_240, 51
both_methods = pytest.mark.parametrize("method", ["gillespie", "tau-leap"])


def population(X=0, Y=0, **parameters):
    """Arrivals, births, two competing exits, and a quota on a compartment of its own."""
    rates = {"arrive": [0, 0], "birth": 0, "death": 0, "move": 0, "quota": 0, "back": 0}
    flows = ["-> X: arrive + birth * X", "X -> : death * X", "X -> Y: move * X"]
    return je.Model(
        {"X": X, "Y": Y},
        [*flows, "Y -> : quota", "Y -> X: back"],
        parameters=rates,
        environment=je.Markov([[-1, 1], [1, -1]], start=0),
    ).with_parameters(**parameters)


def follow(model, end, method="gillespie", paths=PATHS, **options):
    ts = np.linspace(0, end, TIMES)
    return je.simulate(model, ts, key=0, paths=paths, method=method, chunk_size=256, **options)


def assert_law(samples, chances):
    """Pearson's test on counts from 0 up, with the rare ones pooled."""
    seen = np.bincount(np.asarray(samples, int), minlength=len(chances))
    expected, common = chances * len(samples), chances * len(samples) > 10
    assert len(seen) == len(chances)
    seen, expected = (np.append(x[common], x[~common].sum()) for x in (seen, expected))
    misfit = np.sum((seen - expected) ** 2 / np.maximum(expected, 1))
    assert stats.chi2.sf(misfit, common.sum()) > 1e-4


def dsmts(case):
    """A case of Evans, Gillespie and Wilkinson (2008), with its mean and variance."""
    t = np.arange(TIMES)
    if case == "002-01":
        mean = 10 * (1 - np.exp(-0.1 * t))
        return population(arrive=1, death=0.1), mean, mean
    first, decay = {"001-01": 100, "001-04": 10}[case], np.exp(-0.01 * t)
    return population(first, birth=0.1, death=0.11), first * decay, 21 * first * decay * (1 - decay)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "method"),
    # The other two have too few events to leap.
    [("001-01", "tau-leap"), *((case, "gillespie") for case in ("001-01", "001-04", "002-01"))],
)
def test_dsmts(case, method):
    model, mean, variance = dsmts(case)
    # The suite's ±3 on 10,000 paths is exceeded by chance at one of the 50 times in one run of 15.
    # With more paths, ±4.3 allows less bias, and is exceeded in one run of 1,000.
    paths = 24_576
    X = np.asarray(follow(model, 50, method, paths)["X"])[:, 1:]
    assert np.abs(np.sqrt(paths / variance[1:]) * (X.mean(0) - mean[1:])).max() < 4.3
    assert np.abs(np.sqrt(paths / 2) * (X.var(0) / variance[1:] - 1)).max() < 5


@pytest.mark.slow
@pytest.mark.skipif("JAXEPI_DATA" not in os.environ, reason="Needs the published tables.")
@pytest.mark.parametrize("case", ["001-01", "001-04", "002-01"])
def test_the_closed_forms_are_the_published_ones(case):
    _, mean, variance = dsmts(case)
    for name, values in {"mean": mean, "sd": np.sqrt(variance)}.items():
        path = Path(os.environ["JAXEPI_DATA"], "dsmts", f"dsmts-{case}-{name}.csv")
        published = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1]
        assert_allclose(values, published, atol=1e-5)


@pytest.mark.slow
@both_methods
def test_arrivals_that_switch(method):
    assert_mean(follow(population(arrive=[0, 10]), 10, method)["X"][:, -1], 47.5, max_error=0.25)


@pytest.mark.slow
@both_methods
def test_a_quota_stops_at_zero(method):
    with pytest.warns(je.LimitWarning, match="out of Y"):
        Y = follow(population(Y=5, quota=10), 10, method)["Y"]
    assert Y.min() == Y[:, -1].max() == 0
    removed = np.append(stats.poisson.pmf(range(5), 4), stats.poisson.sf(4, 4))
    assert_law(5 - Y[:, 2], removed)


@pytest.mark.slow
def test_quotas_share_what_there_is():
    with pytest.warns(je.LimitWarning):
        run = follow(population(Y=1000, quota=3e6, back=1e6), 1, "tau-leap", paths=256)
    assert run["Y"][:, 1:].max() == 0
    assert_mean(run["X"][:, -1], 250, max_error=1)


@pytest.mark.slow
def test_leaps_follow_a_large_population_with_competing_exits():
    run = follow(population(10**6, death=1, move=3), 1, "tau-leap", paths=2048)
    staying = np.exp(-4 * np.asarray(run.ts))
    for name, chance in {"X": staying, "Y": 0.75 * (1 - staying)}.items():
        mean, variance = 1e6 * chance[1:], 1e6 * (chance * (1 - chance))[1:]
        assert_mean(run[name][:, 1:], mean, bias=1e-3 * mean, max_error=3e-4 * mean)
        assert_mean(
            (run[name][:, 1:] - run[name][:, 1:].mean(0)) ** 2, variance, max_error=0.04 * variance
        )
    assert run.steps.max() < 300


@pytest.mark.slow
def test_long_leaps_never_overdraw():
    run = follow(population(1000, death=40, move=60), 50, "tau-leap", paths=256, dt=10)
    assert run["X"].min() == 0
    assert_mean(run["Y"][:, -1], 600, max_error=1.5)


@pytest.mark.slow
@both_methods
def test_a_run_that_dies_out_takes_no_more_steps(method):
    model = population(10, death=1).with_environment(je.Markov([[-1e-9, 1e-9], [1, -1]], start=0))
    assert follow(model, 1e4, method, paths=256).steps.max() == 10 + TIMES - 1


@pytest.mark.slow
def test_a_path_depends_only_on_the_key_and_its_number():
    few, many = (follow(population(20, birth=1, death=1), 5, paths=n) for n in (3, 600))
    assert_array_equal(few["X"], many["X"][:3])
    again = je.simulate(few.model, few.ts, paths=3, chunk_size=256, **few.request.arguments())
    assert_array_equal(again["X"], few["X"])
    assert again.method == "gillespie"
    assert "event by event" in repr(again)


def one_by_one(method, X=0, move=0, arrive=0, **options):
    flows, parameters = ["X -> Y: move * X", "-> Y: arrive"], {"move": move, "arrive": arrive}
    model = je.Model({"X": X, "Y": 0}, flows, parameters=parameters)
    return je.simulate(model, [0, 1], key=0, method=method, chunk_size=1, **options)


@pytest.mark.slow
@both_methods
def test_counts_are_exact_in_float32(method, float32):
    with pytest.warns(je.AccuracyWarning, match="taken as 100,000,000"):
        run = one_by_one(method, X=10**8 + 1, move=1e-5, paths=100)
    assert np.all(run["X"] + run["Y"] == 10**8)
    assert_mean(run["Y"][:, -1], 1e8 * -np.expm1(-1e-5), max_error=5)
    assert_mean(run["X"][:, -1] % 2, 0.5, max_error=0.06)


@pytest.mark.slow
def test_products_of_counts_do_not_wrap_around(float32):
    assert (one_by_one("gillespie", X=10**5)["X"] ** 2)[0, 1] == 1e10


@pytest.mark.slow
def test_a_count_that_was_rounded_earlier_is_reported():
    with enable_x64(False):
        model = population(2**24 + 1)
    with pytest.warns(je.AccuracyWarning, match="rounded"):
        follow(model, 1, paths=1)


@pytest.mark.slow
def test_overflow_is_an_error(float32):
    with pytest.raises(je.SimulationError, match=r"overflow.*jax_enable_x64"):
        one_by_one("tau-leap", arrive=1e12)
    assert np.isnan(one_by_one("tau-leap", arrive=1e12, throw=False)["X"][0, 1])
    with pytest.raises(je.ModelError, match="too large"):
        one_by_one("tau-leap", X=3e9)


@pytest.mark.slow
def test_an_inflow_can_overflow_alone(float32):
    model = je.Model({"X": 10**7}, ["-> X: 1e9", "X -> : 100 * X"])
    run = je.simulate(model, [0, 3], key=0, method="tau-leap")
    with pytest.raises(je.SimulationError, match="inflow between two times"):
        run.new("X")


@pytest.mark.slow
def test_the_float32_clock_keeps_millions_of_events(float32):
    # All fall before one output, and most waits are below the rounding of the time left.
    assert abs(one_by_one("gillespie", arrive=2e7)["Y"][0, 1] - 2e7) < 4 * np.sqrt(2e7)


@pytest.mark.slow
def test_failures_name_their_cause():
    with pytest.raises(je.SimulationError, match="budget of 100 steps"):
        follow(population(arrive=1000), 1, paths=1, max_steps=100)
    with pytest.raises(je.SimulationError, match=r"X = 11.*a birth and a death"):
        follow(population(arrive=10.5, birth=-1), 100, paths=1)


@pytest.mark.slow
def test_a_rate_that_only_rounding_makes_negative_is_zero():
    run = follow(population(X=1, arrive=0.3, birth=-0.1), 1000, paths=256)
    assert np.all(run["X"][:, -1] == 3)


def small_sis():
    return sis(
        initial={"S": 17, "I": 3},
        parameters={"beta": [2.0, 0.4], "gamma": 0.8},
        environment=je.Markov(TWO_REGIMES),
    )


@pytest.mark.slow
def test_sis_follows_its_master_equation():
    I, blocks = np.arange(21), []
    for beta in (2.0, 0.4):
        moves = np.diag((beta * I * (20 - I) / 20)[:-1], 1) + np.diag(0.8 * I[1:], -1)
        blocks.append(moves - np.diag(moves.sum(1)))
    generator = linalg.block_diag(*blocks) + np.kron(TWO_REGIMES, np.eye(21))
    ts, first = [0, 0.5, 4], np.kron([2 / 3, 1 / 3], I == 3)
    run = je.simulate(small_sis(), ts, key=0, paths=40_000, method="gillespie")
    for at in (1, 2):
        law = first @ linalg.expm(ts[at] * generator)
        assert_law(21 * run.regime[:, at] + run["I"][:, at], law)
    assert_array_equal(np.exp(run.log("I")).round(), run["I"])


@pytest.mark.slow
def test_summaries_weigh_each_count_by_the_time_that_it_lasts():
    model = je.Model({"I": 1, "R": 0}, ["I -> R: I"], infected=["I"])
    names = ["I", "new(R)"]
    found = je.summarize(model, [0, 2], key=0, paths=4096, method="gillespie", names=names)
    average, error = found.time_average_mean.values, found.time_average_error.values
    assert_within(average, (1 - np.exp(-2)) / 2, error, max_error=0.008)
    assert found.peak_mean[0] == 1


@pytest.mark.slow
def test_transformations_and_sets_give_the_same_paths():
    model = sis(initial={"S": 17, "I": 3})
    simulate = functools.partial(je.simulate, ts=[0, 1, 2], key=0, paths=16, method="gillespie")

    def final(gamma):
        run = simulate(model.with_parameters(gamma=gamma))
        return run, run.new("I")

    gammas = jnp.array([0.0, 0.8])
    mapped, new = jax.jit(jax.vmap(final))(gammas)
    assert_array_equal(new[0].cumsum(1), mapped["I"][0] - 3)
    sets = simulate(model, over={"gamma": gammas})
    assert_array_equal(sets["I"], mapped["I"])
    assert_array_equal(sets.select(1)["I"], mapped["I"][1])


CHANGES = {
    "parameter": lambda x: (small_sis().with_parameters(gamma=x), [0, 1]),
    "initial": lambda x: (small_sis().with_initial(I=x), [0, 1]),
    "switching": lambda x: (
        small_sis().with_environment(je.Markov(x * jnp.array(TWO_REGIMES))),
        [0, 1],
    ),
    "times": lambda x: (small_sis(), jnp.stack([0 * x, x])),
    "closure": lambda x: (sis(flows=["I -> S: f(I)"], functions={"f": lambda I: x * I}), [0, 1]),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("derivative", "change"), [(jax.jacfwd, "parameter"), *((jax.grad, name) for name in CHANGES)]
)
def test_derivatives_are_refused(derivative, change):
    def mean(x):
        return je.simulate(*CHANGES[change](x), key=0, method="gillespie")["I"].mean()

    with pytest.raises(ValueError, match="not differentiable"):
        jax.eval_shape(derivative(mean), 1.0)


@both_methods
@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: population(X=0.99), {}, "'X' must be a whole number.*0.99"),
        (population, {"over": {"initial.X": [1, 2.5]}}, "whole number.*2.5"),
        (noisy_sis, {}, "Brownian noise"),
        (lambda: sis(environment=je.Filtered(je.Markov(TWO_REGIMES), [0, 1])), {}, "Filtered"),
        (population, {"solver": diffrax.Heun()}, "solver is for differential equations"),
        (population, {"tolerance": 1e-3}, "tolerance is for differential equations"),
    ],
)
def test_what_does_not_apply_is_refused(make, options, message, method):
    with pytest.raises(ValueError, match=message):
        follow(make(), 1, method, **options)


def test_an_exact_method_has_no_step():
    with pytest.raises(ValueError, match="Leave dt out"):
        follow(population(), 1, dt=0.1)
