"""The pure parts of a step, called directly, with no simulation to compile around them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_allclose, assert_mean
from common import sis

import jaxepi as je
from jaxepi._numerics.summation import Countdown
from jaxepi._numerics.while_loop import while_loop
from jaxepi.solvers import underflow
from jaxepi.solvers.discrete.propensities import Propensities
from jaxepi.solvers.discrete.tau_leap import leap
from jaxepi.solvers.flux_limiter import NOT_LIMITED, limit_fluxes
from jaxepi.solvers.system import Increment, System


@pytest.mark.parametrize(
    ("held", "after", "short"),
    [(20.0, [10, 9, 3], NOT_LIMITED), (2.0, [0, 3, 1], 0), (0.0, [0, 1.5, 0.5], 0)],
)
def test_quotas_share_what_is_held_and_what_arrives(held, after, short):
    model = je.Model({"S": held, "V": 0, "W": 0}, ["S -> V: 9", "S -> W: 3", "-> S: 2"])
    conditions = System(model)
    asked = conditions.transfers(model.equations.flows, 0.0, model.initial)
    amounts, _, limited = limit_fluxes(conditions, model.initial, asked)
    assert_allclose(list(amounts.values()), after, 1e-15)
    assert limited == short


@pytest.mark.parametrize(
    ("stored", "depth", "change"), [(1e-3, 0, 0), (1e-45, 0, 1), (1e-35, 900, 0), (1e-30, 900, -1)]
)
def test_rescaling_keeps_the_logarithm(stored, depth, change):
    amounts, depth = {"S": jnp.array(1e3), "I": jnp.array(stored)}, jnp.int32(depth)
    after, (deeper,) = underflow.rebalance(System(sis()), 0.0, amounts, (depth,))
    assert (deeper - depth, after["S"]) == (change, 1e3)
    before = np.log(stored) + underflow.log_scale(depth)
    assert_allclose(underflow.true_logarithm(after["I"], deeper), before, 1e-15)


def test_a_countdown_keeps_steps_below_its_rounding(float32):
    clock = jax.lax.fori_loop(
        0, 10**5, lambda _, clock: clock.after(jnp.array(0.01)), Countdown.of(jnp.array(1e6))
    )
    assert clock.left == 999_000


def test_a_step_is_heuns_on_the_flows_and_exact_on_geometric_noise():
    model = je.Model({"X": 3, "Y": 5}, ["X -> : 2 * X"], noise=["Y: 0.5 * Y"])
    (terms, y0, args), solver = je.as_diffrax(model, Increment(jnp.array([0.3]))), je.PositiveHeun()
    state = solver.init(terms, 0.0, 0.1, y0, args)
    after = solver.step(terms, 0.0, 0.1, y0, args, state, False)[0].amounts
    assert_allclose(after["X"], 3 * (1 - 0.2 + 0.2**2 / 2), 1e-14)
    assert_allclose(after["Y"], 5 * np.exp(0.5 * 0.3 - 0.5**2 * 0.1 / 2), 1e-14)


def test_a_leap_shares_binomial_losses_among_the_exits():
    model = je.Model({"X": 1000, "Y": 0}, ["X -> : X", "X -> Y: 3 * X", "-> Y: 200"])
    propensities = Propensities(model, jnp.int32(0), jnp.zeros(()), model.initial)

    def moved(words):
        now = propensities.rates(propensities.time)
        return leap(propensities, model.initial, now, jnp.array(0.025), iter(words)).moved

    words = np.random.default_rng(0).integers(2**32, size=(20_000, 3), dtype=np.uint32)
    draws = np.transpose(jax.jit(jax.vmap(moved))(words))
    # The rates are those half way, where 950 are left.
    chances = np.array([0.25, 0.75]) * 0.095
    means, variances = [*1000 * chances, 5], [*1000 * chances * (1 - chances), 5]
    assert_mean(draws, means, max_error=0.07)
    assert_mean((draws - means) ** 2, variances, max_error=0.8)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_loop_of_unknown_length_has_both_derivatives(derivative):
    def power(base, steps):
        def step(state, base):
            value, left = state
            return jnp.where(left > 0, value * base, value), jnp.maximum(left - 1, 0)

        return while_loop(step, lambda state: state[1] > 0, (jnp.ones(()), steps), base)[0]

    slope = jax.jit(derivative(power))
    # Each needs one more level of checkpoints than the last.
    for steps in (1, 33, 1025, 32_769):
        assert_allclose(slope(1.0001, jnp.int32(steps)), steps * 1.0001 ** (steps - 1), 1e-10)
