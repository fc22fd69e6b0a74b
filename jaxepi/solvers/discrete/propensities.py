"""The rates at which flows move individuals."""

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import sympy
from jax import Array

from ..._backends.fusion import fusion_barrier
from ...expressions.symbols import per_capita, symbols_in
from ...model import Flow, Model
from ...model.jumps import watched
from ...model.rate_checks import may_be_negative
from ...simulation.derivatives import object_to_jumps
from ...simulation.step import Status
from ..flux_limiter import NOT_LIMITED
from ..layout import layout_of
from ..system import Amounts


class Rates(NamedTuple):
    """The rate of each flow, and what is amiss with them."""

    values: list[Array]
    status: Array
    limited: Array
    """A compartment that is empty although a flow asks for more of it."""


class Situation(NamedTuple):
    """Where a path stands at the start of a step."""

    model: Model
    regime: Array
    time: Array
    amounts: Amounts

    def is_open(self, flow: Flow) -> Any:
        """Whether there is anyone for the flow to move."""
        return True if flow.source is None else self.amounts[flow.source] > 0

    def rates(self, time: Array, amounts: Amounts | None = None) -> Rates:
        """The rates at a time, and perhaps at other amounts. No flow leaves an empty source."""
        model, flows = self.model, self.model.equations.flows
        layout = layout_of(model.equations)
        signed = [
            f for f in flows if f in layout.reversible or may_be_negative(f, model.compartments)
        ]
        wanted = [flow.rate for flow in flows] + [_magnitude(flow.rate) for flow in signed]
        # A function may close over a number that is being differentiated, unseen in the model.
        found = watched(
            model.evaluate(wanted, time, amounts or self.amounts, self.regime), object_to_jumps
        )
        sizes = dict(zip(signed, found[len(flows) :], strict=True))
        values, negative, limited = [], jnp.array(False), jnp.int32(NOT_LIMITED)
        for flow, asked in zip(flows, found, strict=False):
            rate = jnp.where(self.is_open(flow), asked, 0)
            if flow in sizes:
                rounding = 16 * jnp.finfo(rate.dtype).eps * sizes[flow]
                rate = jnp.where((rate < 0) & (rate > -rounding), 0, rate)
            values.append(fusion_barrier(rate))
            negative |= values[-1] < 0
            if flow.source in layout.drainable:
                blocked = ~self.is_open(flow) & (asked > 0)
                limited = jnp.where(blocked, model.compartments.index(flow.source), limited)
        status = jnp.where(negative, Status.NEGATIVE_RATE, Status.MOVING)
        status = jnp.where(jnp.isfinite(total(values)), status, Status.NOT_FINITE)
        return Rates(values, status.astype(jnp.int32), limited)

    def is_possible(self, flow: Flow) -> Any:
        """False if the flow cannot happen at any time, until a count changes."""
        names = sorted(self.amounts.keys() & map(str, symbols_in(flow.rate)))
        factors = (self.amounts[n] > 0 for n in names if per_capita(flow.rate, n) is not None)
        return functools.reduce(operator.and_, factors, self.is_open(flow))


def total(values: Iterable[Array]) -> Array:
    """The sum of some scalars, which may be none."""
    values = list(values)
    return functools.reduce(operator.add, values) if values else jnp.zeros(())


@functools.lru_cache(maxsize=2**12)
def _magnitude(rate: Any) -> Any:
    """The rate with no cancellation, which is the scale of its rounding error."""
    if isinstance(rate, sympy.Mul | sympy.Add):
        return rate.func(*map(_magnitude, rate.args))
    return abs(rate) if rate.is_Number else sympy.Abs(rate, evaluate=False)
