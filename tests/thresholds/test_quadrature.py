"""One noisy population, whose stationary distribution is gamma or inverse gamma."""

import mpmath
import numpy as np
import pytest
from assertions import assert_covers
from scipy import stats

import jaxepi as je

RENEWED, LOGISTIC = ("-> S: K", "S -> : S"), ("-> S: 0.2 * S * (1 - S / K)",)
K = 1e7


def host(flows, transmission, **parameters):
    """λ is the mean of `transmission`, less 1."""
    return je.Model(
        {"S": K / 2, "I": 1},
        [*flows, f"S -> I: I * {transmission}", "I -> : I"],
        infected=["I"],
        noise=["S: sigma * S"],
        parameters={"sigma": 0.6, "K": K, "power": 0.5} | parameters,
    )


def moment(flows, sigma, power):
    """The mean of (S / K)^power."""
    variance = mpmath.mpf(sigma) ** 2
    if flows == RENEWED:
        return (2 / variance) ** power * mpmath.rf(1 + 2 / variance, -power)
    return (variance / 0.4) ** power * mpmath.rf(0.4 / variance - 1, power)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flows", "sigmas"),
    [(RENEWED, [1e-3, 0.05, 1, 3, 10]), (LOGISTIC, [1e-3, 0.3, 0.6, 0.63])],
    ids=["renewed", "logistic"],
)
def test_nonlinear_growth_from_faint_noise_to_overwhelming(flows, sigmas, precision):
    for sigma in sigmas:
        found = je.threshold(host(flows, "(S / K)^power", sigma=sigma))
        assert found.method == "collocation"
        widest = {"float64": 1e-10, "float32": 1e-4}[precision]
        assert_covers(found, float(moment(flows, sigma, 0.5)) - 1, max_error=widest)


def test_a_logistic_host_that_noise_almost_drives_out_or_does():
    model = host(LOGISTIC, "(S / K)^power", power=1)
    for sigma, mean in [(0, 1), (0.6, 0.1), (0.7, 0)]:
        assert_covers(je.threshold(model.with_parameters(sigma=sigma)), mean - 1)
    assert_covers(je.threshold(model.with_initial(S=0, I=0)), -1)
    with pytest.raises(je.ThresholdError, match="without bound"):
        je.threshold(model.with_parameters(K=-K, power=2))


@pytest.mark.slow
@pytest.mark.parametrize("flows", [RENEWED, LOGISTIC], ids=["renewed", "logistic"])
def test_derivatives(flows):
    found = je.sensitivity(host(flows, "(S / K)^power"))
    for name, orders in {"sigma": (1, 0), "power": (0, 1)}.items():
        slope = mpmath.diff(lambda *point: moment(flows, *point), (0.6, 0.5), orders)
        assert_covers(found[name], float(slope))
    assert_covers(found["K"], 0, max_error=1e-9 / K)


@pytest.mark.slow
def test_a_tail_too_heavy_for_the_growth_rate_widens_the_error():
    model = host(RENEWED, "(S / K)^power", sigma=10)
    assert_covers(je.threshold(model.with_parameters(power=1)), 0, max_error=0.1)
    assert je.threshold(model.with_parameters(power=1.1)).verdict == "undecided"


@pytest.mark.slow
def test_a_kink_or_an_overflow_in_the_tail_is_in_the_error():
    model = host(RENEWED, "min(S / K, power)", sigma=1)
    for cap in np.linspace(0.3, 3, 25):
        truth = stats.invgamma(2, scale=2).cdf(cap) + cap * stats.invgamma(3, scale=2).sf(cap)
        assert_covers(je.threshold(model.with_parameters(power=cap)), truth - 1, max_error=1e-4)
    truth = stats.invgamma(3, scale=2).expect(lambda x: 1 - 1 / (1 + x**12), epsabs=1e-13)
    found = je.threshold(host(RENEWED, "(S / K)^12 / (1 + (S / K)^12)", sigma=1))
    assert_covers(found, truth - 1, 1e-12)
