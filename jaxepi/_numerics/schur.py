"""Eigenvalues of a small matrix in plain array operations, which batch under `vmap`.

cuSOLVER takes general matrices one at a time. This is the textbook method, in the order in which
LAPACK applies it: permute, balance, reduce to Hessenberg form, and iterate the shifted QR step.
See Golub and Van Loan, Matrix Computations, chapter 7.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float

from .types import Count

_Real = Float[Array, "n n"]
_Square = Complex[Array, "n n"]
_Number = Complex[Array, ""]
_Factors = tuple[_Square, _Square]
"""T and Q, where Q T Qᴴ is the matrix."""

_SWEEPS_PER_ROW, _BALANCING_ROUNDS = 60, 8


@jax.jit
def eig(matrix: _Real) -> tuple[Complex[Array, " n"], _Square]:
    """As `jnp.linalg.eig`, with NaN if the iteration does not settle."""
    size = len(matrix)
    reaches = (matrix != 0) | np.eye(size, dtype=bool)
    for _ in range((size - 1).bit_length()):
        reaches = (reaches[:, :, None] & reaches[None]).any(1)
    # In block triangular form, a chain of stages keeps its repeated eigenvalue to the last digit.
    linked = reaches & reaches.T
    order = jnp.argsort(linked.argmax(1) - size * reaches.sum(1))
    matrix, linked = matrix[order][:, order], linked[order][:, order]

    units = _balancing(jnp.where(linked & ~np.eye(size, dtype=bool), jnp.abs(matrix), 0))
    matrix = (matrix * (units / units[:, None])).astype(jnp.result_type(matrix, 1j))
    triangle, basis = _triangular(_hessenberg(matrix))
    vectors = units[:, None] * (basis[:, :, None] * _back_substituted(triangle)).sum(1)
    vectors /= jnp.abs(vectors).max(0)
    vectors /= jnp.linalg.norm(vectors, axis=0)
    settled = jnp.all(jnp.diag(triangle, -1) == 0)
    return jnp.where(settled, jnp.diag(triangle), jnp.nan), vectors[jnp.argsort(order)]


def _balancing(sizes: _Real) -> Float[Array, " n"]:
    """Powers of two that make each row about as large as its column, by Osborne's iteration."""

    def balance(count: Count, units: Float[Array, " n"]) -> Float[Array, " n"]:
        at = count % len(sizes)
        row, column = (
            jnp.sum(sizes[at] * (units / units[at])),
            jnp.sum(sizes[:, at] * (units[at] / units)),
        )
        doublings = jnp.trunc((jnp.frexp(row)[1] - jnp.frexp(column)[1]) / 2).astype(int)
        return units.at[at].set(jnp.ldexp(units[at], doublings))

    units = jnp.ones(len(sizes), sizes.dtype)
    return jax.lax.fori_loop(0, _BALANCING_ROUNDS * len(sizes), balance, units)


def _rotated(factors: _Factors, at: Count, x: _Number, y: _Number) -> _Factors:
    """After the Givens rotation of rows and columns `at` and `at + 1` that takes y to zero."""
    length = jnp.hypot(jnp.abs(x), jnp.abs(y))
    cosine, sine = jnp.where(y == 0, 1, x / length), jnp.where(y == 0, 0, y / length)
    numbers = jnp.arange(len(factors[0]))

    def columns(matrix: _Square, cosine: _Number, sine: _Number) -> _Square:
        left, right = matrix[:, at, None], matrix[:, at + 1, None]
        matrix = jnp.where(numbers == at, left * cosine + right * sine, matrix)
        return jnp.where(numbers == at + 1, right * cosine.conj() - left * sine.conj(), matrix)

    triangle = columns(factors[0].T, cosine.conj(), sine.conj()).T
    return columns(triangle, cosine, sine), columns(factors[1], cosine, sine)


def _cleared(factors: _Factors, row: Count, column: Count) -> _Factors:
    """With this entry rotated into the one above it."""
    triangle, basis = _rotated(
        factors, row - 1, factors[0][row - 1, column], factors[0][row, column]
    )
    return triangle.at[row, column].set(0), basis


