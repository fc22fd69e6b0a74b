"""The root of a costly function that has an error, and its implicit derivative."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from .._backends.compiling import in_full_precision
from .._numerics.types import Count, Flag, Scalar
from .faults import is_refused
from .host_loops import arrays, as_argument, where, while_loop
from .shapes import Faults, Measurement

_MOST_EVALUATIONS = 60
_FARTHEST = 32

_Residual = Callable[[Scalar, PyTree], Scalar]


class Bracket(NamedTuple):
    """Points with a negative and a positive value. An end that is not known yet is infinite."""

    below: Scalar
    value_below: Scalar
    above: Scalar
    value_above: Scalar


class Root(NamedTuple):
    """Where the function is zero. `found` is false if an open bracket never closed."""

    point: Scalar
    error: Scalar
    faults: Faults
    found: Flag


class _RootSearch(NamedTuple):
    bracket: Bracket
    weights: Float[Array, " 2"]
    """The Illinois rule halves the weight of an end that keeps being kept."""
    point: Scalar
    value: Scalar
    error: Scalar
    slope: Scalar
    faults: Faults
    calls: Count


def open_bracket() -> Bracket:
    """The start of a search from zero, for a function that increases."""
    return Bracket(*as_argument([-np.inf, -1, np.inf, 1]))


@np.errstate(all="ignore")
def find_root(function: Callable[[Scalar], Measurement], bracket: Bracket) -> Root:
    """False position with the Illinois rule, which stops once the value is lost in its error.

    The function is traced once and called about ten times, and needs no derivative.
    """
    xp = arrays()
    bracket, zero = jax.tree.map(xp.asarray, bracket), as_argument(0)

    def is_closed(bracket: Bracket) -> Flag:
        return xp.isfinite(bracket.above - bracket.below)

    def unfinished(search: _RootSearch) -> Flag:
        known = is_closed(search.bracket) & (xp.abs(search.value) <= 0.03 * search.error)
        width = xp.abs(search.bracket.above - search.bracket.below)
        known |= width <= 4 * xp.finfo(width.dtype).eps * xp.abs(search.point)
        lost = ~is_closed(search.bracket) & (xp.abs(search.point) > _FARTHEST)
        return ~known & ~lost & ~is_refused(search.faults) & (search.calls < _MOST_EVALUATIONS)

    def evaluate(search: _RootSearch) -> _RootSearch:
        old = search.bracket
        low, high = search.weights * xp.stack([old.value_below, old.value_above])
        inside = old.below + (old.above - old.below) * low / (low - high)
        outside = xp.where(xp.isfinite(old.below), 2 * old.below + 0.5, 2 * old.above - 0.5)
        point = xp.where(is_closed(old), inside, xp.where(search.calls == 0, 0, outside))
        value, error, faults = map(xp.asarray, function(point))
        negative = value < 0
        raised = old._replace(below=point, value_below=value)
        new = where(negative, raised, old._replace(above=point, value_above=value))
        kept = xp.stack([~negative, negative]) & (negative == (search.value < 0)) & is_closed(old)
        # The slope comes from the two latest points for as long as errors do not blur them.
        chord = xp.abs((value - search.value) / (point - search.point))
        distinct = xp.abs(value - search.value) > 30 * error
        clear = xp.isfinite(chord) & (distinct | (search.slope == 0))
        return _RootSearch(
            new, xp.where(kept, search.weights / 2, 1), point, value, error,
            xp.where(clear, chord, search.slope), faults, search.calls + 1,
        )  # fmt: skip

    chord = (bracket.value_above - bracket.value_below) / (bracket.above - bracket.below)
    none = xp.int32(0)
    start = _RootSearch(
        bracket, as_argument([1, 1]), zero, zero + np.inf, zero, abs(chord), none, none
    )
    end = while_loop(unfinished, evaluate, start)
    error = (end.error + xp.abs(end.value)) / end.slope
    error += 4 * xp.finfo(error.dtype).eps * xp.abs(end.point)
    return Root(end.point, error, end.faults, is_closed(end.bracket))


def root_between(
    function: Callable[[float], tuple[ArrayLike, ArrayLike]], *ends: tuple[float, float]
) -> Root:
    """`find_root` outside `jit`, for a value with an error, from two points with their values."""

    def measured(point: Scalar) -> Measurement:
        value, error = as_argument(function(float(point)))
        return value, error, arrays().int32(0)

    below, above = sorted(ends, key=lambda end: end[1])
    return find_root(measured, Bracket(*as_argument([*below, *above])))


@eqx.filter_custom_jvp
def implicit(inputs: PyTree, point: Scalar, *, function: _Residual) -> Scalar:
    """`point`, with the derivatives that keep `function(point, inputs)` at zero, to any order."""
    return point


@implicit.def_jvp
@in_full_precision
def _implicit_jvp(
    primals: PyTree, tangents: PyTree, *, function: _Residual
) -> tuple[PyTree, PyTree]:
    (inputs, point), (change, _) = primals, tangents
    point = implicit(inputs, point, function=function)
    _, slope = jax.jvp(lambda point: function(point, inputs), (point,), (jnp.ones_like(point),))
    _, shift = eqx.filter_jvp(lambda inputs: function(point, inputs), (inputs,), (change,))
    shift = jnp.zeros_like(point) if shift is None else shift
    return point, -shift / jnp.where(slope == 0, jnp.inf, slope)
