"""Says in the user's terms why a path failed."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..model import Flow, Model
from ..model.parameter_sets import describe_setting, row
from ..model.rate_checks import may_be_negative
from ..solvers.discrete import DiscreteEngine, overflow_remedy
from ..solvers.system import Amounts, System
from .planning import Plan
from .step import Status

_OF_COUNTS: dict[int, str] = {
    Status.OUT_OF_STEPS: (
        "its budget of {max_steps:,} steps ran out. Raise max_steps, or look for a rate that grows "
        'without bound. Each event is a step, but "tau-leap" takes many at once.'
    ),
    Status.TOO_MANY: "a count or an inflow would overflow. {remedy}",
    Status.FRACTIONAL: "an initial value is not a whole number.",
    Status.UNBOUNDED: (
        "a function of time rose far above its values nearby, so events may have been missed. Give "
        "a dt shorter than its narrowest peak, or write the rate with the built-in functions."
    ),
}


class LastState(NamedTuple):
    """Where each path ended. A failed path is frozen just before the step that failed."""

    status: Array
    steps: Array
    time: Array
    regime: Array
    amounts: Amounts


def explain_among(plan: Plan, last: LastState, first_set: int = 0, first_path: int = 0) -> str:
    """`explain` for the first set of parameters that has a failed path."""
    max_steps = int(np.max(plan.engine.max_steps))
    details = max_steps, first_path, isinstance(plan.engine, DiscreteEngine)
    if plan.settings is None:
        return explain(plan.model, last, *details)
    at = int(np.argmax(np.any(np.asarray(last.status) != Status.ARRIVED, axis=1)))
    last = jax.tree.map(lambda leaf: leaf[at], last)
    setting = describe_setting(jax.lax.stop_gradient(row(plan.settings, first_set + at)))
    return f"At {setting}: {explain(plan.model_of(first_set + at), last, *details)}"


def explain(
    model: Model, last: LastState, max_steps: int, first: int = 0, discrete: bool = False
) -> str:
    """A message about the first failed path, among paths numbered from `first`."""
    last = jax.tree.map(lambda leaf: np.asarray(jax.lax.stop_gradient(leaf)), last)
    failed = np.flatnonzero(last.status != Status.ARRIVED)
    path = jax.tree.map(lambda leaf: leaf[failed[0]], last)
    state = ", ".join(f"{name} = {path.amounts[name]:.4g}" for name in model.compartments)
    where = f" in regime {model.regimes[path.regime]}" if model.switches else ""
    return (
        f"{len(failed):,} of {len(last.status):,} paths failed. Path {first + failed[0]} stopped "
        f"at t = {path.time:g}{where}, with {state}: {_cause(model, path, max_steps, discrete)}"
    )


def _cause(model: Model, path: LastState, max_steps: int, discrete: bool) -> str:
    if discrete and path.status in _OF_COUNTS:
        return _OF_COUNTS[int(path.status)].format(max_steps=max_steps, remedy=overflow_remedy())
    if path.status == Status.OUT_OF_STEPS:
        return (
            f"its budget of {max_steps:,} steps ran out. Raise max_steps, or look for a rate that "
            "is far faster than the others or grows without bound."
        )
    if path.status == Status.TOO_FEW:
        return (
            "the population that the infected are a share of is itself too close to the smallest "
            "float to follow. End the run sooner, or use float64."
        )
    terms = model.equations.flows + model.equations.noise
    conditions = System(model, int(path.regime))
    rates = conditions.evaluate(
        [term.rate for term in terms], path.time, jax.device_put(path.amounts)
    )
    for term, rate in zip(terms, map(jax.lax.stop_gradient, rates), strict=True):
        if discrete and term.source is not None and path.amounts[term.source] == 0:
            continue
        if not np.isfinite(rate):
            return f"{term.text!r} is not finite there ({rate:g})."
        checked = isinstance(term, Flow) and not may_be_negative(term, model.compartments)
        if rate < 0 and checked:
            return f"the flow {term.text!r} has a negative rate ({rate:g})."
        if rate < 0 and discrete:
            return (
                f"the birth {term.text!r} has a negative rate ({rate:g}). Individuals are born and "
                "die one by one, so write a net growth rate as a birth and a death. If births "
                "should only stop there, write max(0, ...)."
            )
    if path.status == Status.NEGATIVE_AMOUNT:
        return (
            "the next step made a compartment negative. A birth rate may have turned negative, or "
            "a solver was chosen that does not keep positivity."
        )
    if path.status == Status.NEGATIVE_RATE:
        return "a flow has a negative rate."
    return (
        "no step from there is finite and accurate. A rate may be about to blow up or be undefined."
    )
