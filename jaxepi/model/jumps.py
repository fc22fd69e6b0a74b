"""Rates that jump, and the derivatives that automatic differentiation would lose at the jumps."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from sympy import Symbol

from ..errors import AccuracyWarning
from .arithmetic import Floor
from .equations import Equations
from .model import Model
from .symbols import TIME, Choice, mentions, symbols_of

T = TypeVar("T")


@functools.lru_cache(maxsize=256)
def triggers(equations: Equations) -> tuple[Any, ...]:
    """The arguments of each `step`, `floor` and `mod` in the rates."""
    nodes: list[Any] = [
        node for rate in equations.expressions for node in rate.atoms(Choice, Floor)
    ]
    return tuple(
        node.args[0] for node in nodes if isinstance(node, Floor) or node.args[2:] == (0, 1)
    )


def jump_parameters(equations: Equations, state_moves: bool = True) -> list[str]:
    """The parameters that decide when a rate jumps."""
    moving = {TIME, *(symbols_of(equations.compartments) if state_moves else ())}
    active = [trigger for trigger in triggers(equations) if mentions([trigger], moving)]
    return [name for name in equations.parameters if mentions(active, [Symbol(name)])]


def guard_jumps(model: Model, state_moves: bool = True) -> Model:
    """The model, which objects to being differentiated in a number that moves a jump."""
    equations = model.equations
    by_state = state_moves and mentions(triggers(equations), symbols_of(equations.compartments))
    names = jump_parameters(equations, state_moves)

    def check(tangent: Model) -> None:
        moved = [name for name in names if tangent.parameters[name] is not None]
        if by_state:
            raise ValueError(
                "A rate jumps when a compartment crosses a level, and derivatives would miss the "
                "shift of that moment. Use a smooth switch, such as (1 + tanh(x / width)) / 2."
            )
        if moved:
            object_to(
                f"The derivative in {moved} would miss the shift of a jump in step, floor or mod. "
                "Use a Schedule for the times of changes, or a smooth switch such as tanh.",
                tangent,
            )

    return watched(model, check) if by_state or names else model


def object_to(problem: str, tangent: Model) -> None:
    """Raise an error, or only warn if the whole model is differentiated, as is usual in Equinox."""
    if any(part is None for part in tangent.initial_values + tangent.parameter_values):
        raise ValueError(problem)
    warnings.warn(f"{problem} Ignore that part of this gradient.", AccuracyWarning, stacklevel=2)


def watched(tree: T, check: Callable[[T], None]) -> T:
    """The tree. Differentiating it shows `check` its tangent, with None in place of zeros."""
    return _identity(tree, check=check)


@eqx.filter_custom_jvp
def _identity(tree: Any, *, check: Callable[[Any], None]) -> Any:
    return tree


@_identity.def_jvp
def _identity_jvp(primals: Any, tangents: Any, *, check: Callable[[Any], None]) -> Any:
    check(tangents[0])
    return primals[0], with_zeros(primals[0], tangents[0])


def with_zeros(tree: Any, tangent: Any) -> Any:
    """An Equinox tangent as JAX takes it, with a symbolic zero in place of each None."""

    def filled(primal: Any, part: Any) -> Any:
        if part is not None or not eqx.is_array(primal):
            return part
        return jax.custom_derivatives.zero_from_primal(primal, symbolic_zeros=True)

    return jax.tree.map(filled, tree, tangent)
