"""From solutions at two resolutions to a value and its error."""

import jax
import jax.numpy as jnp
from jax import Array
from scipy import special

from .invasion import Solution

# A method that converges as slowly as n^(−1/2) is still covered by this multiple of the change
# between two resolutions.
_SAFETY = 3


def value_and_error(values: Array, floor: Array, table: Solution) -> tuple[Array, Array]:
    """Combine the table's values or their derivatives, shaped (fine or rough, replicate, ...)."""
    fine, rough = jax.lax.stop_gradient(values)
    if len(fine) == 1:
        return values[0, 0], _SAFETY * jnp.abs(fine[0] - rough[0]) + floor
    spread, change = standard_error(fine), fine.mean(0) - rough.mean(0)
    # The bias is a third of the change at order 2, and all of it at order 1. The part of the
    # change that chance explains is left out.
    excess = jnp.maximum(change**2 - spread**2 - standard_error(rough) ** 2, 0)
    return values[0].mean(0), jnp.sqrt(spread**2 + excess / 4) + spread * tail_share(table) + floor


def rate_and_error(table: Solution) -> tuple[Array, Array]:
    """λ and its error, widened if the samples were still drifting."""
    trend = jax.lax.stop_gradient(table.trend[0])
    drift = (
        jnp.maximum(jnp.abs(trend.mean()) - 3 * standard_error(trend), 0) if len(trend) > 1 else 0
    )
    floor = jax.lax.stop_gradient(table.floor[0].max()) + drift
    return value_and_error(table.value, floor, table)


def tail_share(table: Solution) -> Array:
    """The effect of one more sample as extreme as any seen, as a share of the standard error.

    Under a heavy tail a typical run misses the rare samples that balance the rest, and its spread
    is too small as well. Under a light tail no one sample counts for much.
    """
    replicates = jax.lax.stop_gradient(table.value[0])
    spread = standard_error(replicates)
    return table.outlier.max() / len(replicates) / jnp.where(spread > 0, spread, jnp.inf)


def standard_error(replicates: Array) -> Array:
    """The standard error of the mean, stretched so that ±1.96 of it covers 95% despite few."""
    count = len(replicates)
    stretch = float(special.stdtrit(count - 1, 0.975) / special.ndtri(0.975))
    return stretch * replicates.std(0, ddof=1) / count**0.5
