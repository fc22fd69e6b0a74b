"""Dense linear algebra that is safe and fast under `vmap`.

On a CPU, jaxlib spreads a batched LAPACK call over its thread pool and waits on one of the pool's
own threads, so two such calls at once can hang a two-core machine. Here LAPACK only ever sees one
matrix, and small systems avoid it altogether.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float

from .._backends import gpu
from . import schur
from .types import Count, Flag

T = TypeVar("T")
Matrix = Float[Array, "rows columns"]
_Columns = Float[Array, "rows *columns"]

_LARGEST_SMALL, _LARGEST_BATCHED = 8, 16


@jax.jit
def solve(matrix: Matrix, target: _Columns) -> _Columns:
    """`jnp.linalg.solve` for one matrix, and a vector or a matrix on the right."""
    fixed = jax.lax.stop_gradient(matrix)
    method = _eliminate if len(matrix) <= _LARGEST_SMALL else _one_at_a_time(jnp.linalg.solve)
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        target,
        solve=lambda _, target: method(fixed, target),
        transpose_solve=lambda _, target: method(fixed.T, target),
    )


def inverse(matrix: Matrix) -> Matrix:
    """The inverse of a matrix."""
    return solve(matrix, jnp.eye(len(matrix)))


def eigenvalues(matrix: Matrix) -> Complex[Array, " rows"]:
    """The eigenvalues, with no derivative. Entries that are not finite count as zero."""
    if _is_small_on_gpu(matrix):
        return schur.eig(_finite(matrix))[0]
    return _one_at_a_time(jnp.linalg.eigvals)(_finite(matrix))


def eigenvectors(matrix: Matrix) -> tuple[Complex[Array, " rows"], Complex[Array, "rows rows"]]:
    """The same, with the right eigenvectors as columns."""
    if _is_small_on_gpu(matrix):
        return schur.eig(_finite(matrix))
    return _one_at_a_time(lambda m: jnp.linalg.eig(m)[:2])(_finite(matrix))


def left_null_space(matrix: Matrix) -> Matrix:
    """Orthonormal columns that span it, among columns of zeros, with no derivative.

    The matrix is square, and its largest entries are about 1.
    """
    matrix, eps = jax.lax.stop_gradient(matrix), jnp.finfo(matrix.dtype).eps
    level, nothing = 4 * eps * len(matrix) ** 0.5, jnp.zeros_like(matrix)

    def by_svd() -> Matrix:
        vectors, values, _ = _one_at_a_time(lambda m: tuple(jnp.linalg.svd(m)))(_finite(matrix))
        return vectors * (values <= level)

    if len(matrix) <= _LARGEST_BATCHED or gpu.is_in_use():
        return unless(jnp.abs(inverse(matrix)).sum() * level < 0.01, by_svd, nothing)
    # Pivots cost a fifth as much as singular values, and do as well if none is in doubt.
    factor = functools.partial(jax.scipy.linalg.qr, pivoting=True)
    vectors, triangle, _ = _one_at_a_time(factor)(_finite(matrix))
    pivots = jnp.abs(jnp.diag(triangle))
    return unless(
        jnp.all((pivots <= level) | (pivots > eps**0.5)), by_svd, vectors * (pivots <= level)
    )


def qr(matrix: Matrix) -> tuple[Float[Array, "rows rank"], Float[Array, "rank columns"]]:
    """The thin QR factors, with no derivative."""
    q, r = _one_at_a_time(lambda m: jnp.linalg.qr(m))(jax.lax.stop_gradient(matrix))
    return q, r


def unless(obvious: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()`, skipped in favour of `otherwise` when the whole batch is `obvious`."""
    found = jax.lax.cond(any_in_batch(~obvious), compute, lambda: otherwise)
    return jax.tree.map(lambda a, b: jnp.where(obvious, a, b), otherwise, found)


def unless_on_cpu(obvious: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """The same for the inside of a step, where a GPU would lose more by waiting for the test."""
    if not gpu.is_in_use():
        return unless(obvious, compute, otherwise)
    return jax.tree.map(lambda a, b: jnp.where(obvious, a, b), otherwise, compute())


@jax.custom_batching.custom_vmap
def any_in_batch(flags: Bool[Array, "*batch"]) -> Flag:
    """`jnp.any` that also reduces over `vmap`, where `cond` would otherwise run both branches."""
    return jnp.any(flags)


@any_in_batch.def_vmap
def _any_batched(size: int, batched: list[bool], flags: Bool[Array, "*batch"]) -> tuple[Flag, bool]:
    return any_in_batch(flags), False


def _finite(matrix: Matrix) -> Matrix:
    return jnp.nan_to_num(jax.lax.stop_gradient(matrix), posinf=0, neginf=0)


def _one_at_a_time(function: Callable[..., T]) -> Callable[..., T]:
    return function if gpu.is_in_use() else jax.custom_batching.sequential_vmap(function)


def _is_small_on_gpu(matrix: Matrix) -> bool:
    return gpu.is_in_use() and 0 < len(matrix) <= _LARGEST_BATCHED


@jax.jit
def _eliminate(matrix: Matrix, target: _Columns) -> _Columns:
    """Gauss–Jordan elimination with partial pivoting."""
    size = len(matrix)
    rows = jnp.arange(size)[:, None]

    def clear(at: Count, table: _Columns) -> _Columns:
        best = jnp.argmax(jnp.where(rows[:, 0] >= at, jnp.abs(table[:, at]), -1))
        chosen = jnp.sum(jnp.where(rows == best, table, 0), axis=0)
        chosen /= chosen[at]
        table = jnp.where(rows == best, table[at], table)
        return jnp.where(rows == at, chosen, table - table[:, at, None] * chosen)

    table = jnp.concatenate([matrix, target.reshape(size, -1)], axis=1)
    return jax.lax.fori_loop(0, size, clear, table)[:, size:].reshape(target.shape)
