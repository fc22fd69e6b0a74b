"""The scan over output times."""

from collections.abc import Callable
from typing import TypeVar

import jax

from .._numerics.random import Stream
from .path import OutputInterval, Path
from .step import Engine

T = TypeVar("T")


def rollout(
    engine: Engine | Callable[[OutputInterval], Engine],
    paths: Path,
    streams: Stream,
    intervals: OutputInterval,
    save: Callable[[Path, Path], T],
) -> tuple[Path, T]:
    """Take a batch of paths through the `intervals`, which are stacked along their first axis.

    Returns:
        The paths at the end, and `save(before, after)` of each interval, stacked.
    """

    def advance(before: Path, interval: OutputInterval) -> tuple[Path, T]:
        current = engine if isinstance(engine, Engine) else engine(interval)
        after = current.advance(before, streams, interval)
        return after, save(before, after)

    return jax.lax.scan(advance, paths, intervals)
