"""When a guard will next leave its cell, and the modes after it has.

A guard that is linear in time gives its crossing exactly. Any other is approached by Newton's
method, one step of the solver for each iteration, and a step that overshoots is taken again.
The last step is (edge − argument) / slope, so it carries the derivative of the time of the event.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from sympy import Expr

from .._numerics.types import Count, Flag, Scalar, ScalarLike
from ..expressions.intervals import enclosures
from ..expressions.symbols import magnitude
from .guards import Guard

Modes = dict[str, Scalar]

# Within this many rounding errors of an edge, one more iteration of Newton's method is exact.
_LANDING = 64


class Moment(NamedTuple):
    """A time and a state at which guards are looked at."""

    evaluate: Callable[[Sequence[Expr], Scalar, Modes], list[Scalar]]
    """Expressions at a time and in some modes, with the state as it is."""
    time: Scalar
    resolution: Scalar
    """Times that are closer than this cannot be told apart."""
    residue: ScalarLike = 0.0
    """The true time less `time`."""

    def values(self, expressions: Sequence[Expr], modes: Modes) -> list[Scalar]:
        """Expressions at this time."""
        return self.evaluate(expressions, self.time, modes)


class Crossing(NamedTuple):
    """The next stop that the guards ask for."""

    wait: Scalar
    """Infinite if there is none within the horizon."""
    guard: Count
    """The number of the guard that is crossed after that wait, or −1 if it is only approached."""
    direction: Scalar

    def sooner(self, condition: Flag, wait: ScalarLike) -> "Crossing":
        """Where the condition holds, a stop at which nothing is crossed."""
        guard = jnp.where(condition, -1, self.guard)
        return self._replace(wait=jnp.where(condition, wait, self.wait), guard=guard)


class Search(NamedTuple):
    """What the search for a crossing carries from one step to the next."""

    window: Scalar
    """How far ahead the guards can be trusted."""
    approached: Count
    """The guard at which the last step was aimed, or −1."""

    @classmethod
    def begun(cls) -> "Search":
        """Before any step."""
        return cls(jnp.full((), jnp.inf, float), jnp.int32(-1))


class Position(NamedTuple):
    """Where a guard stands in its cell."""

    argument: Scalar
    lower: Scalar
    upper: Scalar
    slope: Scalar
    margin: Scalar
    """The rounding error of the argument."""

    @property
    def gap(self) -> Scalar:
        """From the argument to the edge that it is heading for."""
        return jnp.where(self.slope > 0, self.upper, self.lower) - self.argument

    def wait(self, horizon: Scalar, residue: ScalarLike) -> Scalar:
        """The time in which its slope would close the gap, or infinity if over `horizon`."""
        near = (self.slope != 0) & (self.gap / self.slope - residue <= horizon)
        wait = jnp.where(near, self.gap, 0) / jnp.where(near, self.slope, 1) - residue
        return jnp.where(near, wait, jnp.inf)

    @property
    def is_outside(self) -> Flag:
        """Whether it is in another cell, by more than rounding."""
        beyond = jnp.maximum(self.lower - self.argument, self.argument - self.upper)
        return (beyond > self.margin) | ((self.slope == 0) & (self.argument == self.upper))


def position(guard: Guard, now: Moment, modes: Modes) -> Position:
    """Evaluate a guard."""
    wanted = [guard.argument, guard.lower, guard.upper, guard.slope, magnitude(guard.argument)]
    argument, lower, upper, slope, size = now.values(wanted, modes)
    rounding = (1 if guard.is_linear else 16) * jnp.finfo(size.dtype).eps
    # Where a root rises from zero, its slope says nothing of when a crossing comes.
    slope = jnp.where(jnp.isfinite(slope), slope, 0)
    margin = rounding * size + 2 * jnp.abs(slope) * now.resolution
    return Position(argument, lower, upper, slope, jax.lax.stop_gradient(margin))


def initial_modes(guards: Sequence[Guard], now: Moment, side: int) -> Modes:
    """The modes that hold just before (−1) or just after (+1) a moment.

    A threshold on the state has the mode of the moment itself.
    """
    modes: Modes = {}
    for guard in guards:
        modes[guard.name] = _cell(guard, now, modes)
        if not guard.on_state:
            at = position(guard, now, modes)
            direction = side * jnp.sign(jax.lax.stop_gradient(at.slope))
            edge = jnp.where(direction > 0, at.upper, at.lower)
            modes[guard.name] += direction * (jnp.abs(edge - at.argument) <= at.margin / 2)
    return modes


def settled(guards: Sequence[Guard], now: Moment, modes: Modes, held: dict[str, Flag]) -> Modes:
    """The modes once any guard that a jump has put into another cell has followed it there."""
    modes = dict(modes)
    for guard in guards:
        moves = position(guard, now, modes).is_outside & ~held.get(guard.name, jnp.array(False))
        modes[guard.name] = jnp.where(moves, _cell(guard, now, modes), modes[guard.name])
    return modes


def any_due(guards: Sequence[Guard], now: Moment, modes: Modes) -> Flag:
    """Whether a guard in time has yet to be crossed at this very moment."""
    timed = (position(guard, now, modes) for guard in guards if not guard.on_state)
    due = (jnp.isfinite(at.wait(now.resolution, now.residue)) for at in timed)
    return functools.reduce(jnp.logical_or, due, jnp.array(False))


def crossed(guards: Sequence[Guard], modes: Modes, crossing: Crossing) -> Modes:
    """The modes just past a crossing."""
    return {
        guard.name: modes[guard.name] + jnp.where(crossing.guard == at, crossing.direction, 0)
        for at, guard in enumerate(guards)
    }


def next_crossing(
    guards: Sequence[Guard],
    now: Moment,
    modes: Modes,
    held: dict[str, Flag],
    horizon: Scalar,
    search: Search,
) -> tuple[Crossing, Search]:
    """The first crossing within `horizon` of a guard that is not `held` on its threshold.

    Guards that cross together are taken one at a time and in order, so that each has a step of its
    own to carry its derivative.
    """
    nearest = jnp.int32(-1)
    best = Crossing(jnp.full((), jnp.inf, float), nearest, jnp.zeros(()))
    positions, unsettled = [position(guard, now, modes) for guard in guards], jnp.array(False)
    for number, (guard, at) in enumerate(zip(guards, positions, strict=True)):
        free, wait = ~held.get(guard.name, jnp.array(False)), at.wait(horizon, now.residue)
        # Two iterations in a row make second derivatives right too.
        lands = (jnp.abs(at.gap) <= _LANDING * at.margin) & (search.approached == number)
        own = Crossing(
            wait, jnp.where(guard.is_linear | lands, jnp.int32(number), -1), jnp.sign(at.slope)
        )
        first = free & (wait < best.wait - now.resolution)
        best = jax.tree.map(functools.partial(jnp.where, first), own, best)
        nearest = jnp.where(first, number, nearest)
        unsettled |= free & (not guard.follows_clock) & at.is_outside
    best = best.sooner(unsettled, 0.0)
    if all(guard.is_linear for guard in guards):
        return best, search

    best = best.sooner(search.window < jnp.minimum(best.wait, horizon), search.window)
    step = jax.lax.stop_gradient(jnp.maximum(jnp.minimum(best.wait, horizon), 0))
    share = jnp.ones(())
    for number, (guard, at) in enumerate(zip(guards, positions, strict=True)):
        if not (guard.is_linear or guard.on_state):
            safe = _safe_share(guard, now, modes, at, step)
            share = jnp.where(best.guard == number, share, jnp.minimum(share, safe))
    again = (share < 1) & (step > now.resolution)
    window = jnp.where(again, share * step, jnp.maximum(search.window, 2 * step))
    approached = jnp.where(again | (best.wait == search.window), -1, nearest)
    return best.sooner(again, 0.0), Search(jax.lax.stop_gradient(window), approached)


def share_before_crossing(before: Position, after: Position, step: Scalar) -> Scalar:
    """How much of a step lay inside the cell, by a parabola. It is 1 if the step ended inside."""
    before, after, step = jax.lax.stop_gradient((before, after, step))
    rises = after.argument > after.upper
    start = jnp.where(rises, before.upper - before.argument, before.argument - before.lower)
    end = jnp.where(rises, after.upper - after.argument, after.argument - after.lower)
    linear = jnp.where(rises, -step, step) * before.slope
    square = end - start - linear
    radical = jnp.sqrt(linear**2 - 4 * square * jnp.maximum(start, 0))
    share = jnp.where(
        linear > 0, (linear + radical) / (-2 * square), 2 * start / (radical - linear)
    )
    return jnp.where(end < -after.margin, jnp.clip(jnp.nan_to_num(share), 0.01, 0.999), 1)


def _safe_share(guard: Guard, now: Moment, modes: Modes, at: Position, step: Scalar) -> Scalar:
    """The same for a curve in time, which must also be seen not to leave and come back."""
    end = now.time + step
    (slopes,) = enclosures(
        [guard.slope], lambda node, time: now.evaluate([node], time, modes)[0], now.time, end
    )
    inside = at.argument + step * jnp.minimum(slopes.low, 0) >= at.lower - at.margin
    inside &= at.argument + step * jnp.maximum(slopes.high, 0) <= at.upper + at.margin
    share = share_before_crossing(at, position(guard, now._replace(time=end), modes), step)
    return jnp.where(inside | (slopes.low >= 0) | (slopes.high <= 0), share, 0.25)


def _cell(guard: Guard, now: Moment, modes: Modes) -> Scalar:
    return jax.lax.stop_gradient(now.values([guard.cell], modes)[0])
