"""The core steps a compartment that is an array, here of patches that do not interact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_allclose
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi._numerics.random import as_stream
from jaxepi.simulation.path import OutputInterval
from jaxepi.simulation.planning import make_plan
from jaxepi.simulation.quantities import measure_paths, read_quantity
from jaxepi.simulation.rollout import rollout
from jaxepi.solvers.base import Status

pytestmark = pytest.mark.slow

FLOWS = ["S -> I: beta * S * I / (S + I + R)", "I -> R: 0.5 * I", "S -> R: 2"]
STARTS = {"S": [990.0, 5000.0, 300.0], "I": [10.0, 1.0, 40.0], "R": [0.0, 100.0, 700.0]}


def patches(model, ts, texts, dt=None):
    """Each quantity, shaped (paths, times after the first, patches)."""
    plan = make_plan(model, ts, 0, None, dt, None, None, 10**6).with_engine(counted=("I",))
    streams = jax.vmap(as_stream(0).child)(jnp.arange(2))
    amounts = {name: jnp.array(values) for name, values in STARTS.items()}
    start = jax.vmap(lambda stream: plan.engine.start(stream, plan.ts[0], amounts))(streams)
    intervals = OutputInterval(jnp.arange(len(ts) - 1), jnp.diff(plan.ts), plan.ts[1:])
    end, saved = rollout(
        plan.engine, start, streams, intervals, lambda _, p: plan.engine.snapshot(p)
    )
    assert np.all(end.status == Status.ARRIVED)
    saved = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), saved)
    expressions = [read_quantity(model, text).expression for text in texts]
    return measure_paths(model, expressions, saved, plan.ts[1:])


def test_adaptive_steps_agree_with_scipy_in_every_patch():
    model = je.Model(dict.fromkeys("SIR", 1), FLOWS, infected=["I"], parameters={"beta": 1.2})
    (infected,) = patches(model, [0, 4, 8], ["I"])

    def drift(_, y):
        infection = 1.2 * y[0] * y[1] / y.sum()
        return [-infection - 2, infection - 0.5 * y[1], 0.5 * y[1] + 2]

    for patch, start in enumerate(zip(*STARTS.values(), strict=True)):
        right = solve_ivp(drift, (0, 8), start, t_eval=[4, 8], rtol=1e-12, atol=1e-12).y[1]
        assert_allclose(infected[0, :, patch], right, rtol=1e-8)


def test_noise_switching_and_underflow_give_each_patch_its_own_scalar_path():
    model = je.Model(
        dict.fromkeys("SIR", 1),
        FLOWS,
        noise=["I: 0.2 * I"],
        infected=["I"],
        parameters={"beta": [0.1, 0.6]},
        environment=je.Markov([[-1, 1], [1, -1]]),
    )
    ts = [0, 10, 3000]
    logs, cases = patches(model, ts, ["log(I)", "new(I)"], dt=0.25)
    assert np.all(logs[:, -1] < -1000)
    for patch in range(3):
        alone = model.with_initial(**{name: values[patch] for name, values in STARTS.items()})
        with pytest.warns(je.LimitWarning):
            run = je.simulate(alone, ts, key=0, paths=2, dt=0.25)
        assert_allclose(logs[..., patch], run.log("I")[:, 1:], rtol=1e-10)
        assert_allclose(cases[..., patch], run.new("I")[:, 1:], rtol=1e-10)
