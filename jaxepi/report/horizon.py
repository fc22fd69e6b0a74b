"""How long a stretch of time shows what a model does."""

import jax
import jax.numpy as jnp
import numpy as np
import sympy

from .._backends.compiling import jit
from ..environments import Schedule
from ..expressions.symbols import TIME, mentions, per_capita, symbols_of
from ..model import Model

_LIFETIMES = 10
_LONGEST_OVER_FASTEST = 200


def default_horizon(model: Model) -> float:
    """Ten lifetimes of the slowest compartment, unless that dwarfs the fastest.

    It is at least two periods, or twice the time that a schedule takes.
    """
    variables = {TIME, *symbols_of(model.compartments)}
    losses = [
        [per_capita(flow.rate, name) for flow in model.equations.flows if flow.source == name]
        for name in model.compartments
    ]
    totals = [
        sympy.Add(*(rate for rate in rates if rate is not None and not mentions([rate], variables)))
        for rates in losses
    ]
    rates = np.abs(_mean_values(model, tuple(totals)))
    rates = rates[rates > 0]
    horizon = (
        min(_LIFETIMES / rates.min(), _LONGEST_OVER_FASTEST / rates.max()) if rates.size else 10
    )
    spans = [model.period]
    if isinstance(schedule := model.environment, Schedule):
        spans += [schedule.period, np.asarray(schedule.times).max(initial=0)]
    return max([float(f"{horizon:.1g}"), *(2 * float(span) for span in spans if span is not None)])


@jit
def _mean_values(model: Model, expressions: tuple[sympy.Expr, ...]) -> jax.Array:
    return jnp.array(model.evaluate(expressions, 0.0, {}, model.occupancy()), float)
