import matplotlib
import numpy as np
import pytest
from assertions import assert_allclose, assert_array_equal, assert_covers, assert_within
from common import TWO_REGIMES
from matplotlib.figure import Figure
from scipy import integrate, optimize, stats

import jaxepi as je
from jaxepi.systems.criteria import sairs_mean_bounds, sirs_mean_bound

LEVELS = [0.01, 0.25, 0.5, 0.9]


def quick(model, key=0, **options):
    return je.stationary(model, key=key, **{"paths": 64, "check_threshold": False} | options)


def assert_density(density, mass):
    """Each well-filled bin holds the `mass` between its edges, with errors of the right size."""
    (name,) = density.dims
    centres, width = density[name].values, density[name].width
    exact = np.array([mass(x - width / 2, x + width / 2) for x in centres]) / width
    filled = exact * width > 1e-3
    scores = (density.values - exact)[filled] / density.error.values[filled]
    assert filled.sum() >= 20
    assert np.median(density.error.values[filled] / exact[filled]) < 0.1
    # The errors come from 32 groups, and so the scores follow Student's law.
    assert np.abs(scores).max() < stats.t.isf(1e-4 / filled.sum(), 31)
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.6
    assert density.sum() * width + density.outside == pytest.approx(1)


def mass_of(weight, low, high):
    """The probability between two points, for a density ∝ weight on (low, high)."""
    total = integrate.quad(weight, low, high)[0]
    return lambda a, b: integrate.quad(weight, *np.clip([a, b], low, high))[0] / total


@pytest.fixture(scope="module")
def hidden():
    model = je.example("hidden-persistence").with_initial(I=0)
    return je.stationary(model, key=0, paths=64, horizon=100, burn_in=16)


@pytest.mark.slow
def test_susceptibles_without_disease_are_inverse_gamma(hidden):
    # Du et al. (3.3), with shape 1 + 2 b1 / σ² and scale 2 a1 / σ².
    exact = stats.invgamma(3, scale=20)
    assert_density(hidden.density("S"), lambda a, b: exact.cdf(b) - exact.cdf(a))
    assert_covers(hidden.mean("S"), exact.mean(), max_error=0.3)
    assert_covers(
        hidden.quantile("S", LEVELS), exact.ppf(LEVELS), max_error=0.04 * exact.ppf(LEVELS)
    )
    assert hidden.density("S").outside > 0
    assert hidden.mean("I").value == 0
    assert "disease-free distribution" in repr(hidden)


@pytest.mark.slow
def test_the_posterior_has_the_density_of_the_filter(hidden):
    leave, enter = 10, 1

    def weight(x):
        exponent = 2 * (enter - leave) * np.log(x / (1 - x)) - 2 * enter / x - 2 * leave / (1 - x)
        return np.exp(exponent) / (x * (1 - x)) ** 2

    assert_density(hidden.density("posterior_0"), mass_of(weight, 0.01, 0.6))
    mean, variance = 0.0909090909091, 0.000317453246387
    assert_covers(hidden.mean("posterior_0"), mean, max_error=3e-4)
    assert_covers(hidden.std("posterior_0"), variance**0.5, max_error=1e-4)
    # A posterior is calibrated: E[p | hidden regime 0] = E[p²] / E[p].
    assert_covers(hidden.mean("posterior_0", regime=0), mean + variance / mean, max_error=5e-4)
    assert_covers(hidden.occupancy(), [mean, 1 - mean], max_error=0.003)


