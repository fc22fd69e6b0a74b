"""The regression of the growth rate on the control variates, without bias."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._numerics import linalg
from ..._numerics.types import Scalar
from ..shapes import Matrix, Samples, Vector

_RIDGES = (0, 1e-7, 1e-5, 1e-3, 1e-1)

_Controls = Float[Array, "samples paths controls"]


def cross_fitted(growth: Samples, controls: _Controls, spread: Scalar, preferred: int) -> Samples:
    """The controls' prediction of the growth rate.

    Each half of the paths is predicted by a regression on the other half, which keeps its mean
    zero. Each coefficient has a normal prior, whose standard deviation is `spread`. Where several
    fits are as good, the last `preferred` controls are used first.
    """

    def halves(values: Float[Array, "samples paths ..."]) -> Float[Array, "2 samples half ..."]:
        return values.reshape(len(values), 2, -1, *values.shape[2:]).swapaxes(0, 1)

    regress = jax.vmap(_regress, (0, 0, None, None))
    slopes = regress(halves(growth), halves(controls), spread, preferred)[::-1]
    return jnp.einsum("hspc,hc->shp", halves(controls), slopes).reshape(growth.shape)


def _regress(growth: Samples, controls: _Controls, spread: Scalar, preferred: int) -> Vector:
    eps = jnp.finfo(growth.dtype).eps
    sizes = jax.lax.stop_gradient(jnp.sqrt(jnp.mean(controls**2, axis=(0, 1))))
    sizes += eps**0.5 * jax.lax.stop_gradient(sizes.max() + jnp.abs(growth).mean()) + eps**2
    sizes /= jnp.where(jnp.arange(len(sizes)) < len(sizes) - preferred, 1, 100)
    table = jnp.dstack([growth - growth.mean(), (controls - controls.mean((0, 1))) / sizes])
    halves = jnp.array_split(table, 2, axis=1)
    parts = jnp.stack([jnp.einsum("spa,spb->ab", half, half) for half in halves]) / growth.size

    def coefficients(products: Float[Array, "n+1 n+1"], ridge: Scalar | Vector) -> Vector:
        penalty = jnp.diag(jnp.broadcast_to(ridge + eps**0.65, sizes.shape))
        return linalg.solve(products[1:, 1:] + penalty, products[1:, 0])

    def misfit(fitted: Matrix, tested: Matrix, ridge: Scalar) -> Scalar:
        weights = jnp.append(-1, coefficients(fitted, ridge))
        return jnp.abs(weights @ tested @ weights)

    # Where a state is rarely visited, high powers fit wildly. Paths left out of the fit show that.
    fixed, ridges = jax.lax.stop_gradient(parts), jnp.array(_RIDGES, float)
    by_ridge = jax.vmap(jax.vmap(misfit, (0, 0, None)), (None, None, 0))
    misfits = by_ridge(fixed, fixed[::-1], ridges).sum(1)
    # A control that hardly varies, as when regimes share a rate, gets a huge coefficient by chance.
    # That spares the value, but without the prior it would ruin a derivative.
    prior = misfits.min() / growth.size / (spread * sizes) ** 2
    return coefficients(parts.sum(0), ridges[jnp.argmin(misfits)] + prior) / sizes
