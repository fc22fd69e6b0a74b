"""The equilibrium of a linear system that may conserve totals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._backends.compiling import traced_once
from .._numerics import linalg
from .._numerics.types import Flag, Scalar
from .shapes import Matrix, Vector


class LinearEquilibrium(NamedTuple):
    """The limit of x' = jacobian x + drift from x = 0."""

    shift: Vector
    conserved: Matrix
    """The orthogonal projector onto the combinations of x that have no restoring force."""
    leaks: Flag
    """Whether the drift changes one of those, which then grows for ever."""
    rounding: Vector
    """A bound on the rounding error of each component."""


@traced_once
def linear_equilibrium(
    jacobian: Matrix,
    drift: Vector,
    gross_jacobian: Matrix,
    gross_drift: Vector,
    origin: Vector | None = None,
) -> LinearEquilibrium:
    """Solve jacobian x + drift = 0 while keeping every conserved total at zero.

    Whether a total is conserved can depend on the parameters, as when births equal deaths. The
    `gross` arguments are the sums of the absolute terms, and say what counts as zero. If the totals
    are those of another point, `origin`, it adds nothing to the result but its derivatives.
    """
    eps = jnp.finfo(drift.dtype).eps
    rows = jax.lax.stop_gradient(gross_jacobian.max(1))
    rows = jnp.where(rows > 0, rows, 1)
    matrix, offset = jacobian / rows[:, None], drift / rows
    gross_offset = jax.lax.stop_gradient(gross_drift / rows)

    null = linalg.left_null_space(jax.lax.stop_gradient(matrix))
    # Solving for the null vectors again gives them their dependence on the parameters.
    guess = _largest_one(null / rows[:, None])
    pinned = linalg.inverse(matrix - null @ guess.T).T
    weights = pinned @ guess
    # A slow equation has a small weight, which gets its digits from one step of refinement.
    weights -= jax.lax.stop_gradient(pinned @ (matrix.T @ weights))
    totals = _largest_one(weights / rows[:, None])
    inverse = linalg.inverse(matrix - null @ totals.T)
    target = -offset
    if origin is not None:
        gap = null @ (totals.T @ origin)
        target -= gap - jax.lax.stop_gradient(gap)

    fixed = jax.lax.stop_gradient(totals)
    unused = jnp.diag(jnp.all(null == 0, axis=0))
    return LinearEquilibrium(
        shift=inverse @ target,
        conserved=fixed @ linalg.solve(fixed.T @ fixed + unused, fixed.T),
        leaks=jnp.any(jnp.abs(null.T @ offset) > eps**0.6 * (jnp.abs(null.T) @ gross_offset)),
        rounding=eps * jax.lax.stop_gradient(jnp.abs(inverse)) @ gross_offset,
    )


def _largest_one(columns: Matrix) -> Matrix:
    """Each scaled to the size of the matrix that it is added to, whose digits it would swamp."""
    sizes = jax.lax.stop_gradient(jnp.abs(columns).max(0))
    return columns / jnp.maximum(sizes, jnp.finfo(columns.dtype).eps ** 2)


def growth_rate(matrix: Matrix, rounding: Scalar) -> Scalar:
    """The largest real part of an eigenvalue, or zero if that is at most `rounding`.

    An oscillation that neither grows nor fades gets `rounding` itself.
    """
    diagonal = jnp.diag(jnp.diag(matrix))
    # With its other entries made positive, a matrix is stable just if this solution is positive.
    dominant = diagonal + jnp.abs(matrix - diagonal) - rounding * jnp.eye(len(matrix))
    stable = jnp.all(linalg.solve(-dominant, jnp.ones(len(matrix))) > 0)

    def largest() -> Scalar:
        values = linalg.eigenvalues(matrix)
        # Rounding splits a repeated eigenvalue by the square root of its own size.
        turns = values.imag**2 > rounding * jnp.abs(values).max()
        neutral = jnp.any(turns & (values.real >= -rounding))
        return jnp.where(values.real.max() > rounding, values.real.max(), neutral * rounding)

    return linalg.unless(stable, largest, jnp.zeros(()))
