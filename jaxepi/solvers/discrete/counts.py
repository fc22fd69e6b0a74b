"""Numbers of individuals, which stay exact where single precision would round them."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree, Shaped

from ...checks import is_single, is_traced

T = TypeVar("T")
Individuals = Shaped[Array, "*entries"]
"""Whole numbers, in the type of `as_counts`."""

FIRST_ROUNDED = 2**24
"""From here on, float32 does not hold every whole number."""
NO_COUNT = -1
"""Stands for NaN among int32 counts."""


def largest_count() -> int:
    """A round number just inside the range in which counts are exact."""
    return 2 * 10**9 if is_single() else 9 * 10**15


def as_counts(tree: T) -> T:
    """Whole numbers in the type that holds them exactly: float64 if it is on, or else int32."""
    return jax.tree.map(lambda value: value.astype(jnp.int32 if is_single() else float), tree)


def as_reals(tree: T) -> T:
    """Counts as floats, whose products cannot wrap around."""
    return jax.tree.map(lambda value: value.astype(float), tree)


def is_whole(value: Float[Array, "*batch"]) -> Bool[Array, "*batch"]:
    """Whether a number is whole but for rounding, as 0.07 × 100 is."""
    slack = jnp.minimum(4 * jnp.finfo(value.dtype).eps * value, 1e-3)
    return jnp.abs(value - jnp.round(value)) <= slack


def as_shown(values: Shaped[Array, "*batch"], among: PyTree) -> Any:
    """Saved counts as floats, wide enough for them and for a sum of the arrays `among` them.

    Products of int32 would wrap around in silence, so that type is left only under a
    transformation, where there is no other that is sure to be exact.
    """
    if values.dtype != jnp.int32 or is_traced((values, among)):
        return values
    counts, counted = (
        np.asarray(values),
        [x for x in jax.tree.leaves(among) if x.dtype == jnp.int32],
    )
    if sum(int(np.asarray(each).max()) for each in counted) < FIRST_ROUNDED:
        return jnp.asarray(np.where(counts == NO_COUNT, np.nan, counts.astype(np.float32)))
    return np.where(counts == NO_COUNT, np.nan, counts)
