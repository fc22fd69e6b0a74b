"""Follows a chunk of paths, for some sets of parameters, and saves them at the times asked for."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._backends.cpu import BLOCK, FEWEST_PATHS, LONG_BLOCK, in_blocks
from .._numerics.random import Stream
from ..checks import as_count
from ..parallel.chunks import power_of_two_above
from ..solvers.base import Status
from ..solvers.discrete.counts import NO_COUNT
from ..solvers.layout import layout_of
from .failures import LastState
from .path import OutputInterval, Path
from .planning import Plan
from .quantities import RunningIntegral
from .rollout import rollout
from .step import Engine

T = TypeVar("T")

_MOST_PATHS = 2**32


class Chunk(NamedTuple):
    """The numbers of some sets and of some paths. Each path is run with each set."""

    sets: np.ndarray
    paths: np.ndarray


class Snapshot(NamedTuple):
    """What is saved of a path at each time."""

    amounts: dict[str, Array]
    exponents: tuple[Array, ...]
    inflows: dict[str, Array]
    regime: Array
    posterior: Array | None
    limited: Array


class ChunkResult(NamedTuple):
    """What became of paths. Each array is shaped (sets, paths, ...)."""

    saved: Snapshot
    last: LastState
    integrals: tuple[RunningIntegral, ...]


def as_path_count(paths: int) -> int:
    """A number of paths that can each have their own random numbers."""
    if as_count(paths, "paths") > _MOST_PATHS:
        raise ValueError(f"paths may be at most {_MOST_PATHS:,} for one key, not {paths:,}.")
    return int(paths)


def chunk_shape(sets: int, paths: int, size: int) -> tuple[int, int]:
    """The sets and the paths of a chunk with about `size` members."""
    across = size if sets == 1 else min(size, power_of_two_above(paths))
    return min(size // across, power_of_two_above(sets)), across


@dataclasses.dataclass(frozen=True)
class Tiling(Sequence[Chunk]):
    """Chunks of one shape that cover some sets and paths, row by row, made as they are needed.

    Spare places repeat the last set or path.
    """

    sets: range
    paths: range
    shape: tuple[int, int]

    def __len__(self) -> int:
        return len(self.sets[:: self.shape[0]]) * len(self.paths[:: self.shape[1]])

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return [self[number] for number in range(len(self))[at]]
        corner = divmod(range(len(self))[at], len(self.paths[:: self.shape[1]]))
        return Chunk(
            *(
                np.minimum(span[place * size] + np.arange(size), span[-1]).astype(np.uint32)
                for span, place, size in zip(
                    (self.sets, self.paths), corner, self.shape, strict=True
                )
            )
        )

    def assembled(self, results: Iterable[T]) -> T:
        """The results of the chunks, as arrays shaped (sets, paths, ...)."""
        shape, whole = (len(self.sets), len(self.paths)), None
        corners = itertools.product(*map(range, (0, 0), shape, self.shape))
        for (top, left), result in zip(corners, results, strict=True):
            if whole is None:
                whole = jax.tree.map(lambda x: np.empty(shape + x.shape[2:], x.dtype), result)
            for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(result), strict=True):
                tile = target[top : top + self.shape[0], left : left + self.shape[1]]
                tile[...] = leaf[: tile.shape[0], : tile.shape[1]]
        assert whole is not None
        return whole


def simulate_chunk_eagerly(plan: Plan, members: Chunk) -> ChunkResult:
    """`simulate_chunk`, in a faster form that cannot be transformed."""
    small = layout_of(plan.model.equations).is_small
    return simulate_chunk(
        plan, members, small and (len(members.sets) == 1 or len(members.paths) >= FEWEST_PATHS)
    )


def whole_if_small(
    simulate_chunk: Callable[[Any, Any], T], engine: Any, shared: PyTree, paths: Any
) -> T:
    """`follow(shared, paths)`, in blocks that suit the engine if its model gains from them."""
    if not layout_of(engine.model.equations).is_small:
        return simulate_chunk(shared, paths)
    block = LONG_BLOCK if engine.stepper.is_discrete else BLOCK
    return in_blocks(simulate_chunk, shared, paths, block)


def simulate_chunk(plan: Plan, members: Chunk, whole: bool = False) -> ChunkResult:
    """Simulate a chunk, with its loop compiled `whole` if asked."""
    streams = jax.vmap(plan.stream.child)(members.paths)

    def one_set(number: Array) -> ChunkResult:
        engine = plan.engine_of(number)
        start = jax.vmap(engine.start, (0, None))(streams, plan.ts[0])
        arguments = (engine, plan.ts), (start, streams)
        return (
            whole_if_small(_saved_at_times, engine, *arguments)
            if whole
            else _saved_at_times(*arguments)
        )

    if len(members.sets) == 1:
        return jax.tree.map(lambda leaf: leaf[None], one_set(members.sets[0]))
    return (
        jax.lax.map(one_set, members.sets)
        if whole
        else jax.vmap(one_set)(jnp.asarray(members.sets))
    )


def _saved_at_times(shared: tuple[Engine, Array], own: tuple[Path, Stream]) -> ChunkResult:
    (engine, ts), (start, streams) = shared, own

    def snapshot(_: Path, paths: Path) -> Snapshot:
        def masked(value: Array) -> Array:
            missing = NO_COUNT if value.dtype == jnp.int32 else jnp.nan
            return jnp.where(paths.status != Status.ARRIVED, missing, value)

        amounts, inflows = jax.tree.map(masked, engine.shown(paths.state))
        regime, posterior = paths.environment.regime, paths.environment.posterior
        return Snapshot(amounts, paths.exponents, inflows, regime, posterior, paths.limited)

    # Events at the start need an interval of no length, before the first output.
    first = -1 if engine.model.equations.events else 0
    numbers = jnp.arange(first, len(ts) - 1)
    ends = ts[numbers + 1]
    intervals = OutputInterval(numbers, ends - ts[jnp.maximum(numbers, 0)], ends)
    end, saved = rollout(engine, start, streams, intervals, snapshot)
    if not first:
        saved = jax.tree.map(
            lambda x, later: jnp.concatenate([x[None], later]), snapshot(start, start), saved
        )
    saved = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), saved)
    return ChunkResult(saved, LastState.of(end), end.integrals)
