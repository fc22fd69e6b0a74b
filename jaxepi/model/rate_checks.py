"""Catches a negative or undefined rate when a model is made, before any work is spent on it."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.compiling import jit
from ..checks import concrete, error_if
from ..expressions.places import about
from ..expressions.symbols import mentions, per_capita, symbols_of
from ..modules import stop_gradient
from .equations import Flow

if TYPE_CHECKING:
    from .model import Model

_PHASES = 24


def may_be_negative(flow: Flow, compartments: tuple[str, ...]) -> bool:
    """A birth that depends on the state is a net growth rate, as in r S (1 − S / K)."""
    return flow.source is None and mentions([flow.rate], symbols_of(compartments))


def has_bad_rate(model: "Model") -> Array:
    """Whether `with_rates_checked` would refuse the model."""
    return _probe(model)[0].any() if model.equations.flows else jnp.array(False)


def with_rates_checked(model: "Model") -> tuple[Array, ...]:
    """The model's parameters, provided that no rate is negative at the initial state."""
    if not model.equations.flows:
        return model.parameter_values
    bad, rates = _probe(model)

    def detail() -> str:
        at, regime = np.argwhere(np.asarray(bad))[0]
        flow, rate = model.equations.flows[at], np.asarray(concrete(rates))[at, regime]
        values = ", ".join(
            f"{name} = {np.asarray(concrete(value)).flat[regime if value.ndim else 0]:g}"
            for name, value in model.parameters.items()
            if mentions([flow.rate], symbols_of([name]))
        )
        return (
            f"The flow {flow.text!r} has {'a negative' if rate < 0 else 'an undefined'} rate "
            f"({rate:g}) at the initial state"
            + (f" in regime {model.regimes[regime]}" if len(model.regimes) > 1 else "")
            + (f", with {values}" if values else "")
            + ". A rate must be zero or positive; to move mass the other way, add another flow."
        )

    message = "A flow has a negative or undefined rate at the initial state."
    known = concrete(bad)
    if known is None and not model.parameter_values:
        return ()  # There is nothing to tie the check to. A simulation still makes its own.
    with about("flows", 0 if known is None else int(known.any(1).argmax())):
        return error_if(model.parameter_values, bad, message, detail=detail)


@jit
def _probe(model: "Model") -> tuple[Array, Array]:
    """Which flows are at fault in which regimes, and their lowest rates there."""
    model = stop_gradient(model)
    flows = model.equations.flows
    # An empty compartment would hide the sign of the rates that it multiplies.
    total = sum(model.initial_values)
    trace = 1e-9 * jnp.where(total > 0, total, 1)
    state = {name: jnp.where(value > 0, value, trace) for name, value in model.initial.items()}
    times = jnp.zeros(1) if model.period is None else jnp.arange(_PHASES) * model.period / _PHASES

    def rates_at(time: Array, regime: Array) -> Array:
        return jnp.stack(model.evaluate([flow.rate for flow in flows], time, state, regime))

    table = jax.vmap(jax.vmap(rates_at, (None, 0), 1), (0, None))(
        times, jnp.arange(len(model.regimes))
    )
    rates = table.min(0)
    rounding = 16 * jnp.finfo(rates.dtype).eps * jnp.abs(table).max(0)

    def is_checked(flow: Flow) -> Array:
        if model.period is None and model.depends_on_time([flow.rate]):
            return jnp.array(False)  # A simulation need not start at t = 0.
        if not may_be_negative(flow, model.compartments):
            return jnp.array(True)
        if flow.target is not None and per_capita(flow.rate, flow.target) is not None:
            return jnp.array(False)  # Such a loss never takes more than is there.
        used = [v for n, v in model.parameters.items() if mentions([flow.rate], symbols_of([n]))]
        return jnp.any(jnp.array([jnp.any(value < 0) for value in used], bool))

    checked = jnp.stack([is_checked(flow) for flow in flows])[:, None]
    return checked & ((rates < -rounding) | ~jnp.isfinite(rates)), rates
