"""The noise terms alone over one step, to weak order 2 and without going negative.

Each term moves the state along a line, in a coordinate u that cannot leave the positive orthant:
the logarithm of the end that the amplitude is proportional to, the logit of the target's share if
it is proportional to both, and otherwise the amount moved, which stops when an end is empty.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..expressions.evaluation import divide, root
from .flux_limiter import NOT_LIMITED, at_least_zero, share
from .layout import Noise
from .system import State, System


def diffusion_step(
    conditions: System, t: Any, state: State, step: Array, increments: Any, backwards: Any
) -> tuple[State, Array]:
    """Apply every noise term, and say which compartment ran short, if any.

    Terms that do not commute keep weak order 2 if `backwards` alternates from step to step.
    """
    layout = conditions.layout

    def sweep(order: Sequence[int]) -> tuple[State, Array]:
        moved, limited = state, jnp.int32(NOT_LIMITED)
        for at in order:
            noise = layout.noise[at]
            distance = _distance(conditions, noise, t, moved, step, increments[at])
            moved, short = _move(conditions, noise, moved, distance)
            limited = jnp.maximum(limited, short)
        return moved, limited

    order = range(len(layout.noise))
    if layout.noise_commutes:
        return sweep(order)
    return jax.tree.map(lambda a, b: jnp.where(backwards, a, b), sweep(order[::-1]), sweep(order))


def intensity(conditions: System, noise: Noise, t: Any, state: State) -> Array:
    """The amplitude of a term in its own coordinate."""
    group = conditions.layout.group_of(_lead(conditions, noise))
    return conditions.evaluate([noise.intensity], t, state.amounts, group, amplitudes=True)[0]


def _lead(conditions: System, noise: Noise) -> str:
    """The end in whose units a term is measured."""
    ends = noise.factors or noise.term.ends
    return next((name for name in ends if conditions.layout.group_of(name) is not None), ends[0])


def _distance(
    conditions: System, noise: Noise, t: Any, state: State, step: Array, increment: Array
) -> Array:
    """The change in u, by Platen's explicit scheme (Kloeden and Platen 1992, section 15.1)."""

    def coefficients(state: State) -> tuple[Array, Array]:
        spread = intensity(conditions, noise, t, state)
        if len(noise.factors) == 2:
            source, target = _true_amounts(conditions, noise, state)
            return spread**2 * _ratio(target - source, target + source) / 2, spread
        if noise.factors:
            return -(spread**2) / 2, noise.term.sign(noise.factors[0]) * spread
        return jnp.zeros(()), spread

    def at(distance: Array) -> tuple[Array, Array]:
        return coefficients(_move(conditions, noise, state, distance)[0])

    drift, spread = coefficients(state)
    euler = drift * step + spread * increment
    if noise.geometric:
        return euler
    reach = root(step)
    above, below = at(drift * step + spread * reach)[1], at(drift * step - spread * reach)[1]
    return (
        (at(euler)[0] + drift) * step / 2
        + (above + below + 2 * spread) * increment / 4
        + (above - below) * _ratio(increment**2 - step, reach) / 4
    )


def _move(conditions: System, noise: Noise, state: State, distance: Array) -> tuple[State, Array]:
    term, amounts = noise.term, dict(state.amounts)
    limited = jnp.int32(NOT_LIMITED)
    if len(noise.factors) == 2:
        source, target = _true_amounts(conditions, noise, state)
        growth = jnp.exp(distance)
        shrink = _ratio(source + target, source + target * growth, otherwise=1)
        amounts[noise.factors[0]] *= shrink
        amounts[noise.factors[1]] *= growth * shrink
        gain = target * (growth * shrink - 1)
    elif len(term.ends) == len(noise.factors):
        amounts[noise.factors[0]] *= jnp.exp(distance)
        return State(amounts, state.inflows), limited
    else:
        lead = _lead(conditions, noise)
        moved = term.sign(lead) * amounts[lead] * jnp.expm1(distance) if noise.factors else distance
        changes = {
            name: term.sign(name) * moved * _exchange_rate(conditions, lead, name)
            for name in term.ends
        }
        part = jnp.ones(())
        for name, change in changes.items():
            affordable, short = share(-change, amounts[name])
            part = jnp.where(short, affordable, part)
            limited = jnp.where(short, conditions.model.compartments.index(name), limited)
        for name, change in changes.items():
            emptied = -change > amounts[name]
            amounts[name] = jnp.where(emptied, 0, at_least_zero(amounts[name] + part * change))
        gain = part * moved * conditions.scale(lead)
    inflows = dict(state.inflows)
    if term.source is not None and term.target in inflows:
        inflows[term.target] += gain
    return State(amounts, inflows), limited


def _exchange_rate(conditions: System, lead: str, other: str) -> Any:
    layout = conditions.layout
    return 1.0 if layout.group_of(lead) == layout.group_of(other) else conditions.scale(lead)


def _true_amounts(conditions: System, noise: Noise, state: State) -> list[Array]:
    """Both ends of a term, in a common unit."""
    source, target = noise.factors
    return [
        state.amounts[name] * _exchange_rate(conditions, name, other)
        for name, other in ((source, target), (target, source))
    ]


def _ratio(numerator: Array, denominator: Array, otherwise: float = 0) -> Array:
    empty = denominator == 0
    return jnp.where(empty, otherwise, divide(numerator, jnp.where(empty, 1, denominator)))
