"""Numbers of individuals, which stay exact where single precision would round them."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..rounding import is_single

T = TypeVar("T")


def largest_count() -> int:
    """A round number just inside the range in which counts are exact."""
    return 2 * 10**9 if is_single() else 9 * 10**15


def as_counts(tree: T) -> T:
    """Whole numbers in the type that holds them exactly: float64 if it is on, or else int32."""
    return jax.tree.map(lambda value: value.astype(jnp.int32 if is_single() else float), tree)


def as_reals(tree: T) -> T:
    """Counts as floats, whose products cannot wrap around."""
    return jax.tree.map(lambda value: value.astype(float), tree)


def is_whole(value: Array) -> Array:
    """Whether a number is whole but for rounding, as 0.07 × 100 is."""
    slack = jnp.minimum(4 * jnp.finfo(value.dtype).eps * value, 1e-3)
    return jnp.abs(value - jnp.round(value)) <= slack
