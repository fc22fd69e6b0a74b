"""Quadrature over a period, for rates that jump or kink within it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from sympy import Expr

from .._backends.compiling import jit
from .._numerics.types import Count, Flag, Scalar
from ..checks import error_if
from ..environments import environment_of
from ..events.crossings import Modes, Moment, Search, crossed, initial_modes, next_crossing, settled
from ..events.transients import resolving_step
from ..modules import replaced
from .base import AbstractModel, M, Quadrature
from .discontinuities import rates_in_pieces

_PANELS, _SPARE_PANELS, _NODES = 128, 640, 3


class Panels(NamedTuple):
    """For each regime, the period cut into stretches on which the rates are smooth."""

    lengths: Float[Array, "regimes panels"]
    complete: Flag
    shortest: Scalar
    """The width of the narrowest pulse, as a share of the period."""


def with_quadrature(model: M, strict: bool = True) -> M:
    """The model with the `quadrature` that its averages over the seasons need, if any.

    Unless `strict`, it is for a first guess: smooth pulses are ignored, and nothing is refused.
    """
    seasonal = environment_of(model).mixes_seasons and model.period is not None
    found = panels(model, strict) if seasonal else None
    if found is None or model.period is None:
        return model if model.quadrature is None else replaced(model, quadrature=None)
    lengths = jnp.where(found.complete, found.lengths, model.period / found.lengths.shape[1])
    if strict:
        message = (
            f"The rates jump or kink over {_SPARE_PANELS} times in a period, which is too often to "
            "average over. Declare a shorter period, or give the values as a Series."
        )
        lengths = error_if(lengths, ~found.complete, message)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    ends, lengths = jnp.cumsum(lengths, 1)[..., None], lengths[..., None]
    # A panel of no length lies on a jump, where a rate may be undefined.
    times = jnp.where(lengths > 0, ends - lengths * (1 - nodes) / 2, model.period / np.pi)
    flat = (x.reshape(len(lengths), -1) for x in (times, lengths * weights / (2 * model.period)))
    return replaced(model, quadrature=Quadrature(*flat))


@jit
def panels(model: AbstractModel, transients: bool = True) -> Panels | None:
    """Step through one period, if it has guards or smooth `transients` to find."""
    regimes, period = jnp.arange(len(model.regimes)), model.period
    model = rates_in_pieces(replaced(model, environment=None, quadrature=None))
    guards, exponents = model.equations.guards, model.equations.exponents
    if not (guards or (transients and exponents)) or period is None:
        return None
    resolution = 2 * jnp.finfo(period.dtype).eps * jax.lax.stop_gradient(period)
    count = _PANELS + _SPARE_PANELS + sum(len(each.times) for each in model.covariate_values)

    def in_regime(regime: Count) -> tuple[Float[Array, " panels"], Flag, Scalar]:
        def evaluate(expressions: Sequence[Expr], time: Scalar, modes: Modes) -> list[Scalar]:
            return model.evaluate(expressions, time, modes, regime)

        def panel(carry: tuple, _: None) -> tuple[tuple, tuple[Scalar, Scalar]]:
            time, modes, search, last_jump = carry
            horizon = jnp.minimum(period / _PANELS, period - time)
            sharp = (
                resolving_step(lambda t: evaluate(exponents, t, modes), time)
                if exponents
                else period
            )
            horizon, now = jnp.minimum(horizon, sharp), Moment(evaluate, time, resolution)
            crossing, search = next_crossing(guards, now, modes, {}, horizon, search)
            step = jnp.where(crossing.wait <= horizon, crossing.wait, horizon)
            time += step
            modes = settled(guards, now._replace(time=time), crossed(guards, modes, crossing), {})
            jumped = (crossing.guard >= 0) & (time - last_jump > 4 * resolution)
            gap = jnp.where(jumped, time - last_jump, jnp.minimum(8 * sharp, period))
            return (time, modes, search, jnp.where(jumped, time, last_jump)), (step, gap)

        zero = jnp.zeros(())
        modes = initial_modes(guards, Moment(evaluate, zero, resolution), side=-1)
        start = zero, modes, Search.begun(), zero - jax.lax.stop_gradient(period)
        (end, *_), (lengths, gaps) = jax.lax.scan(panel, start, length=count)
        return lengths, end >= period - resolution, gaps.min() / period

    lengths, complete, shortest = jax.vmap(in_regime)(regimes)
    return Panels(lengths, complete.all(), jax.lax.stop_gradient(shortest.min()))
