"""Catches a negative or undefined rate when a model is made, before any work is spent on it."""

import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array
from jaxtyping import Bool, Float

from .._backends.compiling import jit
from .._numerics.entries import min_entry, sum_entries
from .._numerics.types import Entries, Flag, Scalar
from ..checks import concrete, error_if
from ..environments.base import Parameter
from ..expressions.indices import Rearrangement
from ..expressions.places import about, error_about
from ..expressions.symbols import TIME, mentions, parts_of, per_capita, symbols_in, symbols_of
from ..modules import replaced, stop_gradient
from .base import AbstractModel
from .equations import Equations
from .periodicity import tabulate
from .terms import Flow

_PHASES = 24


def may_be_negative(flow: Flow, equations: Equations) -> bool:
    """Whether a flow is a variable's drift, or a net growth rate such as r S (1 − S / K)."""
    is_net = flow.source is None and mentions([flow.rate], symbols_of(equations.compartments))
    return is_net or flow.ends[0] in equations.variables


def keeps_sign(rate: sympy.Expr, equations: Equations) -> bool:
    """Whether a rate is a constant times powers of sums of compartments."""
    compartments = symbols_of(equations.compartments)
    varying = {TIME, *symbols_of(equations.state_names), *(each.mode for each in equations.guards)}

    def holds(part: sympy.Expr) -> bool:
        if part in compartments or not mentions([part], varying):
            return True
        if isinstance(part, sympy.Pow | Rearrangement):
            return holds(parts_of(part)[0])
        if isinstance(part, sympy.Add):
            return set(part.args) <= compartments
        return isinstance(part, sympy.Mul) and all(map(holds, parts_of(part)))

    return holds(rate)


def has_bad_rate(model: AbstractModel) -> Flag:
    """Whether `with_rates_checked` would refuse the model."""
    bad = _initial_rates(model)[0].any() if model.equations.flows else jnp.array(False)
    return bad | jnp.any(~(_event_periods(model) > 0)) | jnp.any(~(_event_rates(model) >= 0))


def _with_events_checked(model: AbstractModel) -> tuple[Parameter, ...]:
    events = model.equations.events
    for at, event in enumerate(events):
        if event.times and model.depends_on_regime([event.counter]):
            raise error_about(
                ("events", at),
                f"In the event {event.text!r}: a time or a period must be one number, and not have "
                "a value for each regime.",
            )
    if not any(event.period is not None and symbols_in(event.period) for event in events):
        return model.parameter_values
    periods = _event_periods(model)
    bad = ~(periods > 0)

    def detail() -> str:
        at = int(np.argmax(bad))
        event, period = events[at], periods[at]
        return f"In the event {event.text!r}: the period must be positive, not {period:g}."

    with about("events"):
        message = "The period of an event must be positive."
        return error_if(model.parameter_values, bad, message, detail=detail)


def _event_periods(model: AbstractModel) -> Float[Array, " events"]:
    periods = [sympy.S.One if e.period is None else e.period for e in model.equations.events]
    return jnp.array(stop_gradient(model).evaluate(periods, 0.0, {}, 0), float)


def _with_event_rates_checked(model: AbstractModel) -> tuple[Parameter, ...]:
    if not (events := model.equations.random_events):
        return model.parameter_values
    rates = _event_rates(model)
    bad = ~(rates >= 0)

    def detail() -> str:
        at = int(np.argmax(bad))
        return (
            f"In the event {events[at].text!r}: the rate must be zero or positive, but is "
            f"{rates[at]:g} at the initial state."
        )

    known = concrete(bad)
    with about(
        "events", 0 if known is None else model.equations.events.index(events[known.argmax()])
    ):
        message = "The rate of a random event must be zero or positive."
        return error_if(model.parameter_values, bad, message, detail=detail)


def _event_rates(model: AbstractModel) -> Float[Array, " events"]:
    """The lowest of each in any regime. Those that change with time are left to a simulation."""
    rates = [event.cause for event in model.equations.random_events]
    rates = [sympy.S.One if mentions([rate], [TIME]) else rate for rate in rates]
    model = stop_gradient(model)
    return tabulate(model, rates, jnp.zeros(()), model.initial).min(0) if rates else jnp.zeros(0)


def with_rates_checked(model: AbstractModel) -> tuple[Parameter, ...]:
    """The model's parameters, provided that no rate is negative at the initial state.

    Nor may the period or the rate of an event be.
    """
    model = replaced(model, parameter_values=_with_events_checked(model))
    model = replaced(model, parameter_values=_with_event_rates_checked(model))
    if not model.equations.flows:
        return model.parameter_values
    bad, rates = _initial_rates(model)

    def detail() -> str:
        at, regime = np.argwhere(np.asarray(bad))[0]
        flow, rate = model.equations.flows[at], np.asarray(concrete(rates))[at, regime]
        values = ", ".join(
            f"{name} = {np.asarray(concrete(value)).flat[regime if value.ndim else 0]:g}"
            for name, value in model.parameters.items()
            if mentions([flow.rate], symbols_of([name])) and not model.equations.axes.indices(name)
        )
        return (
            f"The flow {flow.text!r} has {'a negative' if rate < 0 else 'an undefined'} rate "
            f"({rate:g}) at the initial state"
            + " for some of its entries" * bool(flow.route.indices)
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
def _initial_rates(
    model: AbstractModel,
) -> tuple[Bool[Array, "flows regimes"], Float[Array, "flows regimes"]]:
    """Which flows are at fault in which regimes, and their lowest rates there."""
    model = stop_gradient(model)
    flows = model.equations.flows
    # An empty compartment would hide the sign of the rates that it multiplies.
    total = sum(sum_entries(model.initial[name]) for name in model.compartments)
    tiny = 1e-9 * jnp.where(total > 0, total, 1)
    state = model.initial
    state |= {name: jnp.where(state[name] > 0, state[name], tiny) for name in model.compartments}
    times = jnp.zeros(1) if model.period is None else jnp.arange(_PHASES) * model.period / _PHASES
    table = tabulate(model, [flow.rate for flow in flows], times, state, _lowest).swapaxes(1, 2)
    rates = table.min(0)
    rounding = 16 * jnp.finfo(rates.dtype).eps * jnp.abs(table).max(0)

    def is_checked(flow: Flow) -> Flag:
        if model.period is None and model.depends_on_time([flow.rate]):
            return jnp.array(False)  # A simulation need not start at t = 0.
        if flow.ends[0] in model.variables:
            return jnp.array(False)
        if not may_be_negative(flow, model.equations):
            return jnp.array(True)
        if flow.target is not None and per_capita(flow.rate, flow.target) is not None:
            return jnp.array(False)  # Such a loss never takes more than is there.
        used = [v for n, v in model.parameters.items() if mentions([flow.rate], symbols_of([n]))]
        return jnp.any(jnp.array([jnp.any(value < 0) for value in used], bool))

    checked = jnp.stack([is_checked(flow) for flow in flows])[:, None]
    return checked & ((rates < -rounding) | ~jnp.isfinite(rates)), rates


def _lowest(rates: Entries) -> Scalar:
    return min_entry(jnp.where(rates == jnp.inf, jnp.nan, rates)) if rates.ndim else rates
