"""Choosing what to draw from a run, with an error for each way of choosing wrongly."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Real

from ..checks import as_index, is_traced
from ..model.names import lookup
from .results import RunLike


def check_run(run: object) -> None:
    """Refuse anything but the result of one call of `simulate`."""
    if not isinstance(run, RunLike):
        raise ValueError(f"run must be the result of simulate, not a {type(run).__name__}.")
    if is_traced(run):
        raise ValueError("A run cannot be drawn inside jit, grad or vmap. Return it first.")
    if run.over is not None:
        raise ValueError("This run has several parameter sets. Choose one with run.select(0).")
    if run.regime.ndim != 2:
        raise ValueError(
            "This is a stack of runs from vmap. Choose one with "
            "jax.tree.map(lambda leaf: leaf[0], run)."
        )


def compartments(run: RunLike, names: Sequence[str]) -> list[str]:
    """The declared spellings of these compartments."""
    return [lookup(name, run.model.state_names, "compartment") for name in names]


def path_number(run: RunLike, path: object) -> int:
    """The number of one of the run's paths."""
    count, number = len(run.regime), as_index(path)
    if number is None or not 0 <= number < count:
        raise ValueError(f"path must be a whole number from 0 to {count - 1}, not {path!r}.")
    return number


def amounts(run: RunLike, name: str, log: bool) -> Real[np.ndarray, "paths times"]:
    """A compartment, or its logarithm."""
    return np.asarray(run.log(name) if log else run[name])


def with_gaps(values: Real[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """The values, with a gap in the line for the −∞ of an empty compartment."""
    return np.where(np.isfinite(values), values, np.nan)


def times_reached(run: RunLike, path: int) -> int:
    """How many output times a path reached. Its regime means nothing after it has failed."""
    return int(np.sum(~np.isnan(np.asarray(run[run.model.state_names[0]])[path])))
