"""The drift and the noise of a model at one state, as arrays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._backends.compiling import traced_once
from .._numerics.types import SCALAR_ZERO, Regime, Scalar, ScalarLike
from ..model import Model
from ..model.equations import incidence_matrix
from ..modules import stop_gradient
from ..solvers.flux_limiter import limit_fluxes
from ..solvers.layout import layout_of
from ..solvers.step_size import fastest_in_any_regime, fastest_rate
from ..solvers.system import Amounts, State, System
from .shapes import Matrix, Vector

_Rates = Float[Array, " flows"]


class Field(NamedTuple):
    """The drift at a state, its Jacobian, and the same with every term counted as positive."""

    jacobian: Matrix
    drift: Vector
    gross_jacobian: Matrix
    gross_drift: Vector


def declared_rates(
    model: Model, state: Vector, regime: Regime = 0, time: ScalarLike = 0.0
) -> _Rates:
    """The rate of each flow as it is written, even out of an empty compartment."""
    rates, amounts = [flow.rate for flow in model.equations.flows], named(model, state)
    return jnp.array(model.evaluate(rates, time, amounts, regime), float)


def net_change(model: Model, rates: _Rates) -> Vector:
    """The drift that flows at these rates give each compartment."""
    return incidence_matrix(model.equations.flows, model.state_names) @ rates


def named(model: Model, state: Vector) -> Amounts:
    """A state vector as a dictionary."""
    return dict(zip(model.state_names, state, strict=True))


@traced_once
def flow_rates(
    model: Model, state: Vector, regime: Regime = 0, time: Scalar = SCALAR_ZERO
) -> _Rates:
    """The rate of each flow, limited at empty compartments."""
    system = System(model, regime, origin=time)
    amounts = dict(zip(model.state_names, jnp.unstack(state), strict=True))
    transfers = system.transfers(model.equations.flows, 0.0, amounts)
    if layout_of(model.equations).drainable:
        # The fixed points of a limited Euler step are those of the limited flow.
        speed = jax.lax.stop_gradient(fastest_rate(system, State(amounts, {})))
        step = 0.1 / jnp.where(speed > 0, speed, 1)
        _, made, _ = limit_fluxes(system, amounts, jax.tree.map(lambda x: x * step, transfers))
        transfers = jax.tree.map(lambda x: x / step, made)
    return jnp.array([taken for taken, _ in transfers], float)


@traced_once
def field(model: Model, state: Vector, regime: Regime = 0, time: Scalar = SCALAR_ZERO) -> Field:
    """The drift of a model, from its `flow_rates`."""
    with_slopes = jax.jacfwd(lambda x: (flow_rates(model, x, regime, time),) * 2, has_aux=True)
    slopes, values = with_slopes(state)
    signs = incidence_matrix(model.equations.flows, model.state_names)
    gross_slopes = jnp.abs(signs) @ jnp.abs(slopes)
    gross = jnp.abs(signs) @ jnp.abs(values) + gross_slopes @ jnp.abs(state)
    return Field(signs @ slopes, signs @ values, gross_slopes, gross)


def fastest_at_start(model: Model, time: ScalarLike = 0.0) -> Scalar:
    """The fastest rate in the initial state, or 1 if there is none."""
    fixed = stop_gradient(model)
    fastest = fastest_in_any_regime(fixed, jnp.asarray(time, float), State(fixed.initial, {}))
    return jnp.where(fastest > 0, fastest, 1)


def noise_directions(
    model: Model, state: Vector, regime: Regime = 0, time: ScalarLike = 0.0
) -> Float[Array, "n noise"]:
    """The change in each compartment (row) per unit of each Brownian motion (column)."""
    noise, amounts = model.equations.noise, named(model, state)
    amplitudes = model.evaluate([n.rate for n in noise], time, amounts, regime, amplitudes=True)
    signs = incidence_matrix(noise, model.state_names)
    return signs * jnp.array(amplitudes, float)
