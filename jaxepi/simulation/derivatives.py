"""Refuses derivatives that a sampled path cannot carry, which would otherwise be silently wrong."""

from typing import Any, TypeVar

import jax
from jax import Array

from ..checks import is_traced
from ..environments import AbstractRenewal, Filtered, Schedule
from ..expressions.symbols import mentions, symbols_of
from ..model import Model
from ..model.jumps import guard_jumps, object_to, watched
from ..modules import replaced, stop_gradient

T = TypeVar("T")


def guarded(model: Model, ts: Array, noisy: bool) -> tuple[Model, Array]:
    """The model and times, which object to being differentiated in the timing of events."""

    def check(tangents: tuple[Model, Array]) -> None:
        tangent, times = tangents
        if noisy and times is not None:
            raise ValueError("A path with Brownian noise has no derivative in the times ts.")
        environment = tangent.environment
        if isinstance(environment, Filtered):
            environment = environment.markov
        timed = (AbstractRenewal, Schedule) if noisy else AbstractRenewal
        if isinstance(environment, timed) and jax.tree.leaves(environment):
            object_to(
                "Simulated paths are not differentiable in the environment's own numbers, such as "
                "switching rates; threshold() and sensitivity() are.",
                tangent,
            )

    return watched((guard_jumps(model, (ts[0], ts[-1])), ts), check)


def without_derivatives(model: Model, times: T) -> tuple[Model, T]:
    """The model and times, which object to any derivative that a path of counts would lose."""
    equations = model.equations

    def check(tangents: tuple[Model, T]) -> None:
        tangent, times = tangents
        # A parameter that only the observations use has no effect on the path.
        used = [
            value
            for name, value in tangent.parameters.items()
            if mentions(equations.expressions, symbols_of([name]))
        ]
        object_to_jumps((replaced(tangent, parameter_values=used), times))

    return (
        stop_gradient(watched((model, times), check))
        if is_traced((model, times))
        else (model, times)
    )


def object_to_jumps(tangents: Any) -> None:
    """Refuse any derivative that reaches a path of counts."""
    if jax.tree.leaves(tangents):
        raise ValueError(
            "A path of whole individuals moves in jumps, so it is not differentiable: its gradient "
            'would be zero, though that of its mean is not. Use method="continuous", or '
            "differences between sets of parameters in over=."
        )
