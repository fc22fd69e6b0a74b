"""The log-likelihood as a function of the unknowns, computed on every core."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._numerics.random import Stream
from .._numerics.types import Flag
from ..parallel.chunks import joined, padded_rows, run_chunks
from ..solvers.base import Status
from .filtering import Pass, exact_pass, filter_pass
from .particles import Observer

_CHUNK = 64


@dataclasses.dataclass
class Surface:
    """Each call uses fresh random numbers. One compiled kernel serves them all."""

    observer: Observer
    particles: int | None
    """None for a model with no randomness."""
    random: np.random.Generator

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood at each point, and whether a path failed there."""
        if self.particles is None:
            chunks = list(points[padded_rows(len(points), _CHUNK)])
            found = (result[0] for result in self._run(_follow, self.observer, chunks))
            totals, lost = joined(found, len(points))
            return totals.astype(float), lost
        passes = self.filtered([self.swarm_at(point) for point in points], wander=0)
        found = [(one.summaries.term.sum(dtype=float), _lost(one).any()) for one in passes]
        return np.array([total for total, _ in found]), np.array([lost for _, lost in found])

    def swarm_at(self, point: np.ndarray) -> np.ndarray:
        """Particles that all have the same values of the unknowns."""
        return np.broadcast_to(point, (self.particles or _CHUNK, len(point)))

    def filtered(self, swarms: Sequence[np.ndarray], wander: float) -> Iterator[Pass]:
        """A pass of the particle filter for each swarm."""
        keys = self.random.integers(2**32, size=(len(swarms), 2), dtype=np.uint32)
        streams = itertools.starmap(Stream, keys)
        items = list(zip(streams, swarms, itertools.repeat(np.float64(wander)), strict=False))
        return self._run(_filter, self.observer, items)

    def followed(self, observer: Observer, point: np.ndarray) -> Pass:
        """The pass at one point of a model with no randomness, with this observer's steps."""
        return next(self._run(_follow, observer, [self.swarm_at(point)]))[1]

    def _run(self, function: Any, observer: Observer, items: list[Any]) -> Iterator[Any]:
        real = jnp.result_type(float)

        def cast(leaf: PyTree) -> PyTree:
            return leaf.astype(real, copy=False) if leaf.dtype.kind == "f" else leaf

        return run_chunks(function, observer, jax.tree.map(cast, items))


def _lost(found: Pass) -> Flag:
    """A negative rate puts a point outside the model. Any other failure leaves it unknown."""
    return (found.last.status != Status.ARRIVED) & (found.last.status != Status.NEGATIVE_RATE)


def _follow(observer: Observer, points: Array) -> tuple[tuple[Array, Array], Pass]:
    found = exact_pass(observer, points)
    return (found.summaries.term.sum(1), _lost(found)[:, 0]), jax.tree.map(lambda x: x[:1], found)


def _filter(observer: Observer, item: tuple[Stream, Array, Array]) -> Pass:
    return filter_pass(observer, *item)