@pytest.mark.slow
def test_the_ratio_of_vectors_to_hosts_has_its_density_far_below_underflow():
    model, ratio = je.example("vector-host-extinction"), "I_V / I_H"
    share = "log((I_H + I_V) / (S_H + I_H))"
    faint = {"S_H": 1, "I_H": 1e-306, "R_H": 0, "S_V": 1, "I_V": 1e-306}
    with pytest.warns(je.AccuracyWarning, match=r"time mean of log\(.*\) is still drifting"):
        law = quick(model, horizon=400, burn_in=200, quantities=[ratio, share], starts=[faint])
    assert law.quantile(share, 0.5).value < np.log(np.finfo(float).tiny)

    # Watts et al. (27)–(29): y′ = σ + (γ + μ1 − μ2) y − β y² in each regime.
    speeds = [np.polynomial.Polynomial(c) for c in ([1, 0.01, -1.1], [2, 3, -2.1])]
    roots = [speed.roots() for speed in speeds]

    def weight(y, regime):
        flux = 1.0
        for speed, (negative, positive) in zip(speeds, roots, strict=True):
            flux *= abs((y - positive) / (y - negative)) ** (-10 / speed.deriv()(positive))
        return flux / abs(speeds[regime](y))

    ends = roots[0][1], roots[1][1]
    assert_density(law.density(ratio, regime=1), mass_of(lambda y: weight(y, 1), *ends))
    assert_density(law.density(ratio), mass_of(lambda y: weight(y, 0) + weight(y, 1), *ends))
    # λ is the time mean of β y − γ − μ1.
    growth = (1.1 * law.mean(ratio, 0).value - 1.01 + 2.1 * law.mean(ratio, 1).value - 4) / 2
    error = (1.1 * law.mean(ratio, 0).error + 2.1 * law.mean(ratio, 1).error) / 2
    assert_within(growth, -0.0212033124816, error, max_error=0.003)


@pytest.fixture(scope="module")
def mice():
    return quick(je.example("sirs-mice"), max_steps=20_000)


@pytest.mark.slow
def test_sirs_time_means_balance_and_exceed_the_bound(mice):
    infected, recovered = mice.mean("I"), mice.mean("R")
    assert mice.converged
    assert infected.value - 4 * infected.error > sirs_mean_bound(mice.model) > 0
    gap = 0.04 * infected.value - 0.027 * recovered.value
    assert_within(gap, 0, 0.04 * infected.error + 0.027 * recovered.error, max_error=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "spells"), [("sairs-persistence", [7.5, 15]), ("sairs-symmetric-high", [5, 18.75])]
)
def test_sairs_time_means_exceed_the_bounds(example, spells):
    model = je.example(example)
    law = quick(model, horizon=1200, quantities=["A + I"])
    for name, bound in sairs_mean_bounds(model).items():
        assert law.mean(name).value - 4 * law.mean(name).error > bound > 0
    # By time, and not by spell.
    assert_covers(law.occupancy(), np.divide(spells, sum(spells)), max_error=0.004)


@pytest.mark.slow
def test_joint_densities_agree_with_the_single_ones(mice):
    joint, single = mice.density("I", "S", regime=1), mice.density("I", regime=1)
    assert joint.dims == ("I", "S")
    assert joint.equals(mice.density("S", "I", regime="1").T)
    assert joint.sum() * joint.I.width * joint.S.width + joint.outside == pytest.approx(1)
    missing = single.coarsen(I=2).mean().values - joint.sum("S").values * joint.S.width
    assert missing.min() > -1e-12
    assert missing.sum() * joint.I.width == pytest.approx(joint.outside - single.outside)


@pytest.mark.slow
def test_plots_are_labelled_and_leave_the_style_alone(mice):
    before, (line, image) = dict(matplotlib.rcParams), Figure().subplots(2)
    assert mice.plot("S", ax=line) is line
    assert mice.plot("S", "I", regime=0, ax=image) is image
    assert (line.get_xlabel(), line.get_ylabel()) == ("S", "density")
    assert (image.get_xlabel(), image.get_ylabel()) == ("S", "I")
    assert_array_equal(line.lines[0].get_ydata(), mice.density("S"))
    drawn = image.collections[0].get_array().filled(0)
    assert_array_equal(drawn, mice.density("I", "S", regime=0))
    assert dict(matplotlib.rcParams) == before