def _hessenberg(matrix: _Square) -> _Factors:
    size = len(matrix)
    factors = matrix, jnp.eye(size, dtype=matrix.dtype)
    places = [(row, column) for column in range(size) for row in range(size - 1, column + 1, -1)]
    if not places:
        return factors
    return jax.lax.scan(lambda x, at: (_cleared(x, *at), None), factors, jnp.array(places))[0]


def _triangular(factors: _Factors) -> _Factors:
    size = len(factors[0])
    numbers = jnp.arange(size - 1)

    def coupled(triangle: _Square) -> Bool[Array, " n-1"]:
        return jnp.diag(triangle, -1) != 0

    def sweep(carry: tuple[_Factors, Count]) -> tuple[_Factors, Count]:
        """One QR step on the last block that is still coupled, by chasing a bulge down it."""
        (triangle, basis), count = carry
        last = jnp.max(jnp.where(coupled(triangle), numbers, 0))
        first = jnp.max(jnp.where(~coupled(triangle) & (numbers < last), numbers + 1, 0))
        shift = _shift(jax.lax.dynamic_slice(triangle, (last, last), (2, 2)), count)
        leading = triangle[first, first] - shift, triangle[first + 1, first]
        factors = _rotated((triangle, basis), first, *leading)

        def chase(at: Count, factors: _Factors) -> _Factors:
            # Outside the block this entry is zero already.
            return _cleared(factors, at + 2, at)

        triangle, basis = jax.lax.fori_loop(0, size - 2, chase, factors)
        return (_deflated(triangle), basis), count + 1

    def unfinished(carry: tuple[_Factors, Count]) -> Bool[Array, ""]:
        return coupled(carry[0][0]).any() & (carry[1] < _SWEEPS_PER_ROW * size)

    return (
        factors if size == 1 else jax.lax.while_loop(unfinished, sweep, (factors, jnp.int32(1)))[0]
    )


def _deflated(triangle: _Square) -> _Square:
    """Without the entries below the diagonal that rounding hides.

    The second test, by Ahues and Tisseur, keeps a slow rate accurate beside a fast one.
    """
    diagonal, info = jnp.diag(triangle), jnp.finfo(triangle.dtype)
    below, above = jnp.abs(jnp.diag(triangle, -1)), jnp.abs(jnp.diag(triangle, 1))
    sizes, gaps = jnp.abs(diagonal), jnp.abs(jnp.diff(diagonal))
    near = sizes[:-1] + sizes[1:] + above
    small = (below <= info.eps * (sizes[:-1] + sizes[1:])) & (
        below * (above / near) <= info.eps * sizes[1:] * (gaps / near)
    )
    small |= below <= info.eps**2 * near + info.tiny / info.eps
    return jnp.where(jnp.diag(small, -1), 0, triangle)


def _shift(corner: _Square, count: Count) -> _Number:
    """Wilkinson's, and now and then another that breaks a cycle."""
    size = jnp.abs(corner).max()
    (a, b), (c, d) = corner / size
    half = (a - d) / 2
    root = jnp.sqrt(half**2 + b * c)
    larger = half + jnp.where((half.conj() * root).real < 0, -root, root)
    nearest = d - jnp.where(larger == 0, 0, b * c / larger)
    return size * jnp.where(count % 10 == 0, nearest + (0.6 + 0.45j) * jnp.abs(c), nearest)


def _back_substituted(triangle: _Square) -> _Square:
    """The eigenvectors of an upper triangular matrix. Equal eigenvalues are moved apart."""
    size, values, info = len(triangle), jnp.diag(triangle), jnp.finfo(triangle.dtype)
    least = jnp.maximum(
        info.eps * jnp.abs(values), info.eps**2 * jnp.abs(triangle).max() + info.tiny**0.5
    )

    def fill(back: Count, vectors: _Square) -> _Square:
        row = size - 1 - back
        gaps = values - values[row]
        found = (triangle[row, :, None] * vectors).sum(0) / jnp.where(
            jnp.abs(gaps) < least, least, gaps
        )
        vectors = vectors.at[row].set(jnp.where(jnp.arange(size) > row, found, vectors[row]))
        return vectors / jnp.maximum(jnp.abs(vectors).max(0), 1)

    return jax.lax.fori_loop(1, size, fill, jnp.eye(size, dtype=triangle.dtype))
