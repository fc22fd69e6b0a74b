"""One path of a finite population: its clock, its regime and its counts."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...environments import endless_spell
from ...fusion import stored
from ...linalg import any_in_batch
from ...model import Flow, Model
from ...streams import Purpose, Stream
from ..derivatives import without_derivatives
from ..layout import layout_of
from ..path import Leg, Status, select
from ..quantities import Quantity, Tally
from ..rationing import NOT_LIMITED
from ..rounding import Countdown, is_single
from ..stepping import shortened
from ..terms import Conditions, State
from .counts import as_counts, as_reals, is_whole, largest_count
from .events import Move, next_candidate, next_event
from .leaps import leap
from .rates import Situation, total

INFECTIONS = "new infections"
"""Can be `counted` like a compartment: all that enters the infected from outside them."""

# A leap that would hold fewer events than this saves no work, so an exact step is taken instead.
_FEWEST_IN_A_LEAP = 1


class DiscretePath(NamedTuple):
    """Everything about a path that changes."""

    state: State
    """In floats between legs, and in exact counts within one."""
    remainders: State | None
    """Between legs in float32, the counts less their rounded values in `state`."""
    spell: Array
    regime: Array
    until_switch: Countdown
    until_output: Countdown
    window: Array | None
    tallies: tuple[Tally, ...]
    steps: Array
    limited: Array
    status: Array
    depths: tuple[Array, ...] = ()
    posterior: None = None

    def exact_state(self) -> State:
        """The counts between legs, with nothing rounded."""
        if self.remainders is None:
            return self.state
        return jax.tree.map(jnp.add, as_counts(self.state), self.remainders)

    def holding(self, counts: State) -> "DiscretePath":
        """The path between legs, with these counts."""
        state = as_reals(counts)
        remainders = jax.tree.map(jnp.subtract, counts, as_counts(state)) if is_single() else None
        return self._replace(state=state, remainders=remainders)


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
        spell = endless_spell() if environment is None else environment.first_spell(stream, time)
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
            tallies=tuple(Tally.of(value, time) for value in self._measured(state)),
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
        legs = Leg(streams, streams.child(leg), paths.steps, ends)
        # A switch that only rounding sets after an output comes first, as it would without.
        rounding = 2 * jnp.finfo(ends.dtype).eps * jnp.abs(ends) + 1e-11 * duration
        slack = jnp.minimum(rounding, 1e-4 * duration)
        # The jit lets the passes that vmap makes over the loop share one trace.
        step_all = jax.jit(lambda paths: jax.vmap(engine._step)(paths, legs, slack))
        paths = jax.lax.while_loop(
            lambda paths: any_in_batch(paths.status == Status.MOVING), step_all, paths
        )
        return paths.holding(paths.state)

    def _step(self, path: DiscretePath, leg: Leg, slack: Array) -> DiscretePath:
        """One step: move individuals, or else come to a switch or an output."""
        clock, switching = path.until_output, self.model.switches
        time = leg.end - clock.left - (0 if clock.residue is None else clock.residue)
        situation = Situation(self.model, path.regime, time, as_reals(path.state.amounts))
        room = jnp.minimum(clock.left, path.until_switch.left) if switching else clock.left
        room = jnp.maximum(room, 0)
        move = self._move(situation, path, room, leg)

        stops = move.step >= room
        switches = stops & switching & (path.until_switch.left <= clock.left + slack)
        status = jnp.where(stops & ~switches, Status.ARRIVED, Status.MOVING)
        status = jnp.where(path.steps >= self.max_steps, Status.OUT_OF_STEPS, status)
        status = jnp.where(self._overflows(path.state, move), Status.TOO_MANY, status)
        status = jnp.where(move.status != Status.MOVING, move.status, status)
        moving, halted = path.status == Status.MOVING, self._is_halted(path.state)
        status = jnp.where(halted, Status.ARRIVED, status)
        status = stored(jnp.where(moving, status, path.status).astype(jnp.int32))
        kept = moving & ~halted & (status <= Status.ARRIVED)

        state = self._changed(path.state, [jnp.where(kept, count, 0) for count in move.moved])
        # A rate that is at fault was met at the end of the step, or in the middle of a leap.
        met = jnp.where(move.gradual, 0.5, 1) * move.step if path.window is not None else 0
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

    def _move(self, situation: Situation, path: DiscretePath, room: Array, leg: Leg) -> Move:
        position = path.steps - leg.earlier_steps
        words = leg.noise.words(Purpose.EVENT, position)
        if path.window is None:
            event = next_event(situation, room, words)
        else:
            finest = (
                jnp.finfo(room.dtype).eps * abs(situation.time) + 1e-14 * path.until_output.left
            )
            event = next_candidate(situation, room, words, path.window, self.dt, finest)
        if self.reach is None:
            return event

        conditions = Conditions(self.model, path.regime, origin=situation.time)
        longest = shortened(self.dt, self.reach, conditions, State(situation.amounts, {}))
        step = stored(jnp.where(room <= 1.0001 * longest, room, longest))
        now = situation.rates(situation.time)
        pairs = (leg.noise.words(Purpose.EVENT, position, slot) for slot in itertools.count(1))
        leapt = leap(situation, path.state.amounts, now, step, itertools.chain.from_iterable(pairs))
        crowded = stored(total(now.values) * step > _FEWEST_IN_A_LEAP)
        return select(crowded, leapt._replace(window=path.window), event)

    def _entering(self, name: str) -> list[int]:
        """The numbers of the flows that add to a compartment, or to the `INFECTIONS`."""
        infected = self.model.infected

        def enters(flow: Flow) -> bool:
            if name == INFECTIONS:
                return flow.target in infected and flow.source not in infected
            return flow.target == name

        return [at for at, flow in enumerate(self.model.equations.flows) if enters(flow)]

    def _changed(self, state: State, moved: list[Array]) -> State:
        amounts, inflows = (
            {name: sum((moved[at] for at in self._entering(name)), x) for name, x in part.items()}
            for part in state
        )
        for flow, count in zip(self.model.equations.flows, moved, strict=True):
            if flow.source is not None:
                amounts[flow.source] -= count
        return State(amounts, inflows)

    def _overflows(self, state: State, move: Move) -> Array:
        """Judged in floats, which cannot wrap around, and never for one event at a time."""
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
    ) -> tuple[Tally, ...]:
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
        switches = stored(switches)
        spell = self.model.environment.next_spell(stream, path.spell, path.regime, switches)
        switched = path._replace(
            spell=spell.number,
            regime=spell.regime,
            until_switch=Countdown.of(spell.duration + path.until_switch.left),
        )
        return select(switches, switched, path)
