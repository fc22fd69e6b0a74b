"""Rescaling and positivity where subnormal numbers are kept and division is approximate."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_allclose, assert_array_equal
from gpu_arithmetic import on_a_gpu

import jaxepi as je

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("as_on_a_gpu")]


def followed(model, ts, **options):
    def paths():
        run = je.simulate(model, ts, key=0, paths=4, throw=False, **options)
        amounts = {name: run[name] for name in model.compartments}
        return amounts | {"log": run.log("I"), "failed": run.failed, "limited": run.limited}

    found = on_a_gpu(paths)
    assert not found["failed"].any()
    assert all((found[name] >= 0).all() for name in model.compartments)
    return found


def test_the_rules_differ_from_a_cpus(float32):
    numbers = np.linspace(1, 2, 101, dtype=np.float32)
    square, thirds = on_a_gpu(lambda: (jnp.square(jnp.asarray(1e-20)), jnp.divide(numbers, 3)))
    assert_allclose(square, 1e-40, rtol=1e-4)
    assert np.abs((thirds - numbers / 3) / np.spacing(numbers / 3)).max() == 2


@pytest.mark.parametrize(
    "options",
    [
        {"tolerance": 1e-6},
        {"solver": je.PositiveHeun(), "dt": 1 / 8},
        {"solver": diffrax.Euler(), "dt": 1 / 8},
    ],
    ids=["Tsit5", "PositiveHeun", "Euler"],
)
def test_an_infection_sinks_below_the_subnormal_numbers_and_comes_back(options, precision):
    start = 1e-30 if precision == "float32" else 1e-300
    model = je.Model(
        initial={"S": 1000, "I": start, "R": 0, "W": start},
        infected=["I"],
        flows=["S -> I: beta * S * I / (S + I)", "I -> R: I", "R -> : 2 * R", "W -> : W"],
        parameters={"beta": [0, 2]},
        environment=je.Schedule([64], [0, 1]),
    )
    found = followed(model, [0, 24, 64, 128], **options)
    # What a step multiplies the infected by, on the way down and on the way up.
    x, solver = np.array([-1, 1]) / 8, options.get("solver")
    factors = np.exp(x) if solver is None else 1 + x + x**2 / 2 * (solver.order(None) == 2)
    steps = np.array([[0, 0], [24, 0], [64, 0], [64, 64]]) * 8
    exact = np.log(start) + steps @ np.log(factors)
    assert_allclose(found["log"], np.tile(exact, (4, 1)), rtol=0, atol=2e-3)
    assert 0 < found["W"][0, 1] < np.finfo(precision).tiny
    assert_array_equal(found["I"][:, 2], 0)
    assert not found["limited"].any()


def test_noisy_paths_through_underflow_are_those_of_a_cpu(precision, monkeypatch):
    model = je.Model(
        initial={"S": 1000, "E": 0, "I": 1e-25 if precision == "float32" else 1e-295, "R": 0},
        infected=["E", "I"],
        flows=["S -> E: beta * S * I / N", "E -> I: 2 * E", "I -> R: 2 * I", "R -> S: 2 * R"],
        noise=["I: 0.5 * I", "R: 0.3 * R"],
        definitions={"N": "S + E + I + R"},
        parameters={"beta": [0.1, 0.5]},
        environment=je.Markov([[-1, 1], [1, -1]]),
    )
    found = followed(model, [0, 20, 60], dt=1 / 8)
    monkeypatch.undo()
    jax.clear_caches()
    usual = je.simulate(model, [0, 20, 60], key=0, paths=4, dt=1 / 8).log("I")
    assert usual[:, -1].max() < np.log(np.finfo(precision).smallest_subnormal)
    assert_allclose(found["log"], usual, rtol=0, atol=2e-3)


@pytest.mark.parametrize(
    "options", [{}, {"solver": je.PositiveHeun(), "dt": 0.1}], ids=["Tsit5", "PositiveHeun"]
)
def test_a_compartment_that_runs_dry_stays_at_zero_and_the_total_is_kept(options, float32):
    flows = ["S -> V: 70", "S -> I: 0.3 * S * I / (S + I + V)", "I -> S: 0.7 * I"]
    model = je.Model({"S": 290, "I": 10, "V": 0}, flows, infected=["I"])
    found = followed(model, [0, 3, 7], **options)
    assert_allclose(found["S"] + found["I"] + found["V"], 300, rtol=2e-6)
    assert_allclose(found["S"][:, -1], 0, rtol=0, atol=1e-2)
    assert_array_equal(found["limited"], np.tile([False, False, True], (4, 1)))
