"""Statistics without paths, and batches over sets of parameters."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from assertions import assert_allclose, assert_array_equal
from common import noisy_sis, sis
from scipy import integrate, stats

import jaxepi as je
from jaxepi.simulation.quantile_sketch import PART_POINTS, QuantileSketch, Reduction

TS = np.linspace(0, 6, 4)
LEVELS = [0, 0.01, 0.5, 0.9, 1]
NAMES = ["S", "log(I)", "new(I)"]


@pytest.mark.slow
def test_statistics_are_those_of_the_simulated_paths():
    options = {"key": 3, "paths": 5001}
    found = je.summarize(
        noisy_sis(), TS, names=NAMES, quantiles=LEVELS, below={"S": 950}, **options
    )
    run = je.simulate(noisy_sis(), TS, **options, chunk_size=64)
    values = np.stack([run["S"], run.log("I"), run.new("I")], axis=1)
    close = functools.partial(assert_allclose, rtol=1e-10, atol=1e-11)
    close(found["mean"], values.mean(0))
    close(found["std"], values.std(0, ddof=1))
    close(found["error"], values.std(0, ddof=1) / 5001**0.5)
    close(found["quantiles"], np.quantile(values, LEVELS, axis=0))
    close(found["below"].sel(event="S < 950"), np.mean(values[:, 0] < 950, axis=0))
    close(found["peak_mean"][2], values[:, 2].max(1).mean())
    close(found["time_average_mean"][2], values[:, 2].sum(1).mean() / 6)
    assert found["below"][0, 0] == 0 < found["below_error"][0, 0]


@pytest.mark.slow
def test_peaks_and_time_averages_look_between_the_times(precision):
    sir = sis(
        initial={"S": 0.99, "I": 0.01, "R": 0},
        flows=["S -> I: beta * S * I", "I -> R: gamma * I"],
        definitions={},
    )
    found = je.summarize(sir, [0, 40], key=0, paths=2, dt=0.02, names=["I", "log(R)"])

    def field(t, y):
        return [-0.8 * y[0] * y[1], (0.8 * y[0] - 0.4) * y[1], 0.4 * y[1]]

    truth = integrate.solve_ivp(
        field,
        (0, 40),
        [0.99, 0.01, 0],
        events=lambda t, y: y[0] - 0.5,
        dense_output=True,
        rtol=1e-11,
        atol=1e-14,
    )
    log_area = integrate.quad(lambda t: np.log(truth.sol(t)[2]), 0, 40)[0]
    assert_allclose(found["peak_mean"][0], 0.5 + 0.5 * np.log(0.5 / 0.99), rtol=1e-5)
    assert_allclose(found["peak_time_mean"][0], truth.t_events[0][0], atol=0.01)
    averages = [truth.y[2, -1] / 0.4 / 40, log_area / 40]
    assert_allclose(found["time_average_mean"], averages, rtol=1e-4)
    assert found["mean"][1, 0] == found["quantiles"][0, 1, 0] == -np.inf
    assert not any(np.isnan(values).any() for values in found.values())


def sketch_of(samples, spare=5):
    """As a GPU makes it, from a chunk with spare places."""
    padded = np.pad(samples, [(0, 0), (0, spare)], mode="edge")
    counts = np.arange(padded.shape[1]) < samples.shape[1]
    reduced = jax.jit(Reduction.of, static_argnums=2)(padded, counts, PART_POINTS)
    return reduced.as_sketch(len(samples))


@pytest.mark.parametrize("size", [2, 700, 1023])
def test_a_chunk_that_is_mostly_spare_keeps_every_sample(size):
    samples, levels = np.random.default_rng(0).normal(size=(2, size)), [0, 0.3, 0.5, 1]
    sketch = sketch_of(samples, spare=2048 - size)
    assert_allclose(sketch.quantiles(levels), np.quantile(samples, levels, axis=1), rtol=1e-12)
    assert_allclose(sketch.moments(), [samples.mean(1), samples.std(1, ddof=1)], rtol=1e-12)


def test_moments_hold_where_single_precision_has_no_squares(float32):
    scales, offsets = np.array([[1e-28], [1e25], [1]]), np.array([[3], [3], [1e6]])
    samples = (scales * (offsets + np.random.default_rng(0).normal(size=(3, 2048)))).astype("f4")
    exact = samples.mean(1, dtype=float), samples.std(1, ddof=1, dtype=float)
    assert_allclose(sketch_of(samples).moments(), exact, rtol=1e-6)


@pytest.mark.slow
def test_thinned_quantiles_err_by_less_than_sampling_does():
    rng, size, levels = np.random.default_rng(0), 2**20, np.array([1e-4, 0.01, 0.3, 0.5, 0.999])
    samples = np.vstack([rng.standard_cauchy((6, size)), 1e7 + rng.normal(size=(6, size))])
    parts = map(sketch_of, np.split(samples, 64, axis=1))
    digest = QuantileSketch.merged(parts)
    assert digest.points.shape[1] <= 17_408
    ranks = np.mean(samples <= digest.quantiles(levels)[..., None], axis=2)
    misses = (ranks.T - levels) / np.sqrt(levels * (1 - levels) / size)
    assert np.sqrt(np.mean(misses**2)) < 0.5
    assert_array_equal(digest.quantiles([0, 1]), [samples.min(1), samples.max(1)])
    assert_allclose(digest.moments()[1], samples.std(1, ddof=1), rtol=1e-9)


def test_thinning_keeps_atoms():
    samples = stats.bernoulli.rvs(0.3, size=(1, 60_003), random_state=1) - 1.0
    samples[samples < 0] = -np.inf
    parts = map(sketch_of, np.split(samples, 3, axis=1))
    digest = QuantileSketch.merged(parts)
    assert digest.quantiles([0.68, 0.72]).ravel().tolist() == [-np.inf, 0]
    assert np.ravel(digest.moments()).tolist() == [-np.inf, np.inf]


@pytest.mark.slow
@pytest.mark.parametrize("paths", [3, 50])
def test_each_set_of_parameters_gets_its_own_run(paths):
    over = {"gamma": [0.1, 0.4, 9.0], "beta": [[1, 0], [0.8, 0.2], [2, 3]], "speed": [1, 5, 1]}
    run = je.simulate(noisy_sis(), TS, key=1, paths=paths, over=over)
    assert run["I"].shape == (3, paths, 4)
    assert run.dt[2] < run.dt[0]
    for at, speed in enumerate(over["speed"]):
        model = noisy_sis().with_parameters(gamma=over["gamma"][at], beta=over["beta"][at])
        model = model.with_environment(je.Markov(speed * model.environment.generator))
        alone = je.simulate(model, TS, key=1, paths=50)
        assert_allclose(run.select(at).log("I"), alone.log("I")[:paths], rtol=1e-11)
    assert run.to_xarray()["I"].gamma.values.tolist() == over["gamma"]
    if paths == 50:
        assert_allclose(run.select(2).new("I"), alone.new("I"), rtol=1e-11)
        summary = je.summarize(noisy_sis(), TS, key=1, paths=paths, over=over)
        assert_allclose(summary["mean"].sel(compartment="I"), run["I"].mean(1))


@pytest.mark.slow
def test_sets_of_parameters_are_differentiable_and_checked_under_jit():
    decay = je.Model({"X": 1}, ["X -> : k * X"], parameters={"k": 1})

    @jax.jit
    @jax.grad
    def slopes(rates):
        return je.simulate(decay, [0, 2], key=0, over={"k": rates})["X"][:, 0, 1].sum()

    rates = jnp.array([0.5, 1, 2])
    assert_allclose(slopes(rates), -2 * np.exp(-2 * rates), rtol=1e-6)
    with pytest.raises(Exception, match="negative or undefined rate"):
        jax.block_until_ready(slopes(-rates))


@pytest.mark.slow
def test_failures_and_limits_name_their_place():
    model = je.Model({"X": 1}, ["-> X: a * X^2", "X -> : b"], parameters={"a": 0, "b": 0})
    over = pd.DataFrame({"a": [0, 1], "b": [1, 0]})
    with pytest.raises(je.SimulationError, match=r"At a = 1, b = 0: .* Path 0 stopped at t = 1\b"):
        je.summarize(model, [0, 2], key=0, paths=2, over=over)
    with pytest.warns(je.LimitWarning, match="on 2 paths"):
        je.summarize(model, [0, 2], key=0, paths=2, over=over.assign(a=0))


def test_an_output_too_large_for_memory_is_refused_at_once():
    with pytest.raises(ValueError, match=r"about 480,\d\d\d\.\d GB .* summarize"):
        je.simulate(sis(), np.arange(11_428), key=0, paths=10**9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"paths": 1}, "at least 2"),
        ({"paths": 10**10}, "at most 4,294,967,296"),
        ({"names": ["log(i)"]}, "Did you mean 'I'"),
        ({"names": "I"}, "list of strings"),
        ({"quantiles": [50]}, "from 0 to 1"),
        ({"below": 1}, "must map names to levels"),
        ({"below": {"I": np.nan}}, "finite"),
        ({"over": {"gama": [1]}}, "Did you mean 'gamma'"),
        ({"over": {"gamma": [1, 2], "beta": [1]}}, "same number of values"),
        ({"over": {"gamma": [1, -1]}}, "At gamma = -1: .* negative"),
        ({"client": "tcp://somewhere"}, "must be a dask"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        je.summarize(sis(), TS, **{"key": 0, "paths": 10} | options)


@pytest.mark.slow
def test_levels_below_the_smallest_float(float32):
    decay = je.Model({"I": 1}, ["I -> : I"], infected=["I"])
    found = je.summarize(decay, [0, 100, 1000], key=0, paths=2, below={"I": 1e-60})
    assert found["below"].values.tolist() == [[0, 0, 1]]


def test_a_bad_set_is_refused_though_none_of_its_numbers_is_extreme():
    parameters = {"a": [2, 3], "b": 1}
    schedule = je.Schedule([1, 2], [0, 1, 0])
    model = je.Model({"X": 1}, ["X -> : (a - b) * X"], parameters=parameters, environment=schedule)
    for over, message in (
        ({"times": [[1, 2], [3, 2.5], [3.5, 4]]}, "sorted"),
        ({"a": [1, 2, 4], "b": [0, 2.5, 3]}, "At a = 2, b = 2.5: .* negative"),
    ):
        with pytest.raises(je.ModelError, match=message):
            je.simulate(model, [0, 5], key=0, over=over)