@pytest.mark.slow
def test_reachable_points_follow_the_flows_and_surround_the_law(mice):
    start = [19.0852935161, 2.87743939189, 4.26287317316]
    found = je.reachable(mice.model, start, key=0, paths=64, spells=12)

    def drift(_, state, beta):
        S, I, R = state
        new = beta * S * I / (1 + 0.001 * I**2)
        return [0.33 - 0.006 * S + 0.021 * R - new, new - 0.106 * I, 0.04 * I - 0.027 * R]

    state, time = start, 0
    for at in range(31, 32 * 4, 32):
        beta, end = [0.0056, 0.0013][found.regime[30, at]], found.times[30, at]
        state = integrate.solve_ivp(drift, (time, end), state, args=(beta,), rtol=1e-11, atol=0)
        state, time = state.y[:, -1], end
        assert_allclose(found.states[30, at], state, rtol=1e-6)
    assert set(found.regime[30, :64]) == {0, 1}
    for name in "SIR":
        low, high = mice.quantile(name, [0.001, 0.999]).value
        assert found[name].min() < low < high < found[name].max()
    assert found.plot("S", "I", ax=Figure().subplots()).get_ylabel() == "I"


def closed_sis(**parameters):
    return je.Model(
        initial={"S": 1e7 - 100, "I": 100},
        infected=["I"],
        flows=["S -> I: beta * S * I / N * (1 + boost * I / N)", "I -> S: I"],
        definitions={"N": "S + I"},
        parameters={"beta": [3, 2], "boost": 0} | parameters,
        environment=je.Markov(TWO_REGIMES),
    )


@pytest.mark.slow
def test_errors_match_the_scatter_about_a_closed_form():
    def weight(x):
        # The flux is exp(−∫ (q0 / f0 + q1 / f1)), with f0 = x (2 − 3x) and f1 = x (1 − 2x).
        flux = (2 / x - 3) ** 0.5 * (2 - 1 / x) ** 2
        return flux / (x * (2 - 3 * x)) + flux / (x * (2 * x - 1))

    mass = mass_of(weight, 1 / 2, 2 / 3)
    total = integrate.quad(weight, 1 / 2, 2 / 3)[0]
    mean, square = (
        integrate.quad(lambda x, k=k: x**k * weight(x), 1 / 2, 2 / 3)[0] / total for k in (1, 2)
    )
    median = optimize.brentq(lambda x: mass(0, x) - 0.5, 0.51, 0.66)
    exact = 1e7 * np.array([mean, (square - mean**2) ** 0.5, median])

    scores = []
    for key in range(16):
        law = quick(closed_sis(), key, horizon=50, burn_in=20, pairs=[])
        found = law.mean("I"), law.std("I"), law.quantile("I", 0.5)
        assert all(f.error < 0.04 * x for f, x in zip(found, exact, strict=True))
        scores.append([(f.value - x) / f.error for f, x in zip(found, exact, strict=True)])
    assert np.all(np.abs(np.mean(scores, axis=0)) < 4 / 16**0.5)
    low, high = np.sqrt(stats.chi2.ppf([1e-4, 1 - 1e-4], 16) / 16)
    spread = np.sqrt(np.mean(np.square(scores), axis=0))
    assert np.all((low < spread) & (spread < high))
    assert law.mean("S").value + law.mean("I").value == pytest.approx(1e7, rel=1e-12)


@pytest.mark.slow
def test_two_long_run_laws_fail_the_check_until_one_is_picked():
    model = closed_sis(beta=[0.5, 0.7], boost=8)
    with pytest.warns(je.AccuracyWarning, match="depends on the starting point"):
        law = quick(model, max_steps=5000)
    assert not law.converged
    assert "NOT CONVERGED" in repr(law)
    endemic = quick(model, horizon=100, starts=[[3e6, 7e6], [1e6, 9e6]])
    # Between the upper equilibria of the two regimes.
    assert 0.6951 < endemic.quantile("I", 0.01).value / 1e7 < 0.8088


