"""The leading eigenvalue of a matrix with no negative entry off its diagonal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._numerics import linalg
from .._numerics.types import Count, Flag, Scalar
from .shapes import Matrix, Vector

_SQUARINGS = 6

_Pair = tuple[Scalar, Vector, Flag]
"""An eigenvalue, its eigenvector, and whether it is repeated."""


class Leading(NamedTuple):
    """A leading eigenvalue."""

    value: Scalar
    """Differentiable to any order."""
    error: Scalar
    repeated: Flag
    """If so, it has no derivative."""


def leading_pair(matrix: Matrix) -> tuple[Scalar, Vector]:
    """The eigenvalue and its eigenvector, which sums to one. Neither has a derivative."""
    return _unconfirmed_pair(jax.lax.stop_gradient(matrix))[:2]


def rough_pair(matrix: Matrix) -> tuple[Scalar, Vector]:
    """About the same for the sizes of the entries, from their 64th power, which costs far less.

    The value is never too low. Units that are 10¹² apart raise it by about a half.
    """
    power, value = _high_power(matrix)
    return value, power.sum(1) / power.sum()


def leading_eigenvalue(matrix: Matrix, tries_powers: bool = False) -> Leading:
    """The eigenvalue, with a bound on the eigensolver's error.

    `tries_powers` is for a large monodromy matrix, whose leading eigenvalue is usually so far ahead
    of the others that no eigensolver is needed.
    """
    if len(matrix) == 1:
        return Leading(matrix[0, 0], jnp.zeros(()), jnp.array(False))
    fixed = jax.lax.stop_gradient(matrix)
    if len(matrix) == 2:
        (value, vector, repeated), doubt = _unconfirmed_pair(fixed), 0
    else:
        (value, vector, repeated), units, doubt = _confirmed_pair(fixed, tries_powers)
        matrix = matrix * units / units[:, None]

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
    error = jnp.max(jnp.where(weighty, jnp.abs(ratios - value), 0))
    return Leading(pair[-1], error + doubt, repeated)


def _high_power(matrix: Matrix) -> tuple[Matrix, Scalar]:
    """A multiple of the 64th power of the entries' sizes, and the 64th root of its true norm."""

    def square(power: Matrix, _: None) -> tuple[Matrix, Scalar]:
        size = power.sum(1).max()
        power /= jnp.where(size > 0, size, 1)
        return power @ power, jnp.log(size)

    power, logs = jax.lax.scan(square, jnp.abs(jax.lax.stop_gradient(matrix)), length=_SQUARINGS)
    logs = jnp.append(logs, jnp.log(power.sum(1).max()))
    return power, jnp.exp(logs @ 0.5 ** jnp.arange(len(logs)))


def _confirmed_pair(matrix: Matrix, tries_powers: bool) -> tuple[_Pair, Vector, Scalar]:
    """The pair in some units, those units, and a further error."""
    plain = jnp.ones(len(matrix)), jnp.zeros(())

    def by_eigensolver() -> tuple[_Pair, Vector, Scalar]:
        found = _unconfirmed_pair(matrix)
        is_right = _is_confirmed(matrix, found[0]) | jnp.isnan(found[0])
        return linalg.unless(is_right, lambda: _in_own_units(matrix), (found, *plain))

    if not tries_powers:
        return by_eigensolver()
    power = _high_power(matrix)[0]
    vector = power.sum(1) / power.sum()
    # The true value lies between the least and the greatest of these.
    ratios = matrix @ vector / vector
    value = ratios @ vector
    is_right = jnp.all(jnp.abs(ratios - value) <= _rounding(matrix, value))
    # Were the eigenvalue repeated, the columns would not all lead to the same vector.
    is_right &= jnp.all(jnp.abs(power / power.sum(0) - vector[:, None]) < 1e-3 * vector[:, None])
    return linalg.unless(is_right, by_eigensolver, ((value, vector, jnp.array(False)), *plain))


def _unconfirmed_pair(matrix: Matrix) -> _Pair:
    values, vectors = linalg.eigenvectors(matrix)
    top = jnp.argmax(values.real)
    value, vector = values.real[top], jnp.abs(vectors[:, top])
    repeated = jnp.sum(value - values.real <= 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)) > 1
    return jnp.where(jnp.isfinite(matrix).all(), value, jnp.nan), vector / vector.sum(), repeated


def _is_confirmed(matrix: Matrix, value: Scalar) -> Flag:
    """An eigensolver can be far out where the eigenvector spans many orders, as along a river."""
    bounds = value + _rounding(matrix, value) * jnp.array([-1, 1])
    exceeds, _ = jax.vmap(_resolvent, (None, 0))(matrix, bounds)
    return ~exceeds[0] & exceeds[1]


def _in_own_units(matrix: Matrix) -> tuple[_Pair, Vector, Scalar]:
    """The eigensolver's result in units of the eigenvector, those units, and a further error."""
    floor = jnp.diag(matrix).max()
    ceiling = jnp.maximum(jnp.abs(matrix).sum(0).max(), jnp.finfo(floor.dtype).tiny)

    def halve(bounds: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (bounds[0] + bounds[1]) / 2
        exceeds, _ = _resolvent(matrix, middle)
        return jnp.where(exceeds, bounds[0], middle), jnp.where(exceeds, middle, bounds[1])

    def is_wide(bounds: tuple[Scalar, Scalar]) -> Flag:
        return bounds[1] - bounds[0] > _rounding(matrix, bounds[1]) / 4

    _, above = jax.lax.while_loop(is_wide, halve, (floor, ceiling))
    rounding = _rounding(matrix, above)
    units = _resolvent(matrix, above + rounding)[1]
    units = jnp.where(jnp.isfinite(matrix * units / units[:, None]).all(), units, 1)
    found = _unconfirmed_pair(matrix * units / units[:, None])
    return found, units, jnp.abs(found[0] - above) + rounding


def _resolvent(matrix: Matrix, shift: Scalar) -> tuple[Flag, Vector]:
    """Whether `shift` is above the eigenvalue, and the row sums of (shift − matrix)⁻¹.

    It is so just if every pivot of that M-matrix is positive. With no exchange of rows, rounding
    does not depend on the units. Just above the eigenvalue, the sums are its eigenvector.
    """
    size = len(matrix)

    def clear(at: Count, known: tuple[Flag, Matrix]) -> tuple[Flag, Matrix]:
        positive, table = known
        row, is_pivot = table[at] / table[at, at], jnp.arange(size)[:, None] == at
        cleared = jnp.where(is_pivot, row, table - table[:, at, None] * row)
        return positive & (table[at, at] > 0), cleared

    table = jnp.column_stack([shift * jnp.eye(size) - matrix, jnp.ones(size)])
    exceeds, table = jax.lax.fori_loop(0, size, clear, (jnp.array(True), table))
    return exceeds, table[:, -1]


def _rounding(matrix: Matrix, value: Scalar) -> Scalar:
    limits, size = jnp.finfo(matrix.dtype), jnp.abs(jnp.diag(matrix)).max() + jnp.abs(value)
    return 32 * limits.eps * size + limits.tiny**0.5
