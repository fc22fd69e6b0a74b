"""Sums that keep small increments, which single precision would drop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..checks import is_single


def add(total: Array, residue: Array, increment: Any) -> tuple[Array, Array]:
    """Kahan's sum: the new total, and the part of the increments that it has not taken up."""
    wanted = increment + residue
    updated = total + wanted
    return updated, wanted - (updated - total)


class Countdown(NamedTuple):
    """The time left until an event, which may be 10⁹ steps away."""

    left: Array
    residue: Array | None

    @classmethod
    def of(cls, duration: Array) -> "Countdown":
        """A countdown that has just begun."""
        return cls(duration, jnp.zeros_like(duration) if is_single() else None)

    def after(self, step: Array) -> "Countdown":
        """The countdown one step later."""
        if self.residue is None:
            return Countdown(self.left - step, None)
        left, residue = add(self.left, self.residue, -step)
        return Countdown(left, jnp.where(jnp.isfinite(left), residue, 0))

    def before(self, end: Array) -> tuple[Array, Array | float]:
        """The time at which this much is left until `end`, and what rounding took from that."""
        rough = end - self.left
        if self.residue is None:
            return rough, 0.0
        time = rough - self.residue
        lost = ((end - rough) - self.left) + ((rough - time) - self.residue)
        return time, jax.lax.stop_gradient(lost)

    def resolution(self, time: Array) -> Array:
        """The rounding error of that time."""
        eps, compensated = jnp.finfo(self.left.dtype).eps, self.residue is not None
        size = jnp.abs(time) + (1e-3 if compensated else 1) * jnp.abs(self.left)
        return jax.lax.stop_gradient((2 if compensated else 16) * eps * size)
