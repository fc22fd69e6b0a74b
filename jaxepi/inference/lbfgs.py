"""Optax's L-BFGS, for a loss that is put together on the host.

A prior from SciPy cannot be traced, so the line search is SciPy's too.
"""

import functools
import warnings
from collections.abc import Callable

import numpy as np
import optax
from scipy import optimize

from .._backends.compiling import jit
from ..checks import is_single
from .unknowns import Point

Loss = Callable[[Point], tuple[float, Point]]
"""A value and its gradient."""

_MOST_STEPS, _MOST_HALVINGS = 1000, 40
_LBFGS = optax.scale_by_lbfgs(memory_size=30)


def minimise(loss: Loss, start: Point) -> Point:
    """A local minimum, as far as rounding lets a step still gain."""
    known = functools.cache(lambda point: loss(np.array(point)))
    point, resolution = start, 1e-7 if is_single() else 1e-13
    memory = empty = jit(_LBFGS.init)(start)
    for _ in range(_MOST_STEPS):
        (value, gradient), is_first = known(tuple(point)), memory is empty
        ascent, memory = jit(_LBFGS.update)(gradient, memory, point)
        least = resolution * max(abs(value), 1)
        point = _along(lambda x: known(tuple(x)), point, -np.asarray(ascent, float), least)
        if value - known(tuple(point))[0] <= least:
            if is_first:
                break
            # The curvature of another place may be all that holds it back.
            memory = empty
    return point


def _along(loss: Loss, point: Point, direction: Point, least: float) -> Point:
    """A point that meets Wolfe's conditions, or else any lower one, if `least` can be gained."""
    value, gradient = loss(point)
    lengths = 0.5 ** np.arange(_MOST_HALVINGS)
    lengths = lengths[lengths * (gradient @ direction) < -least]
    if not len(lengths):
        return point
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = optimize.line_search(lambda x: loss(x)[0], lambda x: loss(x)[1], point, direction)
    trials = (point + length * direction for length in ([found[0]] if found[0] else lengths))
    return next((trial for trial in trials if loss(trial)[0] < value), point)
