"""Paths that are taken onwards a block of samples at a time, and keep only where they are."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._backends.compiling import jit
from .._numerics.random import Stream
from ..checks import is_single
from ..errors import SimulationError
from ..model import Model
from ..modules import replaced
from ..parallel.chunks import default_chunk, joined, padded_rows, run_chunks
from ..simulation.chunks import whole_if_small
from ..simulation.failures import LastState, explain
from ..simulation.path import OutputInterval, Path
from ..simulation.planning import choose_stepper
from ..simulation.rollout import rollout
from ..simulation.step import Engine
from ..solvers.adaptive import AdaptiveSteps
from ..solvers.base import Status
from ..solvers.flux_limiter import NOT_LIMITED
from ..solvers.step_size import fastest_in_any_regime
from ..solvers.system import State
from .observables import Observables

BLOCK = 32
"""The number of samples that each path yields at a time."""

# Half of what keeps a step stable, so that steps can be doubled to show their bias.
_LONGEST_REACH = 0.4


class Samples(NamedTuple):
    """One block."""

    values: np.ndarray
    """Shaped (paths, BLOCK, quantities)."""
    regimes: np.ndarray


def resolution() -> float:
    """The relative accuracy that is asked of each step without Brownian noise."""
    return 1e-6 if is_single() else 1e-8


def limit_message(limited: frozenset[str]) -> str:
    """A sentence on the compartments that could not pay their outflows."""
    return f"Flows out of {', '.join(sorted(limited))} were limited to what was there."


def engine_for(model: Model, span: float, dt: Any, max_steps: float) -> Engine:
    """An engine for runs of about this length."""
    stepper = choose_stepper(model, jnp.zeros(()), jnp.array(span, float), dt)
    if isinstance(stepper, AdaptiveSteps):
        stepper = replaced(stepper, tolerance=jnp.array(resolution(), float))
    else:
        stepper = replaced(stepper, reach=jnp.minimum(stepper.reach, _LONGEST_REACH))
    return Engine(model, stepper, jnp.int32(min(max_steps, 2**31 - 2)))


def fastest_at(model: Model, state: np.ndarray) -> float:
    """The fastest rate at a state in any regime or season, or 1 if nothing moves."""
    fastest = float(_fastest(model, jnp.asarray(state, float)))
    return fastest if 0 < fastest < np.inf else 1.0


@jit
def _fastest(model: Model, state: Array) -> Array:
    amounts = State(dict(zip(model.state_names, state, strict=True)), {})
    times = jnp.zeros(1) if model.period is None else jnp.arange(12) * model.period / 12
    return jax.vmap(lambda time: fastest_in_any_regime(model, time, amounts))(times).max()


@dataclasses.dataclass
class Ensemble:
    """Paths, each at its own time. `dataclasses.replace` makes a copy that goes its own way."""

    engine: Engine
    quantities: Observables
    paths: Path
    streams: Stream
    times: np.ndarray
    legs: int = 0
    limited: frozenset[str] = frozenset()
    """The compartments whose outflows have been cut to what they held."""

    @classmethod
    def start(
        cls,
        engine: Engine,
        quantities: Observables,
        stream: Stream,
        states: np.ndarray,
        times: np.ndarray,
    ) -> "Ensemble":
        """One path from each state. Their number is a multiple of 64."""
        started = _start(engine, stream, jnp.asarray(states, float), jnp.asarray(times, float))
        paths, streams = jax.tree.map(np.asarray, started)
        return cls(engine, quantities, paths, streams, times)

    def advance(self, times: np.ndarray) -> Samples:
        """Go through `times`, shaped (paths, BLOCK), and take a sample at each."""
        model, count = self.engine.model, len(times)
        durations = np.diff(times, prepend=self.times[:, None])
        # Only the phase matters to the rates, and single precision would lose it in a long run.
        ends = times if model.period is None else times % float(model.period)
        clock = (part.astype(jnp.result_type(float)) for part in (durations, ends))
        own, chunk = (self.paths, self.streams, *clock), default_chunk(count)
        items = [_rows(own, rows) for rows in padded_rows(count, chunk)]
        shared = (self.engine, self.quantities, np.asarray(self.legs, np.int32))
        results = run_chunks(_walk, shared, items)
        self.paths, values, regimes, limited = joined(results, count)
        self._check(times)
        self.times, self.legs = times[:, -1], self.legs + BLOCK
        self.limited |= {model.state_names[at] for at in np.unique(limited) if at != NOT_LIMITED}
        if not (finite := np.isfinite(values).all((0, 1))).all():
            raise SimulationError(
                f"The quantity {self.quantities.names[finite.argmin()]!r} is not finite on some "
                "path. Look for a division by an empty compartment, or the logarithm of one."
            )
        return Samples(values.astype(float), regimes)

    def _check(self, times: np.ndarray) -> None:
        paths = self.paths
        if np.any(paths.status != Status.ARRIVED):
            # A failed path is known to have stopped within this block.
            time: Any = times[:, 0]
            last = LastState(
                paths.status, paths.steps, time, paths.environment.regime, paths.state.amounts
            )
            cause = explain(self.engine.model, last, int(self.engine.max_steps))
            raise SimulationError(cause.replace(" at t = ", " near t = ", 1))


def _rows(tree: PyTree, rows: np.ndarray) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


@jit
def _start(engine: Engine, stream: Stream, states: Array, times: Array) -> tuple[Path, Stream]:
    streams = jax.vmap(stream.child)(jnp.arange(len(times)))
    amounts = dict(zip(engine.model.state_names, states.T, strict=True))
    return jax.vmap(engine.start)(streams, times, amounts), streams


def _walk(
    shared: tuple[Engine, Observables, Array], own: PyTree
) -> tuple[Path, Array, Array, Array]:
    engine, quantities, first = shared
    paths, saved = whole_if_small(_follow, engine, (engine, first), own)
    amounts, exponents, regimes, posterior, limited = saved
    measure = jax.vmap(jax.vmap(lambda *sample: quantities.at(engine.model, *sample)))
    return paths, measure(amounts, exponents, regimes, posterior, own[-1]), regimes, limited


def _follow(shared: tuple[Engine, Array], own: PyTree) -> tuple[Path, Any]:
    (engine, first), (paths, streams, durations, ends) = shared, own

    def save(_: Path, paths: Path) -> PyTree:
        amounts, state = engine.shown(paths.state).amounts, paths.environment
        return amounts, paths.exponents, state.regime, state.posterior, paths.limited

    intervals = OutputInterval(first + jnp.arange(BLOCK), durations.T, ends.T)
    paths, saved = rollout(engine, paths, streams, intervals, save)
    return paths, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), saved)
