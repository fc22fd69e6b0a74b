"""Paths that are taken onwards a block of samples at a time, and keep only where they are."""

import dataclasses
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from sympy import Expr

from .._backends import cpu
from .._backends.compiling import jit
from .._numerics.random import Stream
from .._numerics.types import Count, Scalar
from ..checks import is_single
from ..errors import SimulationError
from ..model import Model
from ..model.quantities import Quantity
from ..modules import replaced
from ..parallel.chunks import Tiling, run_chunks
from ..parallel.devices import Devices
from ..simulation.failures import LastState, explain
from ..simulation.path import OutputInterval, Path
from ..simulation.planning import choose_stepper
from ..simulation.quantities import Snapshot, measure_paths, require_finite
from ..simulation.rollout import rollout
from ..simulation.step import Engine
from ..solvers.adaptive import AdaptiveSteps
from ..solvers.base import Status
from ..solvers.flux_limiter import NOT_LIMITED
from ..solvers.step_size import fastest_in_any_regime
from ..solvers.system import State

BLOCK = 32
"""The number of samples that each path yields at a time."""

# Half of what keeps a step stable, so that steps can be doubled to show their bias.
_LONGEST_REACH = 0.4

_Moments = Float[Array, "paths block"]
_Numbered = Int[Array, "paths block"]


class Samples(NamedTuple):
    """One block."""

    values: Float[np.ndarray, "paths block quantities"]
    regimes: Int[np.ndarray, "paths block"]


def resolution() -> float:
    """The relative accuracy that is asked of each step without Brownian noise."""
    return 1e-6 if is_single() else 1e-8


def limit_message(limited: frozenset[str]) -> str:
    """A sentence on the compartments that could not pay their outflows."""
    return f"Flows out of {', '.join(sorted(limited))} were limited to what was there."


def engine_for(model: Model, span: float, dt: float | None, max_steps: float) -> Engine:
    """An engine for runs of about this length."""
    stepper = choose_stepper(model, jnp.zeros(()), jnp.array(span, float), dt)
    if isinstance(stepper, AdaptiveSteps):
        stepper = replaced(stepper, tolerance=jnp.array(resolution(), float))
    else:
        stepper = replaced(stepper, reach=jnp.minimum(stepper.reach, _LONGEST_REACH))
    return Engine(model, stepper, jnp.int32(min(max_steps, 2**31 - 2)))


def fastest_at(model: Model, state: Float[np.ndarray, " states"]) -> float:
    """The fastest rate at a state in any regime or season, or 1 if nothing moves."""
    fastest = float(_fastest(model, jnp.asarray(state, float)))
    return fastest if 0 < fastest < np.inf else 1.0


@jit
def _fastest(model: Model, state: Float[Array, " states"]) -> Scalar:
    amounts = State(dict(zip(model.state_names, state, strict=True)), {})
    times = jnp.zeros(1) if model.period is None else jnp.arange(12) * model.period / 12
    return jax.vmap(lambda time: fastest_in_any_regime(model, time, amounts))(times).max()


@dataclasses.dataclass
class Ensemble:
    """Paths, each at its own time. `dataclasses.replace` makes a copy that goes its own way."""

    engine: Engine
    quantities: Sequence[Quantity]
    paths: Path
    streams: Stream
    times: Float[np.ndarray, " paths"]
    intervals: int = 0
    """The number of samples so far, which addresses the random numbers of the next."""
    limited: frozenset[str] = frozenset()
    """The compartments whose outflows have been cut to what they held."""

    @classmethod
    def start(
        cls,
        engine: Engine,
        quantities: Sequence[Quantity],
        stream: Stream,
        states: Float[np.ndarray, "paths states"],
        times: Float[np.ndarray, " paths"],
    ) -> "Ensemble":
        """One path from each state. Their number is a multiple of 64."""
        started = _start(engine, stream, jnp.asarray(states, float), jnp.asarray(times, float))
        paths, streams = jax.tree.map(np.asarray, started)
        return cls(engine, quantities, paths, streams, times)

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the quantities."""
        return tuple(quantity.name for quantity in self.quantities)

    def advance(self, times: Float[np.ndarray, "paths block"]) -> Samples:
        """Go through `times`, and take a sample at each."""
        model, count = self.engine.model, len(times)
        durations = np.diff(times, prepend=self.times[:, None])
        # Only the phase matters to the rates, and single precision would lose it in a long run.
        ends = times if model.period is None else times % float(model.period)
        clock = (part.astype(jnp.result_type(float)) for part in (durations, ends))
        own = self.paths, self.streams, *clock
        chunks = Tiling.of([count], [Devices.here().chunk_for(count)])
        items = [jax.tree.map(operator.itemgetter(rows), own) for rows in chunks]
        expressions = tuple(quantity.expression for quantity in self.quantities)
        shared = self.engine, expressions, np.asarray(self.intervals, np.int32)
        self.paths, values, regimes, limited = chunks.assembled(run_chunks(_advance, shared, items))
        self._check(times)
        self.times, self.intervals = times[:, -1], self.intervals + BLOCK
        self.limited |= {model.state_names[at] for at in np.unique(limited) if at != NOT_LIMITED}
        require_finite(self.quantities, np.isfinite(values))
        return Samples(np.asarray(values, float), np.asarray(regimes))

    def _check(self, times: Float[np.ndarray, "paths block"]) -> None:
        paths = self.paths
        if np.any(paths.status != Status.ARRIVED):
            # A failed path is known to have stopped within this block.
            last = LastState.of(paths)._replace(time=times[:, 0])
            cause = explain(self.engine.model, last, int(self.engine.max_steps))
            raise SimulationError(cause.replace(" at t = ", " near t = ", 1))


@jit
def _start(
    engine: Engine,
    stream: Stream,
    states: Float[Array, "paths states"],
    times: Float[Array, " paths"],
) -> tuple[Path, Stream]:
    streams = jax.vmap(stream.child)(jnp.arange(len(times)))
    amounts = dict(zip(engine.model.state_names, states.T, strict=True))
    return jax.vmap(engine.start)(streams, times, amounts), streams


def _advance(
    shared: tuple[Engine, Sequence[Expr], Count], own: tuple[Path, Stream, _Moments, _Moments]
) -> tuple[Path, Float[Array, "paths block quantities"], _Numbered, _Numbered]:
    engine, expressions, first = shared
    paths, saved = cpu.in_blocks(_snapshots, engine.block)((engine, first), own)
    values = measure_paths(engine.model, expressions, saved, own[-1])
    return paths, jnp.stack(values, axis=-1), saved.regime, saved.limited


def _snapshots(
    shared: tuple[Engine, Count], own: tuple[Path, Stream, _Moments, _Moments]
) -> tuple[Path, Snapshot]:
    (engine, first), (paths, streams, durations, ends) = shared, own
    intervals = OutputInterval(first + jnp.arange(BLOCK), durations.T, ends.T)
    paths, saved = rollout(engine, paths, streams, intervals, lambda _, at: engine.snapshot(at))
    return paths, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), saved)
