"""One path: its own clock, its regime, and the order of events within a step."""

import enum
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._backends.fusion import fusion_barrier
from .._numerics.random import Purpose, Stream
from .._numerics.summation import Countdown
from .._numerics.while_loop import while_loop
from ..checks import is_single
from ..environments import Filtered, Schedule, Sojourn, endless_sojourn
from ..expressions.evaluation import root
from ..model import Model
from ..modules import replaced
from ..solvers import underflow
from ..solvers.adaptive import AdaptiveSteps
from ..solvers.fixed import Attempt, FixedSteps
from ..solvers.flux_limiter import NOT_LIMITED
from ..solvers.system import State, System
from .quantities import Quantity, RunningIntegral


class Status(enum.IntEnum):
    """Where a path stands. Anything past `ARRIVED` is a failure, and the path stays frozen."""

    MOVING = 0
    ARRIVED = 1
    OUT_OF_STEPS = 2
    NEGATIVE_RATE = 3
    NOT_FINITE = 4
    NEGATIVE_AMOUNT = 5
    STALLED = 6
    TOO_FEW = 7
    TOO_MANY = 8
    FRACTIONAL = 9
    UNBOUNDED = 10


class Weighting(NamedTuple):
    """Carries derivatives in the environment's numbers, while the regime path stays frozen.

    A longer spell is the same as faster dynamics within it, so each step is multiplied by
    `stretch`: the spell's duration over its own frozen value, which is 1 but for its derivative.
    """

    stretch: Array
    lag: Array
    """The time gained by stretching."""
    score: Array
    """The sum of `Sojourn.score` so far."""


class Path(NamedTuple):
    """Everything about a path that changes."""

    state: State
    exponents: tuple[Array, ...]
    spell: Array
    regime: Array
    until_switch: Countdown
    until_output: Countdown
    posterior: Array | None
    weighting: Weighting | None
    tallies: tuple[RunningIntegral, ...]
    memory: Any
    steps: Array
    limited: Array
    status: Array

    def exact_state(self) -> State:
        """The state as it is saved."""
        return self.state


class _Leg(NamedTuple):
    """What stays the same for a path between two output times."""

    switching: Stream
    noise: Stream
    """One per leg, so that two runs that fall out of step share their noise again in the next."""
    earlier_steps: Array
    end: Array


