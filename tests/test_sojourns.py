import numpy as np
import pandas as pd
import pytest
from assertions import assert_allclose, assert_mean, assert_within
from scipy import linalg, stats

import jaxepi as je
from jaxepi.sojourns.likelihood import (
    FAMILIES,
    Durations,
    count_durations,
    fit_two_parameters,
    log_likelihood,
)
from jaxepi.sojourns.record import as_record

SCIPY = {
    "Exponential": lambda rate: stats.expon(scale=1 / rate),
    "Gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "Weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "LogNormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
}
few_sojourns = pytest.mark.filterwarnings("ignore:Only .* sojourns")


def alternating(rng, distributions, cycles):
    """Daily snapshots of two regimes that take turns in continuous time."""
    ends = np.cumsum(
        np.stack([distribution.rvs(cycles, random_state=rng) for distribution in distributions], 1)
    )
    return np.searchsorted(ends, np.arange(ends[9] * rng.uniform(0.5, 1), ends[-1])) % 2


def chain(rng, one_step, length):
    states, cumulative = [0], np.cumsum(one_step, 1)
    for draw in rng.random(length):
        states.append(int(cumulative[states[-1]].searchsorted(draw)))
    return np.array(states)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("mean", [3.0, 150.0])
def test_likelihood_of_each_kind_of_sojourn(name, mean):
    distribution = SCIPY[name](**FAMILIES[name].match_moments(mean, 0.7))
    assert_allclose(
        [distribution.mean(), distribution.std()],
        [mean, mean * (1 if name == "Exponential" else 0.7)],
    )
    lengths, steps = np.arange(1, 50_000), 4
    chances = distribution.sf(lengths - 1) - distribution.sf(lengths)
    # An observer arrives on each step of each sojourn equally often.
    arrivals = chances / (chances @ lengths)
    expected = {
        (True, True): chances[steps - 1],
        (True, False): chances[steps - 1 :].sum(),
        (False, True): arrivals[steps - 1 :].sum(),
        (False, False): arrivals @ np.maximum(lengths - steps + 1, 0),
    }
    for seen, chance in expected.items():
        sojourns = Durations(*np.array([[steps]]), *np.array(seen)[:, None], np.array([1]))
        assert_allclose(
            log_likelihood(FAMILIES[name], mean, 0.7, sojourns), np.log(chance), atol=2e-6
        )


@pytest.mark.parametrize("name", ["Gamma", "Weibull", "LogNormal"])
def test_maximum_is_that_of_scipy(name):
    steps = np.ceil(np.random.default_rng(0).gamma(2, 3, 60))
    ended = np.arange(60) >= 10
    fit = fit_two_parameters(name, Durations(steps, np.full(60, True), ended, np.ones(60)), step=1)
    data = stats.CensoredData(interval=np.c_[steps - 1, steps][ended], right=steps[~ended] - 1)
    family = SCIPY[name](1, 1).dist
    with np.errstate(divide="ignore"):
        distribution = family(*family.fit(data, 1.5, floc=0, scale=5))
    assert_allclose(
        fit.log_likelihood,
        np.log(distribution.sf(steps - 1) - ended * distribution.sf(steps)).sum(),
    )
    reported = SCIPY[name](**fit.parameters)
    assert_allclose(reported.mean(), distribution.sf(np.arange(10_000)).sum(), rtol=1e-3)
    assert_allclose(reported.std(), distribution.std(), rtol=1e-3)


def test_distributions_are_told_apart_and_recovered():
    truth = {
        "0": ("LogNormal", {"mu": 2.5, "sigma": 0.5}),
        "1": ("Weibull", {"shape": 3, "scale": 15}),
    }
    distributions = [SCIPY[name](**parameters) for name, parameters in truth.values()]
    fit = je.fit_environment(alternating(np.random.default_rng(0), distributions, 2000))
    for number, (regime, (name, parameters)) in enumerate(truth.items()):
        assert fit.holding[regime] == name
        for parameter, value in parameters.items():
            estimate = getattr(fit.environment.holding[number], parameter)
            error = fit.laws.loc[(regime, name), f"{parameter}_error"]
            assert_within(estimate, value, error, max_error=0.03 * value)
    assert fit.aic < fit.markov_aic
    assert "* LogNormal" in repr(fit)


