"""The steps of a set length that noise needs."""

import dataclasses
import functools
from typing import TypeVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._backends.fusion import fusion_barrier
from .._backends.unrolled import unrolled
from .._numerics.entries import any_entry, sum_entries
from .._numerics.random import Stream
from .._numerics.types import Count, Flag, Scalar
from ..model import Model
from ..modules import replaced
from .base import AbstractStepper, Attempt, Status, continuous_failures, status_of
from .flux_limiter import NOT_LIMITED
from .overdraft import overdrawn
from .positive_heun import HeunState, PositiveHeun
from .step_size import shortened
from .system import FlowTerm, Increment, State, StratonovichFlowTerm, System, terms_of
from .transitions import driven

T = TypeVar("T")


class FixedSteps(AbstractStepper):
    """Steps of `dt`, shortened where the fastest rate would change the state by over `reach`.

    The length is set before the noise is drawn and no step is rejected, so nothing is biased.
    """

    dt: Scalar
    solver: diffrax.AbstractSolver
    reach: Scalar

    def prepared(self, model: Model) -> Model:
        model, names = super().prepared(model), overdrawn(model.equations)
        equations = dataclasses.replace(model.equations, overdrawn=names)
        return replaced(model, equations=equations) if names else model

    def init(self, system: System, state: State) -> Attempt:
        own = None
        if isinstance(self.solver, PositiveHeun):
            own = self.solver.init(FlowTerm(), 0.0, 0.0, state, system)._replace(limited=None)
        return Attempt(state, own, True, jnp.int32(NOT_LIMITED))

    def longest(self, system: System, state: State, solver_state: PyTree) -> Scalar:
        return shortened(self.dt, self.reach, system, state)

    def after_event(self, solver_state: HeunState | None) -> HeunState | None:
        return solver_state and solver_state._replace(
            residues=jax.tree.map(jnp.zeros_like, solver_state.residues)
        )

    def attempt(
        self,
        system: System,
        state: State,
        solver_state: PyTree,
        step: Scalar,
        noise: Stream,
        position: Count,
    ) -> Attempt:
        equations, limited = system.model.equations, jnp.int32(NOT_LIMITED)
        system, increments = driven(system, state.amounts, step, noise, position)
        brownian = Increment(increments) if increments else None
        stratonovich = isinstance(self.solver, diffrax.AbstractStratonovichSolver)
        terms = terms_of(brownian, stratonovich)
        if isinstance(solver_state, HeunState):
            after, _, _, own, _ = self.solver.step(
                terms, 0.0, step, state, system, solver_state._replace(limited=limited), False
            )
            solver_state, limited = own._replace(limited=None), own.limited
        else:
            solver = unrolled(self.solver, system.layout.is_small)
            after, _, solved = fresh_step(solver, terms, system, state, step)
            after = jax.tree.map(lambda value: jnp.where(solved, value, jnp.nan), after)
            if stratonovich and increments and (spread := system.noise_step) is not None:
                # The correction to the drift belongs to the noise.
                drifts = (
                    term.vf(0.0, state, system) for term in (StratonovichFlowTerm(), FlowTerm())
                )
                after = jax.tree.map(lambda x, a, b: x + (spread - step) * (a - b), after, *drifts)

        amounts = fusion_barrier(after.amounts)
        negative = (any_entry(x < 0) for name, x in amounts.items() if name not in equations.signed)
        failures = {
            Status.NEGATIVE_AMOUNT: functools.reduce(jnp.logical_or, negative, jnp.array(False)),
            Status.NOT_FINITE: ~jnp.isfinite(
                sum(map(sum_entries, amounts.values()), jnp.zeros(()))
            ),
        }
        status = status_of(failures | continuous_failures(system, state, step))
        return Attempt(State(amounts, after.inflows), solver_state, True, limited, status)


def fresh_step(
    solver: diffrax.AbstractSolver,
    terms: diffrax.AbstractTerm,
    system: System,
    state: T,
    step: Scalar,
) -> tuple[T, PyTree, Flag]:
    """One step that reuses nothing from the last, since the regime or units may have changed."""
    start = jnp.zeros(())
    fresh = solver.init(terms, start, step, state, system)
    after, error, _, _, result = solver.step(terms, start, step, state, system, fresh, False)
    # Comparing two known results would compile a program of its own.
    success = diffrax.RESULTS.successful
    return after, error, jnp.array(True) if result is success else result == success
