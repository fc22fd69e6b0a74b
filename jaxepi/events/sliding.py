"""Paths that slide along a threshold, because the rates on both sides push them back to it.

The rates are then a mixture of those on the two sides, in the shares that keep the path on the
threshold (Filippov 1988, Differential Equations with Discontinuous Righthand Sides). Where the
jump acts through one more compartment, as a lockdown does on I through E, a path crosses ever more
often instead. It slides once those swings have become negligible.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from sympy import Expr

from .._numerics.types import Flag, Scalar
from ..checks import is_single
from ..expressions.symbols import magnitude, mentions
from .crossings import Crossing, Modes, Moment
from .guards import Guard

_SWEEPS = 8
_NEAR = 1e-4


class Pull(NamedTuple):
    """The pull on a guard from each side of its threshold."""

    below: Scalar
    above: Scalar
    share: Scalar
    """The weight of the side above in the mixture. It is zero unless the path slides."""


def balances(
    guards: Sequence[Guard],
    evaluate: Callable[[Sequence[Expr], Modes], list[Scalar]],
    modes: Modes,
    sliding: dict[str, Flag],
) -> dict[str, Pull]:
    """Solve for the shares by Gauss–Seidel. A guard that slides has the mode of the side below."""
    pulls = {guard.name: guard.pull for guard in guards if guard.pull is not None}
    base = dict(zip(pulls, evaluate(list(pulls.values()), modes), strict=True))
    returns = {g.name: evaluate([g.restoring], modes)[0] for g in guards if g.name in pulls}
    effects: dict[str, dict[str, Scalar]] = {name: {} for name in pulls}
    for guard in (guard for guard in guards if guard.name in pulls):
        felt = [name for name, pull in pulls.items() if mentions([pull], [guard.mode])]
        raised = modes | {guard.name: modes[guard.name] + 1}
        for name, value in zip(felt, evaluate([pulls[n] for n in felt], raised), strict=True):
            effects[name][guard.name] = jnp.where(sliding[name], value - base[name], 0)

    found = {name: Pull(*[jnp.zeros(())] * 3) for name in pulls}
    for name in [*pulls] * (_SWEEPS if any(len(row) > 1 for row in effects.values()) else 1):
        others = (x * found[other].share for other, x in effects[name].items() if other != name)
        own = jnp.where(sliding[name], base[name] + returns[name], 0)
        below, effect = sum(others, own), effects[name][name]
        share = -below / jnp.where(effect < 0, effect, -1)
        share = jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))
        found[name] = Pull(below, below + effect, share)
    return found


def ends_within(
    guards: Sequence[Guard], end: Moment, modes: Modes, sliding: dict[str, Flag], length: Scalar
) -> Flag:
    """Whether a slide has ended in a step that is too long to say when, in fastest time scales."""
    found = balances(guards, end.values, modes, sliding)
    over = jnp.stack([(side.below < 0) | (side.above > 0) for side in found.values()]).any()
    return over & (length > (1e-3 if is_single() else 1e-7))


def update(
    guards: Sequence[Guard],
    now: Moment,
    modes: Modes,
    sliding: dict[str, Flag],
    crossing: Crossing,
    relaxation: Scalar,
) -> tuple[Modes, dict[str, Flag]]:
    """After a step and its `crossing`: start sliding where both sides push back, or stop."""
    landed = {g.name: crossing.guard == at for at, g in enumerate(guards) if g.name in sliding}
    lower = modes | {
        name: modes[name] - (flag & (crossing.direction > 0)) for name, flag in landed.items()
    }
    tried = {name: sliding[name] | flag for name, flag in landed.items()}
    found = balances(guards, now.values, lower, tried)
    modes, sliding = dict(modes), dict(sliding)
    # A swing is negligible if it lasts this share of the fastest time scale.
    brief = 0.1 if is_single() else 1e-3
    for guard in (guard for guard in guards if guard.name in sliding):
        name, (below, above, _) = guard.name, found[guard.name]
        wanted = [guard.argument - guard.upper, magnitude(guard.argument), guard.slope]
        gap, size, slope = now.values(wanted, lower)
        rounding = 64 * (below - above) * now.resolution
        swing = (guard.order == 2) * brief * (below - above) / relaxation**2
        near = jnp.abs(gap) <= _NEAR * size + rounding + swing
        holds = near & (below >= -rounding * relaxation) & (above <= 0) & (below > above)
        if guard.order == 2:
            holds &= sliding[name] | (
                jnp.abs(slope) * relaxation <= brief * jnp.minimum(below, -above)
            )
        leaves = lower[name] + jnp.where(near, above > 0, gap >= 0)
        modes[name] = jnp.where(
            holds & tried[name], lower[name], jnp.where(sliding[name], leaves, modes[name])
        )
        sliding[name] = holds & tried[name]
    return modes, sliding