@pytest.mark.slow
def test_errors_are_calibrated_when_gaps_cut_most_sojourns():
    rng, distribution, scores = np.random.default_rng(0), stats.gamma(4, scale=12), []
    truth = {"mean": 48, "shape": 4}
    for _ in range(100):
        states = alternating(rng, [distribution, distribution], 200).astype(float)
        states[::100] = np.nan
        record = as_record(states, None, None)
        for regime in record.names:
            found, errors, _ = fit_two_parameters(
                "Gamma", count_durations(record.sojourns_of(regime)), step=1
            )
            scores.append([(found[name] - truth[name]) / errors[name] for name in truth])
    assert_mean(scores, 0, max_error=0.1)
    assert_mean(np.square(scores), 1, max_error=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [6, 12])
def test_errors_allow_for_rounding_where_it_outweighs_chance(mean):
    distribution = stats.gamma(4, scale=mean / 4)
    states = alternating(np.random.default_rng(0), [distribution, distribution], 100_000).astype(
        float
    )
    states[:: 2 * mean + 1] = np.nan
    found, errors, _ = fit_two_parameters(
        "Gamma", count_durations(as_record(states, None, None).sojourns), 1
    )
    for name, truth in {"mean": mean, "sd": mean / 2, "shape": 4}.items():
        assert_within(found[name], truth, errors[name], max_error=truth / mean / 2)


def test_a_daily_chain_keeps_its_rates_and_shares():
    one_step = np.array([[0.7, 0.2, 0.1], [0.3, 0.5, 0.2], [0.4, 0, 0.6]])
    states = chain(np.random.default_rng(0), one_step, 20_000)
    fit = je.fit_environment(states, holding=je.Exponential, step=0.5)
    counts = pd.crosstab(states[:-1], states[1:]).to_numpy()
    totals = counts.sum(1, keepdims=True)
    observed = counts / totals
    assert fit.environment is fit.markov
    assert_allclose(fit.markov.generator, (observed - np.eye(3)) / 0.5)
    assert_allclose(fit.generator_errors, np.sqrt(observed * (1 - observed) / totals) / 0.5)
    assert_allclose(fit.markov.occupancy(), np.bincount(states) / len(states), atol=1e-3)
    assert_allclose(fit.markov_aic, 12 - 2 * np.log(observed[states[:-1], states[1:]]).sum())
    # Rounding is no evidence against the exponential distribution, which is a gamma of shape 1.
    likelihoods = fit.laws["loglik"].unstack()
    assert (likelihoods["Gamma"] - likelihoods["Exponential"]).between(0, 4**2 / 2).all()
    assert "then 1 0.6" in repr(fit)


def test_snapshots_of_two_regimes():
    states = chain(np.random.default_rng(0), linalg.expm([[-0.3, 0.3], [0.6, -0.6]]), 5000)
    fit = je.fit_environment(states)
    change = -np.trace(fit.markov.generator)
    expected = fit.markov.generator * -np.log1p(-change) / change
    assert_allclose(fit.snapshot_markov.generator, expected)
    with pytest.raises(je.DataError, match="Observe more often"):
        _ = je.fit_environment([0, 1, 0, 1, 0, 0, 0, 1, 1, 1, 0, 1, 0, 1] * 9).snapshot_markov


def test_snapshots_of_a_cycle_have_the_best_rates_that_are_not_negative():
    states = np.tile(np.repeat([0, 1, 2] * 3, [1, 2, 7, 3, 9, 1, 6, 4, 3]), 10)
    found = np.asarray(je.fit_environment(states).snapshot_markov.generator)

    def likelihood(generator):
        return np.log(linalg.expm(generator)[states[:-1], states[1:]]).sum()

    assert_allclose(found[[1, 2, 0], [0, 1, 2]], 0, atol=1e-9)
    for origin, goal in np.argwhere(~np.eye(3, dtype=bool)):
        change = 1e-3 * np.outer(np.eye(3)[origin], np.eye(3)[goal] - np.eye(3)[origin])
        assert likelihood(found + change) < likelihood(found)
        assert found[origin, goal] < 1e-3 or likelihood(found - change) < likelihood(found)


