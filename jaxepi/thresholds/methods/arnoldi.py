"""λ for many infected whose rates are constant, or constant between the switches of a schedule.

Arnoldi's method finds the right and left eigenvectors v and u of the map M over one period. With
those held fixed, u · M v / u · v has both the value and the first derivatives of its eigenvalue.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..._backends.compiling import traced_once
from ..._numerics.entries import irregular
from ..._numerics.first_order import first_order_only
from ..._numerics.krylov import perron_vector
from ..._numerics.types import Count, Flag, Scalar
from ...modules import stop_gradient
from ..disease_free import equilibrium
from ..faults import Fault, flag
from ..forcing import schedule_of
from ..invasion import Invasion
from ..shapes import Infected, Vector
from ..solution import DiseaseFreeState, Solution
from .exponentials import Grown, by_products, least_share

# Constant rates repeat with any period. This many of their time scales part the eigenvalues well.
_REACH = 16
# The residual bounds the error only to first order, so it must be small.
_MOST_MISFIT = 1e-2

_Map = Callable[[Infected, Scalar], Grown]
"""From a vector, and the least share to which its entries are raised at each switch."""


def by_arnoldi(invasion: Invasion, rough: Flag) -> Solution:
    """A `rough` solution has another start, so it differs if the vectors have not converged."""
    return leading_rate(invasion, equilibrium(invasion), rough)


def leading_rate(invasion: Invasion, dfe: DiseaseFreeState, rough: Flag | bool = False) -> Solution:
    """The same at a disease-free state that is known."""
    schedule = schedule_of(invasion.model)
    eps, scale = float(jnp.finfo(dfe.state.dtype).eps), invasion.rate_scale(dfe.state)
    stays = jnp.zeros(1, jnp.int32), _REACH / jnp.where(scale > 0, scale, 1)[None]
    if schedule is not None and invasion.model.switches:
        stays = schedule.regimes, schedule.durations()

    def over_period(problem: tuple[Invasion, Vector, tuple], left: bool) -> _Map:
        propagate = by_products(problem[0], problem[1], eps / 16, transposed=left)

        @traced_once
        def apply(vector: Infected, least: Scalar) -> Grown:
            def sojourn(grown: Grown, stay: tuple[Count, Scalar]) -> tuple[Grown, None]:
                after = propagate(grown.vector, *stay)
                held = jnp.where(least > 0, jnp.maximum(after.vector, least), after.vector)
                return Grown(held, grown.log + after.log), None

            return jax.lax.scan(sojourn, Grown(vector, zero), problem[2], reverse=left)[0]

        return apply

    problem, zero = (invasion, dfe.state, stays), jnp.zeros(())
    fixed, period = stop_gradient(problem), stays[1].sum()
    forwards, backwards = over_period(fixed, False), over_period(fixed, True)
    start = jnp.where(rough, irregular(invasion.size), 1)
    # Raising the smallest shares shows whether any that underflow would have mattered.
    first, raised = jax.lax.map(lambda x: forwards(start, x).log, jnp.array([0, least_share()]))

    def eigenvector(left: Flag) -> Infected:
        def product(vector: Infected) -> Infected:
            grown = jax.lax.cond(left, backwards, forwards, vector, zero)
            return grown.vector * jnp.exp(grown.log - first)

        return perron_vector(product, start)

    right, left = jax.lax.map(eigenvector, jnp.array([False, True]))
    grown = over_period(problem, False)(right, zero)
    multiplier = left @ grown.vector / (left @ right)
    value = (jnp.log(multiplier) + grown.log) / period

    misfit, period = jax.lax.stop_gradient((jnp.abs(grown.vector / multiplier - right), period))
    weighty = right > 1e-3 * right.max()
    error = left @ misfit / (left @ right) + jnp.max(jnp.where(weighty, misfit / right, 0))
    others = jnp.abs(raised - first) + 4 * dfe.precision * scale * period
    # The eigenvalue lies between the least and the greatest of (M v)ᵢ / vᵢ, whatever the start.
    bound = jnp.max(misfit / right)
    is_final = bound <= jnp.maximum(error + others, eps**0.6)
    floor = (jnp.where(is_final, jnp.maximum(error, bound), error) + others) / period
    faults = dfe.faults | flag(jnp.isnan(first), Fault.TOO_FAST)
    faults |= flag(error > _MOST_MISFIT, Fault.NO_EIGENVECTOR)
    return Solution(first_order_only(value), floor, faults, dfe, is_final=is_final)
