"""Follows an infection far below the smallest float.

Once a group of infected compartments is so small that its equations are linear to rounding, its
stored amounts are multiplied by a power of two, and an integer depth counts how many times.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .system import Amounts, System

BOTTOMLESS = 2**29
"""A depth from which a group never comes back up, for equations that are linear throughout."""
_ROOMY = 2.0**26


class _Band(NamedTuple):
    """Binary exponents: a magnified group's total stays between 2^low and 2^high."""

    low: int
    high: int
    level: int
    """One level of depth is a factor of 2^level."""


def _band(dtype: Any) -> _Band:
    return _Band(-64, -50, 12) if dtype == jnp.float32 else _Band(-130, -104, 24)


def scale(depth: Array, dtype: Any = float) -> Array:
    """The true amount divided by the stored one: an exact power of two, or zero."""
    info = jnp.finfo(jnp.result_type(dtype))
    levels = jnp.minimum(depth, info.maxexp)
    exponent = jnp.maximum(info.maxexp - 1 - levels * _band(info.dtype).level, 0)
    return jax.lax.bitcast_convert_type(
        exponent.astype(f"int{info.bits}") << info.nmant, info.dtype
    )


def log_scale(depth: Array, dtype: Any = float) -> Array:
    """The logarithm of `scale`, which never underflows."""
    dtype = jnp.result_type(dtype)
    return depth.astype(dtype) * (-_band(dtype).level * math.log(2))


def true_amount(stored: Array, depth: Array | None) -> Array:
    """The amount in a compartment, which has a depth if it is infected."""
    return stored if depth is None else _scaled_back(stored, depth)


# Reading a run would otherwise compile and dispatch each of these small operations by itself.
@functools.partial(jax.jit, inline=True)
def _scaled_back(stored: Array, depth: Array) -> Array:
    return stored * scale(depth, stored.dtype)


@functools.partial(jax.jit, inline=True)
def true_logarithm(stored: Array, depth: Array | None) -> Array:
    """Its logarithm, which is right far below any float."""
    empty = stored == 0
    logs = jnp.where(empty, -jnp.inf, jnp.log(jnp.where(empty, 1, stored)))
    return logs if depth is None else logs + log_scale(depth, stored.dtype)


def faintest() -> float:
    """An amount in the middle of the range in which magnified groups are kept."""
    band = _band(jnp.result_type(float))
    return 2.0 ** ((band.low + band.high) // 2)


def rebalance(
    conditions: System,
    t: Any,
    amounts: Amounts,
    exponents: tuple[Array, ...],
    holds_shares: Array | None = None,
) -> tuple[Amounts, tuple[Array, ...]]:
    """Magnify groups that have sunk, and restore those that recover or receive imported cases.

    With `holds_shares`, the first group is the infected of a linearised model. Those can be stored
    at any size, which leaves room for a small share. One that is too small even so is held up or
    lost, as this says, rather than left to rounding.
    """
    band, layout = _band(jnp.result_type(float)), conditions.layout
    balanced, new_depths = dict(amounts), []
    for at, (group, imports) in enumerate(zip(layout.groups, layout.imports, strict=True)):
        total, depth = sum(amounts[name] for name in group), exponents[at]
        linearised = holds_shares is not None and at == 0
        ceiling = _ROOMY if linearised else _ceiling(conditions, t, amounts, at)
        sinks = (total > 0) & (total < ceiling * 2.0 ** (band.low - band.high))
        # With such a loss a group is never linear, and truly empties in a finite time.
        emptied = amounts | dict.fromkeys(group, jnp.zeros_like(total))
        for slope in conditions.evaluate(layout.steep_losses[at], t, emptied):
            sinks &= slope != jnp.inf
        rises = (depth > 0) & (total > ceiling)
        factor = jnp.where(sinks, 2.0**band.level, jnp.where(rises, 2.0**-band.level, 1.0))
        new_depth = jnp.where(sinks, depth + 1, jnp.where(rises, depth - 1, depth))
        for rate in conditions.evaluate(imports, t, amounts):
            imported = jnp.abs(rate) > 0
            factor = jnp.where(imported, scale(depth), factor)
            new_depth = jnp.where(imported, 0, new_depth)
        for name in group:
            amount = _limited(amounts[name], total, holds_shares) if linearised else amounts[name]
            balanced[name] = amount * factor
        new_depths.append(new_depth)
    return balanced, tuple(new_depths)


def _limited(amount: Array, total: Any, held: Any) -> Array:
    """An amount, unless its share is so near the smallest float that its rates would underflow."""
    least = total * float(jnp.finfo(total.dtype).tiny) ** 0.6
    return jnp.where((amount > 0) & (amount < least), held * least, amount)


def is_lost(conditions: System, amounts: Amounts) -> Array:
    """Whether a group is about to underflow while too large a share to be magnified."""
    info, lost = jnp.finfo(jnp.result_type(float)), jnp.array(False)
    for at, group in enumerate(conditions.layout.groups):
        if conditions.layout.denominators[at]:
            total = sum(amounts[name] for name in group)
            cramped = _ceiling(conditions, 0.0, amounts, at) < 2.0 ** _band(info.dtype).high
            lost |= cramped & (total > 0) & (total < info.tiny / info.eps**1.5)
    return lost


def _ceiling(conditions: System, t: Any, amounts: Amounts, group: int) -> Any:
    """The largest stored total at which a group is still negligible in what divides its rates."""
    info = jnp.finfo(jnp.result_type(float))
    ceiling = 2.0 ** _band(info.dtype).high
    for size in conditions.evaluate(conditions.layout.denominators[group], t, amounts):
        ceiling = jnp.minimum(ceiling, info.eps * jnp.abs(size))
    return ceiling
