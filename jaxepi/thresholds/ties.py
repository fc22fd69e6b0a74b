"""Groups along an axis that never infect one another. Where they grow alike, λ has a kink."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from .._numerics import linalg
from .._numerics.krylov import Product
from .._numerics.types import Count, Flag
from ..modules import stop_gradient
from .invasion import Invasion
from .methods.exponentials import usual_vectors
from .shapes import Vector

TIED_GROUPS = (
    "Some groups never infect one another, and on average grow equally fast. λ is the largest of "
    "their rates, so it has a kink in any parameter that favours one of them, which the error of "
    "this derivative does not cover. Couple the groups, or model one alone."
)

_LEAST_WEIGHT, _ALIKE = 1e-3, 1e-5

_Reached = Bool[Array, " infected"]


def has_tied_groups(invasion: Invasion, state: Vector) -> Flag:
    """Whether several such groups share the leading eigenvalue of the averaged rates."""
    mixed, state = stop_gradient(invasion).mixed(seasons=True), jax.lax.stop_gradient(state)
    ones = jnp.ones(mixed.size)
    forwards = jax.linearize(lambda infected: mixed.change(state, infected, 0, gross=True), ones)[1]
    backwards = jax.linear_transpose(forwards, ones)

    def reached(product: Product, entry: Count | int) -> _Reached:
        def spread(carry: tuple[_Reached, Flag]) -> tuple[_Reached, Flag]:
            further = carry[0] | (product(carry[0] * ones) != 0)
            return further, jnp.any(further != carry[0])

        first = jnp.arange(mixed.size) == entry, jnp.array(True)
        return jax.lax.while_loop(lambda carry: carry[1], spread, first)[0]

    def is_shared() -> Flag:
        scale = mixed.rate_scale(state)
        right, left = usual_vectors(mixed, state, scale)
        # The product of the eigenvectors fades outside the groups that grow fastest.
        weights, rates = left * right, mixed.change(state, right, 0) / right
        top = jnp.argmax(weights)
        rivals = ~reached(forwards, top) & (weights > _LEAST_WEIGHT * weights[top])
        return jnp.any(rivals & (jnp.abs(rates - rates[top]) <= _ALIKE * scale))

    is_connected = jnp.all(reached(forwards, 0) & reached(lambda x: backwards(x)[0], 0))
    return linalg.unless(is_connected, is_shared, jnp.array(False))
