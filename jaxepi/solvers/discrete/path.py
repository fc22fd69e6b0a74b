"""What is known of one path of a finite population."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.summation import Countdown
from ...checks import is_single
from ...simulation.quantities import RunningIntegral
from ..system import State
from .counts import as_counts, as_reals


class DiscretePath(NamedTuple):
    """Everything about a path that changes."""

    state: State
    """In floats between legs, and in exact counts within one."""
    remainders: State | None
    """Between legs in float32, the counts less their rounded values in `state`."""
    spell: Array
    regime: Array
    until_switch: Countdown
    until_output: Countdown
    window: Array | None
    tallies: tuple[RunningIntegral, ...]
    steps: Array
    limited: Array
    status: Array
    exponents: tuple[Array, ...] = ()
    posterior: None = None

    def exact_state(self) -> State:
        """The counts between legs, with nothing rounded."""
        if self.remainders is None:
            return self.state
        return jax.tree.map(jnp.add, as_counts(self.state), self.remainders)

    def holding(self, counts: State) -> "DiscretePath":
        """The path between legs, with these counts."""
        state = as_reals(counts)
        remainders = jax.tree.map(jnp.subtract, counts, as_counts(state)) if is_single() else None
        return self._replace(state=state, remainders=remainders)
