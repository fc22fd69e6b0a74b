"""One path of a finite population: its clock, its regime and its counts."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._backends.fusion import fusion_barrier
from ..._numerics.linalg import any_in_batch
from ..._numerics.random import Purpose, Stream
from ..._numerics.summation import Countdown
from ...environments import endless_sojourn
from ...model import Model
from ...simulation.derivatives import without_derivatives
from ...simulation.quantities import Quantity, RunningIntegral
from ...simulation.step import Status, select
from ..fixed import shortened
from ..flux_limiter import NOT_LIMITED
from ..layout import layout_of
from ..system import State, System
from .counts import as_counts, as_reals, is_whole, largest_count
from .gillespie import Move, Words, next_candidate, next_event
from .path import DiscretePath
from .propensities import Situation, total
from .tau_leap import leap

INFECTIONS = "new infections"
"""Can be `counted` like a compartment: the model's `new_cases`."""

# A leap that would hold fewer events than this saves no work, so an exact step is taken instead.
_FEWEST_IN_A_LEAP = 1


class _Leg(NamedTuple):
    """What stays the same for a path between two output times."""

    switching: Stream
    noise: Stream
    end: Array
    slack: Array
    """A switch this soon after the output is there by rounding, and comes first."""


class DiscreteEngine(eqx.Module):
    """Steps the paths of a finite population, event by event or in leaps."""

    model: Model
    dt: Array
    """The longest leap, and the longest time for which a rate with no bound goes unseen."""
    reach: Array | None
    """How much the fastest rate may change the state in a leap. With None there are no leaps."""
    max_steps: Array
    most_infections: Array | None = None
    """If given, a path halts when its infected die out, or at this many `INFECTIONS` in a leg."""
    counted: tuple[str, ...] = eqx.field(static=True, default=())
    """The compartments whose inflow is added up."""
    tallied: tuple[Quantity, ...] = eqx.field(static=True, default=())

    def start(self, stream: Stream, time: Array) -> DiscretePath:
        """A path in the model's initial state."""
        model, time = without_derivatives(self.model, time)
        environment, zero = model.environment, jnp.zeros(())
        spell = (
            endless_sojourn() if environment is None else environment.first_sojourn(stream, time)
        )
        state = State(jax.tree.map(jnp.round, model.initial), dict.fromkeys(self.counted, zero))
        status = jnp.int32(Status.ARRIVED)
        for value in model.initial_values:
            status = jnp.where(is_whole(value), status, jnp.int32(Status.FRACTIONAL))
            status = jnp.where(value > largest_count(), jnp.int32(Status.TOO_MANY), status)
        forced = model.depends_on_time(model.equations.expressions)
        return DiscretePath(
            state=state,
            remainders=None,
            spell=spell.number,
            regime=spell.regime,
            until_switch=Countdown.of(spell.duration),
            until_output=Countdown.of(zero),
            window=self.dt if forced else None,
            tallies=tuple(RunningIntegral.of(value, time) for value in self._measured(state)),
            steps=jnp.int32(0),
            limited=jnp.int32(NOT_LIMITED),
            status=status,
        ).holding(as_counts(state))

    def advance(
        self, paths: DiscretePath, streams: Stream, leg: Any, duration: Array, ends: Array
    ) -> DiscretePath:
        """Take a batch of paths through leg number `leg`, to the time or times `ends`."""
        model, (duration, ends) = without_derivatives(self.model, (duration, ends))
        engine = eqx.tree_at(lambda engine: engine.model, self, model)
        alive, (counts, inflows) = paths.status == Status.ARRIVED, paths.exact_state()
        duration, ends = (jnp.broadcast_to(x, alive.shape).astype(float) for x in (duration, ends))
        paths = paths._replace(
            state=State(counts, jax.tree.map(jnp.zeros_like, inflows)),
            remainders=None,
            until_output=select(alive, Countdown.of(duration), paths.until_output),
            limited=jnp.full_like(paths.limited, NOT_LIMITED),
            status=jnp.where(alive, jnp.int32(Status.MOVING), paths.status),
        )
        rounding = 2 * jnp.finfo(ends.dtype).eps * jnp.abs(ends) + 1e-11 * duration
        legs = _Leg(streams, streams.child(leg), ends, jnp.minimum(rounding, 1e-4 * duration))

        # Drawing the words a turn ahead gives them loops of their own, with full vectors. The jit
        # lets the passes that vmap makes over this loop share one trace.
        @jax.jit
        def step_all(carry: tuple[DiscretePath, Words, Array]) -> tuple[DiscretePath, Words, Array]:
            paths, words, turn = carry
            paths = jax.vmap(engine._step, (0, 0, 0, None))(paths, legs, words, turn)
            return paths, legs.noise.words(Purpose.EVENT, turn + 1), turn + 1

        paths, *_ = jax.lax.while_loop(
            lambda carry: any_in_batch(carry[0].status == Status.MOVING),
            step_all,
            (paths, legs.noise.words(Purpose.EVENT, 0), jnp.int32(0)),
        )
        return paths.holding(paths.state)

    def _step(self, path: DiscretePath, leg: _Leg, words: Words, turn: Array) -> DiscretePath:
        """One step: move individuals, or else come to a switch or an output."""
        clock, switching = path.until_output, self.model.switches
        time = leg.end - clock.left - (0 if clock.residue is None else clock.residue)
        situation = Situation(self.model, path.regime, time, as_reals(path.state.amounts))
        room = jnp.minimum(clock.left, path.until_switch.left) if switching else clock.left
        room = jnp.maximum(room, 0)
        later = (leg.noise.words(Purpose.EVENT, turn, slot) for slot in itertools.count(1))
        draws = itertools.chain(words, itertools.chain.from_iterable(later))
        move = self._move(situation, path, room, draws)

        stops = move.step >= room
        switches = stops & switching & (path.until_switch.left <= clock.left + leg.slack)
        status = jnp.where(stops & ~switches, Status.ARRIVED, Status.MOVING)
        status = jnp.where(path.steps >= self.max_steps, Status.OUT_OF_STEPS, status)
        status = jnp.where(self._overflows(path.state, move), Status.TOO_MANY, status)
        status = jnp.where(move.status != Status.MOVING, move.status, status)
        moving, halted = path.status == Status.MOVING, self._is_halted(path.state)
        status = jnp.where(halted, Status.ARRIVED, status)
        status = fusion_barrier(jnp.where(moving, status, path.status).astype(jnp.int32))
        kept = moving & ~halted & (status <= Status.ARRIVED)

        state = self._changed(path.state, [jnp.where(kept, count, 0) for count in move.moved])
        # Thinning meets a faulty rate at the end of its step, so that is the time to report.
        met = 0 if path.window is None else jnp.where(move.gradual, 0, move.step)
        step = jnp.where(kept, move.step, jnp.where(moving & (move.status > 0), met, 0))
        moved = path._replace(
            state=state,
            until_output=clock.after(step),
            until_switch=path.until_switch.after(step) if switching else path.until_switch,
            window=select(kept, move.window, path.window),
            tallies=select(kept, self._tallies(path, state, move, time + step), path.tallies),
            steps=path.steps + moving,
            limited=jnp.where(
                kept & (move.limited != NOT_LIMITED) & (step > 0), move.limited, path.limited
            ),
            status=status,
        )
        return self._switched(moved, leg.switching, kept & switches)

    def _move(
        self, situation: Situation, path: DiscretePath, room: Array, draws: Iterator[Array]
    ) -> Move:
        words = next(draws), next(draws)
        if path.window is None:
            event = next_event(situation, room, words)
        else:
            finest = (
                jnp.finfo(room.dtype).eps * abs(situation.time) + 1e-14 * path.until_output.left
            )
            event = next_candidate(situation, room, words, path.window, self.dt, finest)
        if self.reach is None:
            return event

        conditions = System(self.model, path.regime, origin=situation.time)
        longest = shortened(self.dt, self.reach, conditions, State(situation.amounts, {}))
        step = fusion_barrier(jnp.where(room <= 1.0001 * longest, room, longest))
        now = situation.rates(situation.time)
        leapt = leap(situation, path.state.amounts, now, step, draws)
        crowded = fusion_barrier(total(now.values) * step > _FEWEST_IN_A_LEAP)
        return select(crowded, leapt._replace(window=path.window), event)

    def _changed(self, state: State, moved: list[Array]) -> State:
        (amounts, inflows), cases = map(dict, state), set(self.model.equations.new_cases)
        for flow, count in zip(self.model.equations.flows, moved, strict=True):
            for name in flow.ends:
                amounts[name] += flow.sign(name) * count
            if flow.target in inflows:
                inflows[flow.target] += count
            if INFECTIONS in inflows and flow in cases:
                inflows[INFECTIONS] += count
        return State(amounts, inflows)

    def _overflows(self, state: State, move: Move) -> Array:
        """A leap is tried in floats, which cannot wrap around. One event has room to spare."""
        after = state if self.reach is None else self._changed(*as_reals((state, move.moved)))
        return total(jnp.int32(x > largest_count()) for x in jax.tree.leaves(after)) > 0

    def _is_halted(self, state: State) -> Array:
        if self.most_infections is None:
            return jnp.array(False)
        infected = total(as_reals(state.amounts[name]) for name in self.model.infected)
        return (infected == 0) | (state.inflows.get(INFECTIONS, 0) >= self.most_infections)

    def _measured(self, state: State) -> list[Array]:
        layout = layout_of(self.model.equations)
        return [quantity.value(layout, state, ()) for quantity in self.tallied]

    def _tallies(
        self, path: DiscretePath, state: State, move: Move, time: Array
    ) -> tuple[RunningIntegral, ...]:
        """A count holds its value up to an event, and is taken to change evenly in a leap."""
        return tuple(
            tally.after(move.step, jnp.where(move.gradual, value, tally.latest), time).after(
                jnp.zeros(()), value, time
            )
            for tally, value in zip(path.tallies, self._measured(state), strict=True)
        )

    def _switched(self, path: DiscretePath, stream: Stream, switches: Array) -> DiscretePath:
        if self.model.environment is None or not self.model.switches:
            return path
        switches = fusion_barrier(switches)
        spell = self.model.environment.next_sojourn(stream, path.spell, path.regime, switches)
        switched = path._replace(
            spell=spell.number,
            regime=spell.regime,
            until_switch=Countdown.of(spell.duration + path.until_switch.left),
        )
        return select(switches, switched, path)
