"""λ where it is a piece of linear algebra."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics import linalg
from ...modules import stop_gradient
from ..balance import balance, growth_rate
from ..disease_free import equilibrium, relative
from ..faults import Fault, flag
from ..invasion import Invasion, Solution
from ..perron import is_repeated, leading_eigenvalue
from ..vector_field import Field, field


def by_eigenvalue(invasion: Invasion) -> Solution:
    """Nothing varies, so λ is the leading eigenvalue at the disease-free equilibrium."""
    rest = equilibrium(invasion)
    faults = rest.faults
    if (growth := invasion.structure.growth) is None:
        matrix = invasion.matrices(rest.state)[0]
        value, error = leading_eigenvalue(matrix)
        faults |= flag(is_repeated(matrix), Fault.REPEATED)
    else:
        value, error = invasion.evaluate([growth], rest.state, 0)[0], 0
    floor = error + invasion.error_from(rest)
    return Solution(value, floor, faults, rest)


def by_moments(invasion: Invasion) -> Solution:
    """Growth and drift are affine, so λ needs only the mean state in each regime of a Markov chain.

    The means u solve J_k u_k + r_k + Σ_l Q*_kl u_l = 0, with Q* the chain run backwards. Splitting
    them into their average and what is left keeps fast switching from swamping the slow rates.
    """
    chain, growth = invasion.markov, invasion.structure.growth
    assert chain is not None
    assert growth is not None
    # An affine system may be expanded about any point, so the equilibrium needs no derivative.
    rest, start = equilibrium(stop_gradient(invasion)), invasion.start
    regimes, size = invasion.regimes(), len(invasion.names)
    weights, rates = chain.occupancy(), chain.rates()
    local: Field = jax.vmap(lambda k: field(invasion.background, rest.state, k))(regimes)

    backwards = rates.T * weights / weights[:, None]
    centring = jnp.eye(chain.size) - weights
    pinned = backwards - jax.lax.stop_gradient(jnp.abs(rates).max()) * weights
    system = jnp.einsum("kl,lij->kilj", centring, local.jacobian)
    system += jnp.einsum("kl,ij->kilj", pinned, jnp.eye(size))
    affine = jnp.concatenate([local.jacobian, local.drift[..., None]], axis=2)
    flat = (chain.size * size, -1)
    # How the deviation in each regime responds to the average, and, in the last column, to nothing.
    response = -linalg.solve(system.reshape(flat), jnp.tensordot(centring, affine, 1).reshape(flat))
    response = response.reshape(affine.shape)
    effective = jnp.tensordot(weights, affine + local.jacobian @ response, 1)
    gross = (jnp.tensordot(weights, part, 1) for part in (local.gross_jacobian, local.gross_drift))
    average = balance(effective[:, :-1], effective[:, -1], *gross, origin=start - rest.state)
    means = rest.state + average.shift + response @ jnp.append(average.shift, 1)

    value = weights @ jax.vmap(lambda u, k: invasion.evaluate([growth], u, k)[0])(means, regimes)
    fixed, start = jax.lax.stop_gradient((means, start))
    precision = rest.precision + relative(average.rounding, fixed.max(0), start)
    unbounded = _mean_grows(jax.lax.stop_gradient(local), jax.lax.stop_gradient(backwards))
    unbounded |= jnp.any(fixed < -100 * precision * jnp.abs(fixed).max())
    floor = precision * invasion.rate_scale(fixed.max(0))
    return Solution(value, floor, rest.faults | flag(unbounded, Fault.UNBOUNDED), rest)


def mean_matrix(matrices: Array, generator: Array) -> Array:
    """The matrix that drives the mean in each regime, for x' = matrices[regime] x."""
    coupling = jnp.kron(generator, jnp.eye(matrices.shape[1]))
    return jax.scipy.linalg.block_diag(*matrices) + coupling


def _mean_grows(local: Field, backwards: Array) -> Array:
    matrix = mean_matrix(local.jacobian, backwards)
    rounding = 256 * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diag(matrix)).max()
    return growth_rate(matrix, rounding) > 0