@pytest.mark.slow
def test_only_a_negative_threshold_is_warned_of():
    assert quick(closed_sis(), horizon=80, check_threshold=True).notes == (
        "Totals that stay fixed: S + I = 1e+07.",
    )
    with pytest.warns(je.AccuracyWarning, match="λ = -0.2 .* is negative"):
        law = quick(closed_sis(beta=[1.1, 0.2]), check_threshold=True, max_steps=10_000)
    assert "Died out on every path: I." in law.notes
    assert_covers(law.mean("I"), 0, max_error=1e-3)


@pytest.mark.slow
def test_a_short_horizon_fails_the_check():
    with pytest.warns(je.AccuracyWarning, match="still drifting"):
        quick(closed_sis(), horizon=6, starts=[closed_sis().initial])


@pytest.mark.slow
def test_mass_beyond_a_chosen_range_is_counted():
    law = quick(closed_sis(), horizon=80)
    cut = float(law.quantile("I", 0.7).value)
    density = quick(closed_sis(), horizon=80, ranges={"I": (0, cut)}, bins=8).density("I")
    assert density.outside == pytest.approx(0.3, abs=0.01)
    assert float(density.sum()) * cut / 8 == pytest.approx(1 - density.outside)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_a_season_is_weighted_by_time_in_single_precision():
    # X settles on 2 + cos(2πt − φ) / √(1 + 4π²). The window is not a whole number of periods.
    model = je.Model({"X": 5}, ["-> X: 2 + cos(2 * pi * t)", "X -> : X"], period=1)
    law, amplitude = quick(model, horizon=50.3, burn_in=20), (1 + 4 * np.pi**2) ** -0.5
    assert_covers(law.mean("X"), 2, max_error=1e-3)
    assert_covers(law.std("X"), amplitude / 2**0.5, max_error=1e-4)
    assert_covers(
        law.quantile("X", LEVELS), 2 - amplitude * np.cos(np.pi * np.array(LEVELS)), max_error=1e-3
    )


@pytest.mark.slow
def test_heavy_tails_and_coarse_steps_show():
    model = je.Model(
        {"X": 1}, ["-> X: 1", "X -> : b * X"], noise=["X: s * X"], parameters={"b": 0.1, "s": 1}
    )
    with pytest.warns(je.AccuracyWarning, match="tail of X"):
        quick(model, horizon=2000)
    coarse = quick(model.with_parameters(b=1, s=0.1), horizon=12_000, dt=0.4)
    # The bias is then several standard errors, and only its estimate covers it.
    assert_covers(coarse.std("X"), stats.invgamma(201, scale=200).std(), max_error=0.002)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantities": ["J / S"]}, "quantity 'J / S': unknown name 'J'"),
        ({"burn_in": 5}, "Give horizon as well"),
        ({"burn_in": 5, "horizon": 4}, "shorter than horizon"),
        ({"bins": 7}, "must be even"),
        ({"ranges": {"I": (2, 1)}}, "range of 'I'"),
        ({"pairs": ["S", "I"]}, "pairs must be a list"),
        ({"starts": [{"S": 1}]}, r"starts\[0\] lacks \['I'\]"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        quick(closed_sis(), **options)


@pytest.mark.slow
def test_bad_questions_are_named(mice):
    with pytest.raises(ValueError, match=r"quantities=\['S \+ I'\]"):
        mice.mean("S + I")
    with pytest.raises(ValueError, match="two different ones"):
        mice.density("S", "S")
    with pytest.raises(ValueError, match="strictly between"):
        mice.quantile("S", 50)
    with pytest.raises(ValueError, match="no regime 2"):
        mice.mean("S", regime=2)
    with pytest.raises(je.ModelError, match="period="):
        je.stationary(je.Model({"X": 1}, ["X -> : t * X"]), key=0)
