"""Loops that call λ's compiled code from Python, or are traced if they have to be.

A loop in Python reuses the code that `threshold` compiles, where a traced one compiles its own
copy. Its few lines of arithmetic are NumPy's, which need no compiling either.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, PyTree, Shaped

from .._backends.compiling import is_transformed
from .._numerics.types import Flag
from ..checks import is_traced

T = TypeVar("T")


def arrays() -> ModuleType:
    """`jax.numpy` inside `jit`, and otherwise NumPy."""
    return jnp if is_transformed(()) else np


def as_argument(value: object) -> Any:
    """Numbers in JAX's precision, of one type however they came, so that none recompiles."""
    if is_traced(value):
        return jnp.asarray(value, float)
    return np.asarray(value, jnp.result_type(float))


def at_each(function: Callable[[PyTree], T], points: Shaped[Array | np.ndarray, " n"]) -> T:
    """`jax.lax.map`."""
    if arrays() is jnp:
        return jax.lax.map(function, points)
    return jax.tree.map(lambda *parts: np.stack(parts), *map(function, np.asarray(points)))


def where(condition: Bool[Array, "..."], chosen: T, other: T) -> T:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda *pair: arrays().where(condition, *pair), chosen, other)


def while_loop(unfinished: Callable[[T], Flag], step: Callable[[T], T], state: T) -> T:
    """`jax.lax.while_loop`."""
    if arrays() is jnp:
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state
