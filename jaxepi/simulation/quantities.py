"""What can be measured along a path, and its running totals."""

import re
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics import summation
from ..model.names import lookup
from ..solvers import underflow
from ..solvers.layout import Layout
from ..solvers.system import State

_APPLIED = re.compile(r"\s*(log|new)\s*\(\s*(.*?)\s*\)\s*")


class Quantity(NamedTuple):
    """A compartment, or the "log" or the "new" of one."""

    compartment: str
    form: str = ""

    @classmethod
    def read(cls, text: Any, compartments: tuple[str, ...]) -> "Quantity":
        """From "I", "log(I)" or "new(I)"."""
        applied = _APPLIED.fullmatch(text) if isinstance(text, str) else None
        form, name = applied.groups() if applied else ("", text)
        return cls(lookup(name, compartments, "compartment"), form)

    def value(self, layout: Layout, state: State, exponents: tuple[Array, ...]) -> Array:
        """Its value in a state, or in an array of states."""
        if self.form == "new":
            return state.inflows[self.compartment].astype(float)
        amount = state.amounts[self.compartment].astype(float)
        stored = amount, layout.exponent_of(self.compartment, exponents)
        return underflow.true_logarithm(*stored) if self.form else underflow.true_amount(*stored)

    def __str__(self) -> str:
        return f"{self.form}({self.compartment})" if self.form else self.compartment


class RunningIntegral(NamedTuple):
    """The integral of a quantity by the trapezoid rule, and its peak, over every step so far."""

    latest: Array
    area: Array
    residue: Array
    peak: Array
    peak_time: Array

    @classmethod
    def of(cls, value: Array, time: Array) -> "RunningIntegral":
        """An integral that has just begun."""
        return cls(value, jnp.zeros(()), jnp.zeros(()), value, time)

    def after(
        self, step: Array, value: Array, time: Array, gradual: Array | bool = True
    ) -> "RunningIntegral":
        """The same one step later. Unless the change is `gradual`, it came at the end."""
        # The logarithm of a compartment that fills from empty has this mean: its last value less 1.
        earlier = jnp.where(self.latest == -jnp.inf, value - 2, self.latest)
        strip = jnp.where(
            step > 0, step * jnp.where(gradual, (earlier + value) / 2, self.latest), 0
        )
        area, residue = summation.add(self.area, self.residue, strip)
        return RunningIntegral(
            latest=value,
            area=area,
            residue=jnp.where(jnp.isfinite(area), residue, 0),
            peak=jnp.maximum(value, self.peak),
            peak_time=jnp.where(value > self.peak, time, self.peak_time),
        )
