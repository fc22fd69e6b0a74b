"""Splitting work into chunks of a size that suits the backend."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Int, PyTree

from .job import Job, Piece, run_job
from .kernels import Function
from .machine import cores

T = TypeVar("T")

_FEWEST, _CPU_CHUNK, _ACCELERATOR_CHUNK = 64, 1024, 2**17


def power_of_two_above(count: float) -> int:
    """Sizes are rounded this way so that few of them are ever compiled."""
    return 1 << (max(-int(-count // 1), 1) - 1).bit_length()


def largest_chunk() -> int:
    """The paths to step together: as many as fit a CPU's cache, or as keep an accelerator busy."""
    return _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK


def default_chunk(paths: int) -> int:
    """The size of a chunk that shares these paths among the cores or the devices."""
    workers = max(cores() if jax.default_backend() == "cpu" else 1, jax.local_device_count())
    share = max(paths / workers, min(paths, _FEWEST))
    return min(power_of_two_above(share), largest_chunk())


def padded_rows(count: int, size: int) -> Int[np.ndarray, "chunks size"]:
    """The numbers below `count` in chunks of one size, so that one kernel serves them all.

    Spare places repeat the last number.
    """
    return np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)


def joined(results: Iterable[T], count: int) -> T:
    """The results of such chunks as one, without the spare places."""
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def across_devices(items: Sequence[Any]) -> list[Piece]:
    """The items in pieces that give one to each local device."""
    width = jax.local_device_count()
    return [items[at : at + width] for at in range(0, len(items), width)]


def run_chunks(
    function: Function, shared: PyTree, items: Sequence[Any], label: str | None = None
) -> Iterator[Any]:
    """`function(shared, item)` for each item in turn, computed ahead on threads and devices."""
    for results in run_job(Job(function, shared, _as_they_are), across_devices(items), label):
        yield from results


def _as_they_are(shared: PyTree, items: Sequence[Any], results: list[Any]) -> list[Any]:
    return results
