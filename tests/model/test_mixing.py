"""Age structure, whose forces of infection are evaluated as one matrix product."""

import numpy as np
import pytest
from assertions import assert_allclose, assert_covers
from scipy import integrate

import jaxepi as je
from jaxepi.expressions.mixing import mixings
from jaxepi.expressions.symbols import symbols_of

GROUPS = range(8)
CONTACTS = np.random.default_rng(0).uniform(0, 0.1, (8, 8))
SIZES = 100.0 * np.arange(1, 9)


def ages(term):
    def force(i):
        return " + ".join(term.format(i=i, j=j, c=CONTACTS[i, j]) for j in GROUPS)

    return je.Model(
        initial={f"{x}{i}": SIZES[i] - 1 if x == "S" else 1 for i in GROUPS for x in "SI"},
        infected=[f"I{i}" for i in GROUPS],
        flows=[f"S{i} -> I{i}: {force(i)}" for i in GROUPS]
        + [f"I{i} -> S{i}: 0.25 * I{i}" for i in GROUPS],
        parameters={"beta": 1.5}
        | {f"c{i}_{j}": CONTACTS[i, j] for i in GROUPS for j in GROUPS}
        | {f"N{i}": SIZES[i] for i in GROUPS},
    )


def drift(t, infected):
    return 1.5 * (SIZES - infected) * (CONTACTS @ (infected / SIZES)) - 0.25 * infected


@pytest.mark.parametrize(
    "term", ["beta * S{i} * c{i}_{j} * I{j} / N{j}", "{c} * I{j} / (S{j} + I{j}) * S{i} * beta"]
)
def test_contact_matrices_are_found_however_they_are_written(term):
    model = ages(term)
    rates = tuple(model.equations.expressions)
    assert len(mixings(rates, frozenset(symbols_of(model.compartments)))) == 8
    found = np.array(model.evaluate(rates, 0.0, model.initial, 0))
    assert_allclose(found[:8] - found[8:], drift(0, np.ones(8)), rtol=1e-12)


@pytest.mark.slow
def test_paths_growth_and_its_slopes():
    model = ages("beta * S{i} * c{i}_{j} * I{j} / N{j}")
    run = je.simulate(model, [0, 20], key=0)
    truth = integrate.solve_ivp(drift, (0, 20), np.ones(8), rtol=1e-11, atol=0).y[:, -1]
    assert_allclose([run[f"I{i}"][0, -1] for i in GROUPS], truth, rtol=1e-8)

    values, right = np.linalg.eig(CONTACTS)
    top, left = np.argmax(values.real), np.linalg.inv(right)
    assert_covers(je.threshold(model), 1.5 * values[top].real - 0.25)
    slope = je.sensitivity(model, ["c2_5"])["c2_5"]
    assert_covers(slope, 1.5 * (left[top, 2] * right[5, top]).real)
