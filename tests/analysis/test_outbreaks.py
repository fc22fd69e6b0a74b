"""Chances of extinction and of a major outbreak, against branching processes."""

import jax
import numpy as np
import pytest
from assertions import assert_covers
from common import sis

import jaxepi as je


def sir(I=2, **parameters):
    return je.Model(
        {"S": 10**12, "I": I, "R": 0},
        [
            "S -> I: beta * S * I / N",
            "I -> R: gamma * I",
            "-> I: imports",
        ],
        infected=["I"],
        definitions={"N": "S + I + R"},
        parameters={"beta": 2, "gamma": 1, "imports": 0} | parameters,
    )


TS = np.array([0, 0.5, 1, 2, 3])


def kendall(ts):
    """The chance that two cases have no descendants left, with births at 2 and deaths at 1."""
    return (np.expm1(ts) / (2 * np.exp(ts) - 1)) ** 2


def test_extinction_by_each_time():
    found = je.extinction_probability(sir(), TS, key=0)
    assert_covers(found, kendall(TS), max_error=0.005)
    assert found.value[0] == 0 < found.error[0] < found.error[1]


@pytest.mark.slow
def test_extinction_is_not_undone_by_later_imports():
    found = je.extinction_probability(sir(I=1, beta=0, imports=1), 20 * TS, key=0)
    assert found.value[-1] == 1
    assert 0 < found.error[-1] < 1e-3


@pytest.mark.slow
def test_leaps_widen_the_error_by_their_bias():
    # The busy compartment keeps the path leaping, however few are infected.
    model = je.Model({"I": 2, "X": 0}, ["-> I: 2 * I", "I -> : I", "-> X: 1000"], infected=["I"])
    usual, coarse = (
        je.extinction_probability(model, TS, key=0, method="tau-leap", dt=dt) for dt in (None, 0.5)
    )
    assert_covers(usual, kendall(TS), max_error=0.02)
    assert_covers(coarse, kendall(TS), max_error=0.07)
    assert coarse.error[1] > 2 * usual.error[1]


@pytest.mark.slow
def test_a_major_outbreak():
    found = je.outbreak_probability(sir(), key=0, cases=[3, 200])
    assert_covers(found, [1 - (1 / 3) ** 2, 1 - (1 / 2) ** 2], max_error=0.005)
    assert_covers(
        je.outbreak_probability(sir().with_initial(S=10**4), key=0), 0.75, max_error=0.005
    )
    assert_covers(
        je.outbreak_probability(sir(gamma=0), key=0, cases=3, within=0.25),
        1 - 1 / np.e,
        max_error=0.006,
    )


def waterborne(infection="S -> I: S * W / 1e12", **changes):
    """A case sheds 4 on average, and each of those infects 1/2, so it has 2 offspring."""
    flows = [infection, "I -> : I", "-> W: 4 * I", "W -> : 2 * W"]
    return je.Model({"S": 10**12, "I": 0, "W": 5}, flows, infected=["I", "W"], **changes)


@pytest.mark.slow
def test_shed_pathogens_are_not_cases():
    # Each pathogen infects nobody with the chance 2/3.
    found = je.outbreak_probability(waterborne(), key=0, cases=[1, 100])
    # Its line dies out with the chance w = 2 / (3 − i), where a case's does with i = 1 / (5 − 4 w).
    assert_covers(found, [1 - (2 / 3) ** 5, 1 - (5 / 6) ** 5], max_error=0.005)


@pytest.mark.slow
def test_cases_without_a_source_are_told_from_shedding_only_by_name():
    named = waterborne("-> I: W", infections=["-> I"])
    assert_covers(je.outbreak_probability(named, key=0, cases=1), 1 - (2 / 3) ** 5, max_error=0.005)
    with pytest.warns(je.ModelWarning, match="infections="):
        je.outbreak_probability(waterborne("-> I: W"), key=0, cases=6)


@pytest.mark.slow
def test_paths_that_are_never_decided_widen_the_error():
    with pytest.warns(je.AccuracyWarning, match="neither died out"):
        found = je.outbreak_probability(sir(gamma=0).with_initial(S=5), key=0, cases=100)
    assert 0.5 <= found.error <= 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.outbreak_probability(sir(I=0), key=0), "No one is infected"),
        (lambda: je.outbreak_probability(sir(), key=0, cases=2), "above the 2 infected"),
        (lambda: je.outbreak_probability(sir().with_initial(S=5), key=0), "cases="),
        (lambda: je.extinction_probability(sis(infected=[]), TS, key=0), "name its infected"),
        (lambda: je.extinction_probability(sir(), TS, key=0, method="continuous"), "never dies"),
        (
            lambda: jax.grad(lambda b: je.outbreak_probability(sir(beta=b), key=0).value)(2.0),
            "not differentiable",
        ),
    ],
)
def test_bad_questions(call, message):
    with pytest.raises(ValueError, match=message):
        call()
