import jax
import numpy as np
import pytest
from assertions import assert_allclose
from scipy.optimize import linear_sum_assignment

from jaxepi._numerics import linalg, schur


@pytest.mark.parametrize("size", [1, 5, 12])
def test_batched_solve_and_its_gradient_match_lapack(size):
    rng = np.random.default_rng(size)
    matrices, targets = rng.normal(size=(6, size, size)), rng.normal(size=(6, size))
    matrices[:, 0, 0] = size == 1  # A zero in the corner needs pivoting.

    def both(solve):
        return jax.jit(jax.vmap(jax.value_and_grad(lambda a, b: solve(a, b).sum())))(
            matrices, targets
        )

    for ours, theirs in zip(both(linalg.solve), both(jax.numpy.linalg.solve), strict=True):
        assert_allclose(ours, theirs, rtol=1e-8)


def matrices(kind, size):
    rng, identity = np.random.default_rng(0), np.eye(size)
    dense, units = rng.normal(size=(200, size, size)), 10 ** rng.uniform(-5, 5, (200, size, 1))
    sparse = np.abs(dense) * (rng.random(dense.shape) < 0.3)
    return {
        "dense": dense,
        "mixed units": dense * units / units.swapaxes(1, 2),
        "generators": sparse - identity * sparse.sum(2, keepdims=True),
        "cycles": np.array([identity[rng.permutation(size)] for _ in dense]),
        "chains of stages": np.tril(np.abs(dense), -1) - identity,
    }[kind]


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2, 7])
def test_batched_eigenvalues_are_lapacks(size, precision):
    eps = np.finfo(precision).eps
    for kind in ("dense", "mixed units", "generators", "cycles", "chains of stages"):
        batch = matrices(kind, size).astype(precision)
        values, vectors = map(np.asarray, jax.vmap(schur.eig)(batch))
        for found, exact in zip(values, np.linalg.eigvals(batch.astype(float)), strict=True):
            gaps = np.abs(found[:, None] - exact)
            assert gaps[linear_sum_assignment(gaps)].max() <= 200 * eps * (1 + np.abs(exact).max())
        residuals = np.abs(batch @ vectors - vectors * values[:, None]).max((1, 2))
        assert np.all(residuals <= 200 * eps * np.abs(batch).max((1, 2)) + 1e-15)
        assert_allclose(np.linalg.norm(vectors, axis=1), 1, rtol=10 * eps)
