"""Loops are compiled whole where that is safe, and give the same numbers where it is not."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_allclose

import jaxepi as je
from jaxepi.compat import SMALL_CALLS
from jaxepi.parallel.chunks import Tiling
from jaxepi.simulation.batch import simulate_chunk
from jaxepi.simulation.planning import make_plan


class Weighted(eqx.Module):
    weight: jax.Array
    key: jax.Array | None = None

    def __call__(self, x):
        return x * jnp.abs(self.weight).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "rate"),
    [
        (lambda: Weighted(jnp.array(5 * 10**9)), 5e9),
        (lambda: Weighted(jnp.array(3 + 4j)), 5),
        (lambda: Weighted(jnp.array(2.0), jax.random.key(0)), 2),
        (lambda: lambda x: jnp.sum(jnp.tanh(x * jnp.arange(64.0))), np.tanh(np.arange(64)).sum()),
    ],
    ids=["int64", "complex", "key", "long sum"],
)
def test_unusual_functions(make, rate):
    model = je.Model({"S": 1, "X": 0}, ["-> X: f(S)"], functions={"f": make()})
    run = je.simulate(model, [0, 1], key=0, paths=64, solver=diffrax.Euler())
    assert_allclose(run["X"][:, 1], rate, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.skipif(not SMALL_CALLS, reason="Loops are not marked with this jaxlib.")
@pytest.mark.parametrize("name", ["svirs-extinction", "sairs-persistence"])
def test_the_published_models_take_the_fast_path(name):
    plan = make_plan(je.example(name), [0, 1], 0, None, 0.1, None, None, 1000)
    chunk = Tiling.of((1, 64), (1, 64))[0]
    assert "xla_cpu_small_call" in str(jax.make_jaxpr(lambda: simulate_chunk(plan, chunk))())


def test_an_implicit_solver_needs_tolerances():
    with pytest.raises(ValueError, match="root_finder"):
        je.simulate(je.Model({"X": 1}, ["X -> : X"]), [0, 1], key=0, solver=diffrax.Kvaerno3())