class Engine(eqx.Module):
    """Steps the paths of a model."""

    model: Model
    stepper: AdaptiveSteps | FixedSteps
    max_steps: Array
    counted: tuple[str, ...] = eqx.field(static=True, default=())
    """The compartments whose inflow is added up."""
    weighted: bool = eqx.field(static=True, default=False)
    tallied: tuple[Quantity, ...] = eqx.field(static=True, default=())
    holds_shares: Array | None = None
    """For a linearised model only. See `underflow.rebalance`."""

    @property
    def dt(self) -> Array:
        """The longest step."""
        return self.stepper.dt

    def start(self, stream: Stream, time: Array) -> Path:
        """A path in the model's initial state."""
        environment, zero = self.model.environment, jnp.zeros(())
        spell = (
            endless_sojourn() if environment is None else environment.first_sojourn(stream, time)
        )
        state = State(self.model.initial, dict.fromkeys(self.counted, zero))
        hidden = isinstance(environment, Filtered)
        posterior = environment.markov.starting_law() if hidden else None
        conditions = System(self.model, spell.regime, origin=time)
        exponents = (jnp.int32(0),) * len(conditions.layout.groups)
        return Path(
            state=state,
            exponents=exponents,
            tallies=tuple(
                RunningIntegral.of(quantity.value(conditions.layout, state, exponents), time)
                for quantity in self.tallied
            ),
            spell=spell.number,
            regime=spell.regime,
            until_switch=Countdown.of(self._duration(spell)),
            until_output=Countdown.of(zero),
            posterior=posterior,
            weighting=Weighting(_stretch(spell), zero, spell.score) if self.weighted else None,
            memory=self.stepper.init(conditions, state),
            steps=jnp.int32(0),
            limited=jnp.int32(NOT_LIMITED),
            status=jnp.int32(Status.ARRIVED),
        )

    def advance(self, paths: Path, streams: Stream, leg: Any, duration: Array, ends: Array) -> Path:
        """Take a batch of paths through leg number `leg`, to the time or times `ends`."""
        alive = paths.status == Status.ARRIVED
        paths = paths._replace(
            state=State(paths.state.amounts, jax.tree.map(jnp.zeros_like, paths.state.inflows)),
            until_output=select(
                alive, Countdown.of(jnp.broadcast_to(duration, alive.shape)), paths.until_output
            ),
            limited=jnp.full_like(paths.limited, NOT_LIMITED),
            status=jnp.where(alive, jnp.int32(Status.MOVING), paths.status),
        )
        legs = _Leg(streams, streams.child(leg), paths.steps, ends)
        return while_loop(_step_all, _is_moving, paths, (self, legs))

    def _conditions(self, path: Path, end: Array) -> System:
        """The conditions in which a path stands, on its way to the time `end`."""
        time = end - path.until_output.left
        return System(
            self.model,
            regime=path.regime if path.posterior is None else path.posterior,
            origin=time if path.weighting is None else time + path.weighting.lag,
            scales=tuple(map(underflow.scale, path.exponents)),
        )

    def step(self, path: Path, leg: _Leg) -> Path:
        """One step: choose its length, filter, solve, rescale, and then switch."""
        environment, conditions = self.model.environment, self._conditions(path, leg.end)
        step, switches, arrives = self._length(path, conditions)
        weighting = path.weighting
        stretched = step if weighting is None else step * weighting.stretch

        position, posterior = path.steps - leg.earlier_steps, path.posterior
        if isinstance(environment, Filtered) and path.posterior is not None:
            noise = root(stretched) * leg.noise.normals(Purpose.OBSERVATION, position, 1)[0]
            posterior = environment.advance(path.posterior, path.regime, stretched, noise)
            trend = (posterior - path.posterior) / jnp.where(stretched > 0, stretched, 1)
            conditions = replaced(conditions, trend=trend)

        normals = leg.noise.normals(Purpose.NOISE, position, len(self.model.equations.noise))
        attempt = self.stepper.attempt(conditions, path.state, path.memory, stretched, normals)
        attempt = attempt._replace(
            state=State(fusion_barrier(attempt.state.amounts), attempt.state.inflows)
        )
        amounts, exponents = underflow.rebalance(
            conditions, stretched, attempt.state.amounts, path.exponents, self.holds_shares
        )
        state, time = State(amounts, attempt.state.inflows), conditions.origin + step
        moved = path._replace(
            state=state,
            exponents=exponents,
            tallies=tuple(
                tally.after(step, quantity.value(conditions.layout, state, exponents), time)
                for quantity, tally in zip(self.tallied, path.tallies, strict=True)
            ),
            until_switch=path.until_switch.after(step),
            until_output=path.until_output.after(step),
            posterior=posterior,
            weighting=weighting and weighting._replace(lag=weighting.lag + (stretched - step)),
            limited=jnp.where(attempt.limited == NOT_LIMITED, path.limited, attempt.limited),
        )
        moving = _is_moving(path)
        moved = self._switched(moved, leg.switching, moving & switches & attempt.accepted)

        status = jnp.where(arrives & attempt.accepted, Status.ARRIVED, Status.MOVING)
        for failure, happened in self._failures(path, conditions, attempt, step).items():
            status = jnp.where(happened, failure, status)
        status = fusion_barrier(status.astype(jnp.int32))
        kept = moving & attempt.accepted & (status <= Status.ARRIVED)
        return select(kept, moved, path)._replace(
            memory=select(moving, attempt.memory, path.memory),
            steps=path.steps + moving,
            status=jnp.where(moving, status, path.status),
        )

    def _length(self, path: Path, conditions: System) -> tuple[Array, Array, Array]:
        """The step to the nearest event, and whether that is a switch or an output."""
        longest = self.stepper.longest(conditions, path.state, path.memory)
        if isinstance(self.model.environment, Filtered):
            longest = jnp.minimum(longest, self.model.environment.longest_step())
        longest = jax.lax.stop_gradient(longest)
        # Stretching a step by a rounding error spares a sliver after it. A switch at the time of an
        # output comes first, so the output shows the new regime.
        slack = 1 + (1e-4 if is_single() else 1e-9)
        until_switch, until_output = path.until_switch.left, path.until_output.left
        switches = until_switch <= slack * jnp.minimum(longest, until_output)
        arrives = ~switches & (until_output <= slack * longest)
        step = jnp.where(switches, until_switch, jnp.where(arrives, until_output, longest))
        if not isinstance(self.stepper, AdaptiveSteps):
            step = jax.lax.stop_gradient(step)
        step = fusion_barrier(step - jax.lax.stop_gradient(jnp.where(step < 0, step, 0)))
        return step, until_switch <= step, (until_switch > step) & (until_output <= step)

    def _switched(self, path: Path, stream: Stream, switches: Array) -> Path:
        if self.model.environment is None or not self.model.switches:
            return path
        spell = self.model.environment.next_sojourn(stream, path.spell, path.regime, switches)
        switched = path._replace(
            spell=spell.number,
            regime=spell.regime,
            until_switch=Countdown.of(self._duration(spell)),
            weighting=path.weighting
            and path.weighting._replace(
                stretch=_stretch(spell), score=path.weighting.score + spell.score
            ),
        )
        return select(switches, switched, path)

    def _duration(self, spell: Sojourn) -> Array:
        """Only in a known sequence without noise is a path smooth in the times of its switches."""
        smooth = isinstance(self.model.environment, Schedule)
        smooth &= isinstance(self.stepper, AdaptiveSteps)
        return spell.duration if smooth else jax.lax.stop_gradient(spell.duration)

    def _failures(
        self, path: Path, conditions: System, attempt: Attempt, step: Array
    ) -> dict[Status, Array]:
        """Each way in which the step may have failed, with the most telling last."""
        reversible, before = conditions.layout.reversible, path.state.amounts
        after = list(attempt.state.amounts.values())
        rounding, negative = 16 * jnp.finfo(step.dtype).eps, jnp.array(False)
        for flow, rates in zip(
            reversible, conditions.transfers(reversible, 0.0, before), strict=True
        ):
            for name, rate in zip((flow.source, flow.target), rates, strict=True):
                negative |= name is not None and rate * step < -rounding * before[name]
        failures = {Status.OUT_OF_STEPS: path.steps >= self.max_steps}
        if isinstance(self.stepper, AdaptiveSteps):
            failures[Status.STALLED] = ~attempt.accepted & (attempt.memory.proposal < 1e-30)
        else:
            failures[Status.NEGATIVE_AMOUNT] = functools.reduce(
                jnp.logical_or, (x < 0 for x in after), jnp.array(False)
            )
            failures[Status.NOT_FINITE] = ~jnp.isfinite(sum(after, jnp.zeros(())))
        failures[Status.TOO_FEW] = underflow.is_lost(conditions, before)
        return failures | {Status.NEGATIVE_RATE: negative}


def _step_all(paths: Path, constants: tuple[Engine, _Leg]) -> Path:
    engine, legs = constants
    return jax.vmap(engine.step)(
        paths, legs._replace(end=jnp.broadcast_to(legs.end, paths.steps.shape))
    )


def _is_moving(path: Path) -> Array:
    return path.status == Status.MOVING


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over two trees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def _stretch(spell: Sojourn) -> Array:
    usable = (spell.duration > 0) & jnp.isfinite(spell.duration)
    duration = jnp.where(usable, spell.duration, 1)
    frozen = jax.lax.stop_gradient(duration)
    return 1 + (duration - frozen) / frozen
