"""Tells XLA which intermediate values are worth keeping."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def fusion_barrier(tree: T) -> T:
    """The same values, computed once instead of once for each result that uses them.

    On a CPU, XLA gives each result its own loop and copies every cheap operation that it depends on
    into that loop, which multiplies the work of a step by five. It never copies a division. The
    barrier hides the divisor until the loops are formed, and LLVM then drops the division by one.
    Integers must be below 2²⁴.
    """

    def store(value: object) -> Array:
        value = jnp.asarray(value)
        number = value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(jnp.float32)
        one = jnp.where(jax.lax.optimization_barrier(True), 1, jax.lax.stop_gradient(number))
        return (number / one).astype(value.dtype)

    return jax.tree.map(store, tree)