WET = [0, 0, 1, 1, 1, 0, None, 0, 0, 1, 0]
DAYS = pd.Series(WET, pd.date_range("2020-03-25", periods=11, tz="Europe/London"))


@few_sojourns
@pytest.mark.parametrize(
    ("states", "step"),
    [
        (WET, 1),
        (np.ma.masked_invalid(np.array(WET, float)), 1),
        (pd.array(WET, "boolean"), 1),
        (["dry", "Dry ", "wet", "wet", "WET", "dry", "NA", "dry", "dry", "wet", "dry"], 1),
        (pd.Series(WET).dropna(), 1),
        (DAYS.dropna()[::-1], 1),
        (DAYS.set_axis(DAYS.index.strftime("%Y-%m-%d")), 1),
        (pd.Series(WET, np.arange(11) * 0.1).dropna(), 0.1),
        (pd.Series(WET, pd.period_range("2020-01", periods=11, freq="M")).dropna(), 365.25 / 12),
    ],
)
def test_sojourns_and_their_censoring(states, step):
    fit = je.fit_environment(states)
    assert fit.spells["regime"].cat.codes.tolist() == [0, 1, 0, 0, 1, 0]
    assert_allclose(fit.spells["duration"], step * np.array([2, 3, 1, 2, 1, 1]))
    assert fit.spells["start_seen"].tolist() == [False, True, True, False, True, True]
    assert fit.spells["end_seen"].tolist() == [True, True, False, True, True, False]
    assert_allclose(fit.markov.mean_holding(), [2 * step, 2 * step])


@few_sojourns
def test_names_order_merge_and_drop_states():
    names = {"rain": "wet", "snow": "wet", "sun": "dry", "fog": None}
    fit = je.fit_environment(["sun", "rain", "snow", "sun", "fog", "sun"], names=names)
    assert fit.environment.names == ("wet", "dry")
    assert fit.spells["steps"].tolist() == [1, 2, 1, 1]


@few_sojourns
@pytest.mark.parametrize(
    ("states", "options", "message"),
    [
        ([1, 1, None], {}, "fewer than two"),
        ([0, 0, 1, 1], {}, "from '1' to '0'"),
        ([0.0, 2.5, 0.0], {}, "measurements"),
        ([[0, 1], [1, 0]], {}, "one series"),
        (pd.Series([0, 1, 0], [0, 1, 2.5]), {}, "regular times"),
        (pd.Series([0, 1, 0], [0, 1, 1]), {}, "repeated"),
        (pd.Series([0, 1, 0], [0, 5, 10]), {}, "row numbers"),
        (pd.Series([0, 1, 0], ["1/4/2020", "2/4/2020", "3/4/2020"]), {}, "ISO dates"),
        (WET, {"names": {0: "dry"}}, "lacks the state '1'"),
        (WET, {"holding": "gama"}, "Did you mean 'Gamma'"),
        (WET, {"holding": {"1": "gamma"}, "step": -1}, "step"),
        (WET, {"holding": je.Gamma}, "too few, too alike"),
    ],
)
def test_refusals(states, options, message):
    with pytest.raises(je.DataError, match=message):
        je.fit_environment(states, **options)


def test_warnings():
    with pytest.warns(je.DataWarning, match="Only . sojourns"):
        je.fit_environment(WET)
    with pytest.warns(je.DataWarning, match="Fixed duration"):
        je.fit_environment(([0] * 5 + [1] * 2) * 20)
    lengths = np.tile([1, 1, 2, 2, 30, 30, 60, 60], 10)
    with pytest.warns(je.DataWarning, match="depends on that distribution's tail"):
        je.fit_environment(np.repeat(np.arange(80) % 2, lengths), holding="lognormal")
