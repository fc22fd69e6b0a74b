"""The incidence families, and the papers' own criteria."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import REFERENCE

import jaxepi as je

SVIRS = dict.fromkeys(["A", "p", "gamma", "alpha0", "alpha1", "alpha2", "alpha3"], 1)
SVIRS |= dict.fromkeys(["q", "beta", "sigma1", "sigma2", "sigma3", "sigma4"], 0.5)
VECTORS = dict.fromkeys(["omega1", "omega2", "mu1", "mu2", "gamma", "sigma"], 1)
SIRS = dict.fromkeys(["Lambda", "mu", "alpha", "delta", "waning"], 1) | {"beta": 2}
HIDDEN = dict.fromkeys(["a1", "b1", "b2", "sigma1", "sigma2"], 1) | {"alpha": 0.5}
BASE = {"svirs": SVIRS, "vector_host": VECTORS, "sirs": SIRS, "hidden_sir": HIDDEN}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "choices", "expected"),
    [
        ("svirs", {"b": 2}, 0.1 * 3),
        ("svirs", {"b": 2, "infect_vaccinated": True}, 0.1 * 3),
        ("svirs", {"g": "holling", "b": 2, "k1": 2}, 0.1 * 3 / 4),
        ("svirs", {"g": "beddington-deangelis", "b": 2, "k1": 2, "k2": 10}, 0.1 * 3 / 5),
        ("svirs", {"g": lambda u, I: u - I}, 0.1 * 1.4),
        ("vector_host", {"g": "saturated", "beta": 3, "a_H": 5}, 0.02 * 1.2 / 3),
        ("vector_host", {"g": "saturated-infected", "beta": 3, "a_H": 50}, 0.02 * 1.2 / 2),
        ("vector_host", {"g": "power", "beta": 3, "p_H": 2, "q_H": 2}, 3 * 0.16 * 4e-4),
        ("vector_host", {"g": lambda S, I: S + I}, 0.02 * 0.42),
        ("sirs", {"G": "saturated", "a": 3}, 100 / 4),
        ("sirs", {"G": "media-exponential", "m": 3}, 100 * np.exp(-3)),
        ("sirs", {"G": "media-saturating", "m": 3, "beta_tilde": 1}, 50 * (2 - 1 / 4)),
        ("sirs", {"G": jnp.tanh}, 100 * np.tanh(1)),
        ("hidden_sir", {"f": "holling", "m1": 8, "k1": 3, "m2": 6}, 2 + 1),
        ("hidden_sir", {"h": "beddington-deangelis", "m1": 1, "m2": 12, "k3": 2, "k4": 3}, 1 + 1),
        ("hidden_sir", {"f": lambda alpha, S, I: alpha * S, "h": "2 * S"}, 0.5 + 1),
    ],
)
def test_the_rate_of_new_infections(system, choices, expected):
    model = getattr(je.systems, system)(**BASE[system], **choices)
    rates = [flow.rate for flow in model.equations.flows if flow.target == model.infected[0]]
    assert sum(model.evaluate(rates, 0.0, model.initial, 0)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"b": 1, "gama": 1}, "does not use a parameter 'gama'. Did you mean 'gamma'"),
        ({"b": 1, "g": "holing"}, "Did you mean 'holling'"),
        ({"b": 1, "initial": {"E": 1}}, "Unknown compartment 'E'"),
        ({}, "unknown name 'b'"),
    ],
)
def test_a_misspelt_choice_is_refused(choices, message):
    with pytest.raises(je.ModelError, match=message):
        je.systems.svirs(**SVIRS, **choices)


@pytest.mark.slow
def test_a_users_function_and_the_source_of_infections_leave_lambda_alone():
    parameters = je.example("svirs-saturated").parameters
    model = je.systems.svirs(**parameters, g=lambda u, I: u / (0.5 + u + I), infect_vaccinated=True)
    assert je.threshold(model).value == pytest.approx(
        REFERENCE["svirs-saturated"]["threshold"], abs=1e-9
    )


@pytest.mark.parametrize("name", [name for name in REFERENCE if name.startswith("sairs")])
def test_the_sairs_conditions(name):
    for condition, value in je.systems.sairs_conditions(je.example(name))._asdict().items():
        assert value == pytest.approx(REFERENCE[name][condition], abs=1e-9)


def test_the_sairs_bounds_on_time_means():
    model, mu = je.example("sairs-symmetric-high"), 1 / 21900
    bounds = je.systems.sairs_mean_bounds(model)
    both = (mu + 0.03) / (0.9 * 0.92) * REFERENCE["sairs-symmetric-high"]["threshold"]
    expected = {"S": mu / (mu + 0.91), "A + I": both, "I": both * 0.5 / (0.57 + mu)}
    assert {name: bounds[name] for name in expected} == pytest.approx(expected)
    with pytest.raises(je.ModelError, match=r"need condition \(32\)"):
        je.systems.sairs_mean_bounds(je.example("sairs-extinction"))


@pytest.mark.slow
def test_the_sirs_bound_on_the_time_mean():
    # The steepest slope of 1 / (1 + a x²) is 3 √(3a) / 8.
    lipschitz, growth = 3 * np.sqrt(0.003) / 8, REFERENCE["sirs-mice"]["threshold"]
    expected = 0.006**2 * growth / (0.0056 * (0.006 * lipschitz + 0.0056) * 0.33)
    assert je.systems.sirs_mean_bound(je.example("sirs-mice")) == pytest.approx(expected, rel=1e-6)
