"""Splitting work into chunks, and joining their results."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree, UInt32

from .devices import Devices
from .job import Job, Piece, run_job

T = TypeVar("T")

Chunk = tuple[UInt32[np.ndarray, " _size"], ...]
"""For each axis of a `Tiling`, the numbers that a chunk holds."""


@dataclasses.dataclass(frozen=True)
class Tiling(Sequence[Chunk]):
    """Chunks that cover a grid row by row, such as that of sets and paths.

    All have one shape, so that one kernel serves them. Spare places repeat the last number.
    """

    spans: tuple[range, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, counts: Sequence[int], shape: Sequence[int]) -> "Tiling":
        """The tiling of a whole grid."""
        return cls(tuple(map(range, counts)), tuple(shape))

    def __len__(self) -> int:
        return math.prod(self._grid)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return [self[number] for number in range(len(self))[at]]
        return tuple(
            np.minimum(span[0] + np.arange(size), span[-1]).astype(np.uint32)
            for span, size in zip(self._covered(at), self.shape, strict=True)
        )

    def filled(self, at: int) -> tuple[int, ...]:
        """The shape of a chunk without its spare places."""
        return tuple(map(len, self._covered(at)))

    def split(self, shape: tuple[int, ...]) -> list["Tiling"]:
        """Each chunk as a tiling by smaller ones."""
        return [Tiling(self._covered(at), shape) for at in range(len(self))]

    def assembled(self, results: Iterable[T]) -> T:
        """The results of the chunks as one, without the spare places, copied as they come."""
        counts, axes, whole = tuple(map(len, self.spans)), len(self.shape), None
        for corner, result in zip(np.ndindex(self._grid), results, strict=True):
            if whole is None:
                whole = jax.tree.map(lambda x: np.empty(counts + x.shape[axes:], x.dtype), result)
            for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(result), strict=True):
                tile = target[self._slices(corner)]
                tile[...] = leaf[tuple(map(slice, tile.shape[:axes]))]
        assert whole is not None
        return whole

    def mapped(self, function: Callable[[Chunk], T]) -> T:
        """`assembled(map(function, self))` as one `lax.map`, which can be transformed."""
        axes = len(self.shape)

        def assembled(stacked: jax.Array) -> jax.Array:
            tiles = stacked.reshape(*self._grid, *stacked.shape[1:])
            tiles = jax.numpy.moveaxis(tiles, tuple(range(axes)), tuple(range(0, 2 * axes, 2)))
            padded = tiles.reshape(*np.multiply(self._grid, self.shape), *tiles.shape[2 * axes :])
            return padded[tuple(slice(len(span)) for span in self.spans)]

        chunks = tuple(map(np.stack, zip(*self, strict=True)))
        return jax.tree.map(assembled, jax.lax.map(function, chunks))

    @property
    def _grid(self) -> tuple[int, ...]:
        return tuple(len(span[::size]) for span, size in zip(self.spans, self.shape, strict=True))

    def _slices(self, corner: Iterable[int]) -> tuple[slice, ...]:
        return tuple(slice(n * at, n * at + n) for at, n in zip(corner, self.shape, strict=True))

    def _covered(self, at: int) -> tuple[range, ...]:
        corner = map(int, np.unravel_index(range(len(self))[at], self._grid))
        return tuple(
            span[part] for span, part in zip(self.spans, self._slices(corner), strict=True)
        )


def joined(results: Iterable[T]) -> T:
    """Results that have no spare places, end to end."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def in_pieces(items: Piece, length: int) -> list[Piece]:
    """The items, so many at a time."""
    return [items[at : at + length] for at in range(0, len(items), length)]


def run_chunks(
    function: Callable[[PyTree, PyTree], T],
    shared: PyTree,
    items: Piece,
    label: str | None = None,
    paths: int | None = None,
    brief: bool = False,
) -> Iterator[T]:
    """`function(shared, item)` for each item in turn, computed ahead on threads and devices.

    Given the number of `paths` in an item, a GPU takes as many items at once as fill it.
    """
    here = Devices.here()
    width = 1 if paths is None else here.width_for(len(items), paths)
    job = Job(function, shared, _as_they_are, width, brief)
    for results in run_job(job, in_pieces(items, width * here.number), label):
        yield from results


def _as_they_are(shared: PyTree, items: Piece, results: Iterator[T]) -> list[T]:
    return list(results)
