"""Choosing and taking a step, and the steps of a set length that noise needs."""

import abc
import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from sympy import Expr

from .._backends.fusion import fusion_barrier
from ..environments import pick
from ..expressions.evaluation import root
from ..modules import replaced
from .flux_limiter import NOT_LIMITED
from .positive_heun import HeunState, PositiveHeun
from .system import Increment, State, System, terms_of


class Attempt(NamedTuple):
    """The outcome of a step."""

    state: State
    memory: Any
    accepted: Any
    limited: Array


class AbstractStepper(eqx.Module):
    """Chooses the length of a step, and takes it with a diffrax solver."""

    @abc.abstractmethod
    def init(self, conditions: System, state: State) -> Any:
        """What the stepper remembers between steps."""

    @abc.abstractmethod
    def longest(self, conditions: System, state: State, memory: Any) -> Array:
        """The length of the next step, unless a switch or an output comes first."""

    @abc.abstractmethod
    def attempt(
        self, conditions: System, state: State, memory: Any, step: Array, normals: list[Array]
    ) -> Attempt:
        """Try a step from the solver's time zero."""


def fastest_rate(conditions: System, state: State) -> Array:
    """The largest per-capita rate of loss, gain or variance in any compartment."""
    # A magnified group is small enough as it is, and its true amounts may have underflowed.
    conditions = replaced(conditions, scales=())
    layout, regime, amounts = conditions.layout, conditions.regime, dict(state.amounts)
    for name in layout.drainable:
        # A part of so little would round to nothing, and ever shorter steps would never drain it.
        info = jnp.finfo(jnp.result_type(amounts[name]))
        amounts[name] = jnp.where(amounts[name] < info.tiny / info.eps, 0, amounts[name])

    def largest(sums: tuple[tuple[Expr, ...], ...], regime: Any, fastest: Array) -> Array:
        wanted = [expression for terms in sums for expression in terms]
        found = replaced(conditions, regime=regime).evaluate(wanted, 0.0, amounts)
        values = dict(zip(wanted, found, strict=True))
        for terms in sums:
            rate = functools.reduce(jnp.add, (jnp.abs(values[term]) for term in terms))
            # An infinite slope at an empty compartment, as of a square root, sets no time scale.
            fastest = jnp.where((rate > fastest) & (rate < jnp.inf), rate, fastest)
        return fastest

    if jnp.ndim(regime):
        return largest(layout.constant_speeds + layout.varying_speeds, regime, jnp.zeros(()))
    # XLA lifts this table out of the loop over steps.
    regimes = jnp.arange(len(conditions.model.regimes))
    table = jax.vmap(lambda k: largest(layout.constant_speeds, k, jnp.zeros(())))(regimes)
    return largest(layout.varying_speeds, regime, pick(table, regime))


def shortened(dt: Array, reach: Array, conditions: System, state: State) -> Array:
    """`dt`, or less if the fastest rate would change the state by over `reach`."""
    fastest = fusion_barrier(fastest_rate(conditions, state))
    return jnp.where(dt * fastest > reach, reach / fastest, dt)


class FixedSteps(AbstractStepper):
    """Steps of `dt`, shortened where the fastest rate would change the state by over `reach`.

    The length is set before the noise is drawn and no step is rejected, so nothing is biased.
    """

    solver: diffrax.AbstractSolver
    dt: Array
    reach: Array

    def init(self, conditions: System, state: State) -> Any:
        if isinstance(self.solver, PositiveHeun):
            return self.solver.init(None, 0.0, 0.0, state, conditions)._replace(limited=None)
        return None

    def longest(self, conditions: System, state: State, memory: Any) -> Array:
        return shortened(self.dt, self.reach, conditions, state)

    def attempt(
        self, conditions: System, state: State, memory: Any, step: Array, normals: list[Array]
    ) -> Attempt:
        brownian = Increment([root(step) * normal for normal in normals]) if normals else None
        terms = terms_of(brownian, isinstance(self.solver, diffrax.AbstractStratonovichSolver))
        unlimited = jnp.int32(NOT_LIMITED)
        if not isinstance(memory, HeunState):
            after, _, solved = fresh_step(self.solver, terms, conditions, state, step)
            after = jax.tree.map(lambda value: jnp.where(solved, value, jnp.nan), after)
            return Attempt(after, None, True, unlimited)
        memory = memory._replace(limited=unlimited)
        after, _, _, memory, _ = self.solver.step(
            terms, 0.0, step, state, conditions, memory, False
        )
        return Attempt(after, memory._replace(limited=None), True, memory.limited)


def fresh_step(
    solver: diffrax.AbstractSolver, terms: Any, conditions: System, state: Any, step: Array
) -> tuple[Any, Any, Array]:
    """One step that reuses nothing from the last, since the regime or units may have changed."""
    start = jnp.zeros(())
    memory = solver.init(terms, start, step, state, conditions)
    after, error, _, _, result = solver.step(terms, start, step, state, conditions, memory, False)
    return after, error, result == diffrax.RESULTS.successful
