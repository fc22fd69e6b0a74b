"""The infected over one sojourn in which their rates are constant: exp(A τ) times a vector.

With A + s I nowhere negative, its Taylor series has no subtraction, so small entries keep their
digits. This is known as uniformisation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._numerics.krylov import Product
from ..._numerics.types import Count, Flag, Regime, Scalar
from ..._numerics.while_loop import while_loop
from ...environments import pick
from ..invasion import Invasion
from ..shapes import Infected, Matrix, Vector

_MOST_TERMS, _SETTLING = 100_000, 200
_DOUBLINGS, _TERMS = 24, 10


class Grown(NamedTuple):
    """A vector, as exp(`log`) times one of about unit size. It is NaN if that took too long."""

    vector: Infected
    log: Scalar


Propagator = Callable[[Infected, Regime, Scalar], Grown]
"""From a vector, a regime and a duration."""


class _Series(NamedTuple):
    terms: Count
    term: Infected
    total: Infected
    log: Scalar
    unfinished: Flag


def by_products(
    invasion: Invasion, state: Vector, tolerance: float, transposed: bool = False
) -> Propagator:
    """For any number of infected, from products with A, which is never formed."""
    shifts = invasion.fastest_losses(state)

    def propagate(vector: Infected, regime: Regime, duration: Scalar) -> Grown:
        def change(vector: Infected) -> Infected:
            return invasion.change(state, vector, regime)

        # This works out the coefficients once, and not for each term.
        product = (jax.vjp if transposed else jax.linearize)(change, vector)[1]
        shift = pick(shifts, regime)
        start = _Series(jnp.int32(0), vector, vector, -shift * duration, jnp.array(True))
        constants = product, shift, duration, jnp.asarray(tolerance, float)
        end = while_loop(_add_term, lambda series: series.unfinished, start, constants)
        return Grown(end.total, jnp.where(end.terms < _MOST_TERMS, end.log, jnp.nan))

    return propagate


def _add_term(series: _Series, constants: tuple[Product, Scalar, Scalar, Scalar]) -> _Series:
    (product, shift, duration, tolerance), count = constants, series.terms + 1
    (image,) = jax.tree.leaves(product(series.term))
    term = (image + shift * series.term) * (duration / count)
    total = series.total + term
    size, last = jax.lax.stop_gradient((jnp.abs(total).max(), jnp.abs(term).max()))
    size = jnp.where(size > 0, size, 1)
    unfinished = (last > tolerance * size) & (count < _MOST_TERMS)
    longer = _Series(count, term / size, total / size, series.log + jnp.log(size), unfinished)
    return jax.tree.map(lambda new, old: jnp.where(series.unfinished, new, old), longer, series)


def by_squaring(invasion: Invasion, state: Vector) -> Propagator:
    """For a few infected, at a cost that does not depend on the duration.

    The exponentials over a unit of time and its doublings are made once. A duration takes those of
    its binary digits, and a short series for the rest.
    """
    matrices = invasion.matrices(state)
    identity = jnp.eye(matrices.shape[1])
    shifts = invasion.fastest_losses(state)
    shifted = matrices + shifts[:, None, None] * identity
    scale = invasion.rate_scale(state)
    unit = 0.125 / jnp.where(scale > 0, scale, 1)

    def series(apply: Callable[[Array], Array], start: Array, duration: Scalar) -> Array:
        orders = jnp.arange(_TERMS, 0, -1)
        return jax.lax.scan(
            lambda tail, n: (start + apply(tail) * (duration / n), None), start, orders
        )[0]

    def doublings(matrix: Matrix, shift: Scalar) -> tuple[Float[Array, "doublings n n"], Vector]:
        def square(power: tuple[Matrix, Scalar], _: None) -> tuple[tuple[Matrix, Scalar], tuple]:
            squared = power[0] @ power[0]
            size = jax.lax.stop_gradient(squared.max())
            return (squared / size, 2 * power[1] + jnp.log(size)), power

        first = series(lambda tail: matrix @ tail, identity, unit), -shift * unit
        return jax.lax.scan(square, first, length=_DOUBLINGS)[1]

    powers, logs = jax.vmap(doublings, out_axes=1)(shifted, shifts)

    def propagate(vector: Infected, regime: Regime, duration: Scalar) -> Grown:
        units = jnp.floor(jax.lax.stop_gradient(duration) / unit)
        digits = (units.astype(jnp.int32) >> jnp.arange(_DOUBLINGS)) & 1 == 1
        rest = duration - units * unit

        def multiply(grown: Grown, power: tuple[Array, Vector, Flag]) -> tuple[Grown, None]:
            image = jnp.where(power[2], pick(power[0] @ grown.vector, regime), grown.vector)
            size = jax.lax.stop_gradient(image.max())
            log = grown.log + jnp.log(size) + jnp.where(power[2], pick(power[1], regime), 0)
            return Grown(image / size, log), None

        vector = series(lambda tail: pick(shifted @ tail, regime), vector, rest)
        first = Grown(vector, -pick(shifts, regime) * rest)
        grown, _ = jax.lax.scan(multiply, first, (powers, logs, digits))
        return grown._replace(log=jnp.where(units < 2**_DOUBLINGS, grown.log, jnp.nan))

    return propagate


def usual_vectors(mixed: Invasion, state: Vector, scale: Scalar) -> tuple[Infected, Infected]:
    """Roughly the right and the left eigenvector of the averaged rates, with a product of 1.

    Measured by the second, the infected grow at much the same rate however they are spread.
    """
    ones = jnp.ones(mixed.size)
    duration = _SETTLING / jnp.where(scale > 0, scale, 1)
    right, left = (
        by_products(mixed, state, 1e-4, transposed)(ones, 0, duration).vector + 1e-9
        for transposed in (False, True)
    )
    return right / (left @ right), left


def least_share() -> float:
    """A share of the infected below which floats would soon lose it."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.6
