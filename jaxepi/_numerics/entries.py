"""From the entries of a compartment to one value for the path. A scalar costs no operation."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from .types import Entries, Flag, Scalar


def any_entry(flags: Bool[Array, "*entries"]) -> Flag:
    """Whether any is true."""
    return jnp.any(flags) if jnp.ndim(flags) else flags


def max_entry(values: Entries) -> Scalar:
    """The largest."""
    return jnp.max(values) if jnp.ndim(values) else values


def min_entry(values: Entries) -> Scalar:
    """The smallest."""
    return jnp.min(values) if jnp.ndim(values) else values


def sum_entries(values: Entries) -> Scalar:
    """Their sum."""
    return jnp.sum(values) if jnp.ndim(values) else values
