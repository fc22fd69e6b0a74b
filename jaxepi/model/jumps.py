"""Rates that jump, and the derivatives that automatic differentiation would lose at the jumps."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from sympy import Symbol

from .._backends.compiling import jit
from ..checks import error_if, warn_if
from ..errors import AccuracyWarning
from ..expressions.arithmetic import Floor
from ..expressions.symbols import TIME, Call, Choice, mentions, symbols_of
from ..modules import replaced, stop_gradient
from .equations import Equations
from .model import Model

T = TypeVar("T")

_TIMES, _HALVINGS = 1024, 24
_SMOOTH = "Use a Schedule for the times of changes, or a smooth switch such as tanh."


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


def guard_jumps(model: Model, span: tuple[Any, Any], state_moves: bool = True) -> Model:
    """The model, which objects to being differentiated in a number that moves a jump.

    A user's function is searched for jumps between the times in `span`.
    """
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
                f"{_SMOOTH}",
                tangent,
            )

    if span[1] is not None and timed_calls(equations):
        model = _guard_functions(model, jnp.array(span, float))
    return watched(model, check) if by_state or names else model


@functools.lru_cache(maxsize=256)
def timed_calls(equations: Equations) -> dict[str, list[Any]]:
    """For each parameter that a user's function is given along with the time, those calls."""
    calls = {call for rate in equations.expressions for call in rate.atoms(Call)}
    timed = sorted((call for call in calls if mentions([call], [TIME])), key=str)
    found = {n: [c for c in timed if mentions([c], [Symbol(n)])] for n in equations.parameters}
    return {name: calls for name, calls in found.items() if calls}


def moves_a_jump(model: Model, name: str, span: Array) -> Array:
    """Whether a user's function jumps, at some time in `span`, as this parameter changes a little.

    An interval of the parameter is halved again and again, towards the change that the derivative
    does not explain. Only at a jump does that change not shrink with the interval.
    """
    model, calls = stop_gradient(model), timed_calls(model.equations)[name]
    spacing = (span[1] - span[0]) / _TIMES

    def at(time: Array, regime: Array, shift: Array) -> tuple[Array, Array]:
        def values(shift: Array) -> Array:
            parameters = model.parameters | {name: model.parameters[name] + shift}
            changed = replaced(model, parameter_values=tuple(parameters.values()))
            return jnp.stack(changed.evaluate(calls, time, model.initial, regime))

        return jax.jvp(values, (shift,), (jnp.ones_like(shift),))

    def search(time: Array, regime: Array, reach: Array) -> tuple[Array, Array, Array]:
        def halve(ends: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            points = jnp.stack([ends[0], ends.mean(), ends[1]])
            values, slopes = jax.vmap(at, (None, None, 0))(time, regime, points)
            explained = (slopes[:-1] + slopes[1:]) / 2 * jnp.diff(points)[:, None]
            misses = jnp.abs(jnp.diff(values, axis=0) - explained).max(1)
            ends = jnp.where(misses[0] > misses[1], points[:2], points[1:])
            return ends, (misses.max(), jnp.abs(values).max())

        _, (misses, sizes) = jax.lax.scan(halve, jnp.stack([-reach, reach]), length=_HALVINGS)
        return misses[_HALVINGS // 2], misses[-1], sizes[0]

    value = model.parameters[name].ravel()
    times = jnp.append(span[0] + spacing * (jnp.arange(_TIMES) + 0.5), jnp.clip(value, *span))
    # The parameter may be a time, or be in other units. If it is a width, it must keep its sign.
    size = jnp.abs(value).min()
    reaches = jnp.stack([jnp.where(size > 0, jnp.minimum(spacing, size / 2), spacing), size / 64])
    grid = jnp.meshgrid(times, jnp.arange(len(model.regimes)), reaches)
    midway, last, sizes = jax.vmap(search)(*(axis.ravel() for axis in grid))
    return jnp.any((last > 0.5 * midway) & (last > 1e-3 * jnp.nanmax(sizes)))


@eqx.filter_custom_jvp
def _guard_functions(model: Model, span: Array) -> Model:
    return model


@_guard_functions.def_jvp
def _guard_functions_jvp(primals: Any, tangents: Any) -> Any:
    (model, span), (tangent, _) = primals, tangents
    # A gradient in the whole model, as is usual in Equinox, is warned of and not refused.
    whole = all(part is not None for part in tangent.initial_values + tangent.parameter_values)
    for name in timed_calls(model.equations):
        if tangent.parameters[name] is not None:
            problem = f"The derivative in {name!r} would miss the shift of a jump in a function."
            jumps = jit(moves_a_jump)(model, name, stop_gradient(span))
            if whole:
                warn_if(jumps, f"{problem} Ignore that part of this gradient.", AccuracyWarning)
            else:
                model = error_if(model, jumps, f"{problem} {_SMOOTH}", ValueError)
    return model, with_zeros(model, tangent)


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
