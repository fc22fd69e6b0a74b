"""The scan over output times. Between two of them, `Engine.advance` loops over the vmapped step."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax

from .._numerics.random import Stream

P = TypeVar("P")
T = TypeVar("T")
I = TypeVar("I")
I_contra = TypeVar("I_contra", contravariant=True)


class Advances(Protocol[P, I_contra]):
    """An `Engine`, or something built on one that carries more along with the paths."""

    def advance(self, paths: P, streams: Stream, interval: I_contra, /) -> P: ...


def rollout(
    engine: Advances[P, I] | Callable[[I], Advances[P, I]],
    paths: P,
    streams: Stream,
    intervals: I,
    save: Callable[[P, P], T] | None = None,
    *,
    update: Callable[[P, I], tuple[P, T]] | None = None,
) -> tuple[P, T]:
    """Take a batch of paths through the `intervals`, which are stacked along their first axis.

    Args:
        save: what to keep at each output, from the paths before and after its interval.
        update: in place of `save`, from the paths and the interval to those that go on, as after
            resampling, and what to keep.

    Returns:
        The paths at the end, and what was kept, stacked.
    """

    def advance(before: P, interval: I) -> tuple[P, T]:
        current = engine(interval) if callable(engine) else engine
        after = current.advance(before, streams, interval)
        if update is not None:
            return update(after, interval)
        assert save is not None
        return after, save(before, after)

    return jax.lax.scan(advance, paths, intervals)
