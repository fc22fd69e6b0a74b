"""λ, the growth rate of a rare infection."""

from .._numerics.random import as_stream
from .._numerics.types import Key
from ..checks import is_traced
from ..model import Model
from ..modules import replaced
from .differentiability import guard_kink
from .estimate import Threshold
from .faults import raise_faults
from .method_choice import Method
from .refinement import refine
from .solving import prepared, solve


def threshold(
    model: Model, *, method: Method = "auto", key: Key = 0, target_error: float | None = None
) -> Threshold:
    """λ: the top Lyapunov exponent of the infected, linearised along the disease-free process.

    A rare infection dies out like exp(λ t) if λ < 0, and invades if λ > 0. `.value` is
    differentiable in every parameter of the model, and works under `jit` and `vmap`.

    Args:
        model: a model with an infected set.
        method: "exact", "collocation", "time-average", "monte-carlo", a `MonteCarlo`, or "auto" for
            the most accurate one whose assumptions hold.
        key: an integer or a JAX key, for Monte Carlo.
        target_error: keep sampling until the error is at most this, and warn if it cannot be.
    """
    model, stream = prepared(model), as_stream(key)
    if target_error is not None:
        return refine(model, method, stream, target_error)
    rate, faults = solve(model, method, stream)
    if is_traced(rate):
        rate = replaced(rate, value=guard_kink(rate.value, faults))
    return raise_faults(rate, faults)
