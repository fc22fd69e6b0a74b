"""Whether rates repeat with the period that a model declares, for all time."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
import sympy
from jax import Array
from jaxtyping import Float
from sympy import Expr

from .._backends.compiling import jit
from .._numerics.entries import flat_entries, mixed_entries
from .._numerics.types import Count, Entries, Flag, Scalar
from ..expressions.symbols import (
    TIME,
    Call,
    Choice,
    covariates_in,
    is_linear_in_time,
    mentions,
    parts_of,
    symbols_of,
)
from ..modules import stop_gradient
from .base import AbstractModel
from .seasons import panels

NOT_PERIODIC = (
    "The rates do not repeat with the period that the model declares. Write a frequency exactly, "
    "as in 2 * pi / 365. If a rate changes once and for all, write it as it is after the change, "
    "or put the change in a Schedule."
)

# Irrational phases stay clear of the jumps of a rate that is piecewise constant.
_PHASES = tuple(at * 0.6180339887 % 1 for at in range(1, 17))
_PERIODS_LATER = (1, 2, 5, 30, 900)


@jit
def breaks_period(model: AbstractModel, expressions: Sequence[Expr]) -> Flag:
    """Whether any of the expressions differs from itself a whole number of periods later.

    They are compared at scattered phases, and around each time that they single out, such as
    `start` in `step(t - start)`. So a late change is seen, and so is a pulse that never returns.
    """
    model = stop_gradient(model)
    period, expressions = model.period, [e for e in expressions if model.depends_on_time([e])]
    if period is None or not expressions:
        return jnp.array(False)
    eps = jnp.finfo(period.dtype).eps
    tolerance, times = eps**0.4, _test_times(model, expressions, period)
    calls = (call for each in expressions for call in each.atoms(Call) if type(call) is Call)
    if mentions(calls, [TIME]) and (pieces := panels(model)):
        # A function's pulses show in no expression, but each has a panel of its own.
        middles = jnp.cumsum(pieces.lengths, 1) - pieces.lengths / 2
        times = jnp.append(times, jnp.where(pieces.lengths > 16 * eps * period, middles, times[0]))

    table = functools.partial(tabulate, model, expressions, summary=mixed_entries)

    def differs(count: Scalar) -> Flag:
        later = times + count * period
        # A frequency that is written to enough digits for one period slips further over many.
        slip = jnp.maximum(tolerance / 8, jnp.where(count > 1, 1e-5, 0))
        blur = 8 * eps * later + slip * count * period
        near = table(times + jnp.linspace(-1, 1, 9)[:, None] * blur)
        slack = tolerance * jnp.abs(near).max((0, 1)) + jnp.abs(jnp.diff(near, axis=0)).max(0) / 2
        found = table(later)
        outside = (found < near.min(0) - slack) | (found > near.max(0) + slack)
        # Over a wide blur, a few samples do not show all that a rate does.
        return jnp.any(outside & (blur < period / 100)[:, None, None])

    return jax.vmap(differs)(jnp.array(_PERIODS_LATER, period.dtype)).any()


def require_repeating_covariates(
    model: AbstractModel, expressions: Sequence[Expr], error: type[Exception]
) -> None:
    """Refuse a question about the long run if the expressions read data that come to an end."""
    calls = covariates_in(expressions) if model.covariates else []
    for name in sorted({call.callee for call in calls}):
        if model.covariates[name].period is None:
            raise error(
                f"The covariate {name!r} has a last time, so the long-run behaviour of the model "
                "is not defined. If it repeats, say so, as in Series(times, values, period=365)."
            )


def over_a_period(
    model: AbstractModel, expressions: Sequence[Expr]
) -> Float[Array, "2 phases regimes expressions"]:
    """The expressions at scattered phases, stacked on the same one period later."""
    assert model.period is not None
    phases = jnp.array(_PHASES) * jax.lax.stop_gradient(model.period)
    return tabulate(
        model, expressions, jnp.stack([phases, phases + model.period]), summary=mixed_entries
    )


def tabulate(
    model: AbstractModel,
    expressions: Sequence[Expr],
    times: Float[Array, "*times"],
    state: Mapping[str, Entries] | None = None,
    summary: Callable[[Entries], Entries] = jnp.asarray,
) -> Float[Array, "*times regimes expressions"]:
    """Values at each time and in each regime, by default at a state in which nothing is empty.

    An array has a column for each entry, unless it is reduced to one number by `summary`.
    """
    state = state or {name: jax.lax.stop_gradient(x) + 1 for name, x in model.initial.items()}

    def at(time: Scalar, regime: Count) -> Float[Array, " expressions"]:
        return flat_entries(map(summary, model.evaluate(expressions, time, state, regime)))

    over_regimes = jax.vmap(at, (None, 0))
    found = jax.vmap(over_regimes, (0, None))(times.ravel(), jnp.arange(len(model.regimes)))
    return found.reshape(*times.shape, *found.shape[1:])


def _test_times(
    model: AbstractModel, expressions: Sequence[Expr], period: Scalar
) -> Float[Array, " times"]:
    """Scattered phases, and times at, before and between the zeros of the linear parts in t."""
    states = symbols_of(model.state_names)
    lines = sorted({line for e in expressions for line in _linear_parts(e, states)}, key=str)
    if not lines:
        return jnp.array(_PHASES) * period
    first, second = tabulate(model, lines, jnp.stack([0 * period, period]))
    zeros = (period * first / (first - second)).ravel()
    zeros = jnp.sort(jnp.where(jnp.isfinite(zeros) & (zeros > 0), zeros, 0))
    before = jnp.maximum(zeros - _PHASES[0] * period, 0)
    return jnp.concatenate(
        [jnp.array(_PHASES) * period, zeros, before, (zeros[1:] + zeros[:-1]) / 2]
    )


def _linear_parts(node: Expr, states: set[sympy.Symbol]) -> Iterator[Expr]:
    """The largest parts of an expression that are linear in time, and free of the state."""
    if not mentions([node], [TIME]):
        return
    if is_linear_in_time(node) and not mentions([node], states):
        yield node
        return
    parts = parts_of(node)
    compared = [parts[0] - parts[1]] if isinstance(node, Choice) else []
    for part in (*compared, *parts):
        yield from _linear_parts(part, states)
