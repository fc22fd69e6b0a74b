"""The step that is used when none is given."""

import jax
import jax.numpy as jnp
from jax import Array

from .._backends.compiling import jit
from ..environments import Filtered
from ..expressions.symbols import TIME, mentions
from ..model import Model
from ..model.jumps import triggers
from ..modules import stop_gradient
from .fixed import fastest_rate
from .system import FlowTerm, State, System

# How much the fastest rate may change the state in one step. A step that the user gave is only
# shortened to keep it stable and positive; our own choice is also kept accurate.
STABLE_REACH = 0.8
ACCURATE_REACH = 0.25
# Heun's method misjudges a rate r by the fraction (r dt)² / 6, which this keeps below 0.1%.
_RATE_TIMES_STEP = 0.07
_PILOT_STEPS = 1000
_STEPS_PER_PERIOD = 100
_STEPS_WITHOUT_PERIOD = 1000
_FEWEST_STEPS = 32


def forcing_step(model: Model, horizon: Array) -> Array:
    """The longest step that is trusted not to jump over a feature of rates that depend on `t`."""
    if not model.depends_on_time(model.equations.expressions):
        return horizon
    # A rate that jumps may be a short pulse, such as a one-day campaign each year.
    finer = 10 if mentions(triggers(model.equations), [TIME]) else 1
    if model.period is None:
        return horizon / (finer * _STEPS_WITHOUT_PERIOD)
    return jnp.minimum(horizon, model.period / (finer * _STEPS_PER_PERIOD))


def power_of_two_below(value: Array) -> Array:
    """Rounding a choice this way keeps it, and so the noise, fixed as parameters are nudged."""
    return jnp.ldexp(jnp.ones(()), jnp.frexp(jax.lax.stop_gradient(value))[1] - 1)


@jit
def default_step(model: Model, start: Array, end: Array) -> Array:
    """A step that resolves the fastest rate that any regime has along a rough, noiseless run."""
    model, start, end = stop_gradient(model), *jax.lax.stop_gradient((start, end))
    longest = jnp.minimum(forcing_step(model, end - start), (end - start) / _FEWEST_STEPS)
    if isinstance(hidden := model.environment, Filtered):
        # A posterior that flips within a step errs only for that step, once per switch.
        learning = _RATE_TIMES_STEP * 4 / jnp.ptp(hidden.signal) ** 2
        longest = jnp.minimum(longest, jnp.maximum(learning, hidden.longest_step() / 500))

    def pilot(carry: tuple[int, Array, State, Array]) -> tuple[int, Array, State, Array]:
        count, time, state, fastest = carry
        rate = fastest_in_any_regime(model, time, state)
        step = jnp.minimum(0.25 / rate, 10 * longest)
        drift = FlowTerm().vf(time, state, System(model, model.occupancy()))
        state = jax.tree.map(lambda x, change: jnp.maximum(x + step * change, 0), state, drift)
        return count + 1, time + step, state, jnp.maximum(fastest, rate)

    *_, fastest = jax.lax.while_loop(
        lambda carry: (carry[0] < _PILOT_STEPS) & (carry[1] < end),
        pilot,
        (0, start, State(model.initial, {}), jnp.zeros(())),
    )
    return power_of_two_below(jnp.minimum(longest, _RATE_TIMES_STEP / fastest))


def fastest_in_any_regime(model: Model, time: Array, state: State) -> Array:
    """The fastest rate of any compartment, or of any feedback between two, whatever their units."""
    names = model.compartments

    def in_regime(regime: Array) -> Array:
        conditions = System(model, regime, origin=time)

        def drift(amounts: Array) -> Array:
            change = FlowTerm().vf(
                0.0, State(dict(zip(names, amounts, strict=True)), {}), conditions
            )
            return jnp.stack([change.amounts[name] for name in names])

        jacobian = jax.jacfwd(drift)(jnp.stack([state.amounts[name] for name in names]))
        feedback = jnp.nan_to_num(jnp.abs(jacobian * jacobian.T), posinf=0)
        return jnp.maximum(fastest_rate(conditions, state), jnp.sqrt(feedback.sum(1).max()))

    return jax.vmap(in_regime)(jnp.arange(len(model.regimes))).max()
