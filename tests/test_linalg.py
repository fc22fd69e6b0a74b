import jax
import numpy as np
import pytest
from assertions import assert_allclose

from jaxepi._numerics import linalg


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
