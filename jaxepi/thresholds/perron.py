"""The leading eigenvalue of a matrix with no negative entry off its diagonal."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._numerics import linalg
from .._numerics.types import Flag, Scalar
from .shapes import Matrix, Vector


def leading_pair(matrix: Matrix) -> tuple[Scalar, Vector]:
    """The eigenvalue and its eigenvector, which sums to one. Neither has a derivative."""
    matrix = jax.lax.stop_gradient(matrix)
    values, vectors = linalg.eigenvectors(matrix)
    top = jnp.argmax(values.real)
    vector = jnp.abs(vectors[:, top])
    return jnp.where(jnp.isfinite(matrix).all(), values.real[top], jnp.nan), vector / vector.sum()


def leading_eigenvalue(matrix: Matrix) -> tuple[Scalar, Scalar]:
    """The eigenvalue, differentiable to any order, and a bound on the eigensolver's error."""
    if len(matrix) == 1:
        return matrix[0, 0], jnp.zeros(())
    value, vector = leading_pair(matrix)

    def residual(pair: Float[Array, " n+1"]) -> Float[Array, " n+1"]:
        return jnp.append(matrix @ pair[:-1] - pair[-1] * pair[:-1], pair[:-1].sum() - 1)

    pair = jax.lax.custom_root(
        residual,
        jnp.append(vector, value),
        lambda _, known: known,
        lambda linear, target: linalg.solve(jax.jacfwd(linear)(target), target),
    )
    # The true value lies between the least and the greatest of (A v)ᵢ / vᵢ.
    weighty = vector > 1e-3 * vector.max()
    ratios = jax.lax.stop_gradient(matrix) @ vector / jnp.where(weighty, vector, 1)
    return pair[-1], jnp.max(jnp.where(weighty, jnp.abs(ratios - value), 0))


def is_repeated(matrix: Matrix) -> Flag:
    """Whether the leading eigenvalue is so, and has no derivative."""
    values = jnp.sort(linalg.eigenvalues(matrix).real)
    rounding = 4 * jnp.finfo(values.dtype).eps * jnp.abs(values[-1])
    return jnp.any(values[-1] - values[:-1] <= rounding)
