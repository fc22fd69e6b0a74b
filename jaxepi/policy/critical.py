"""The value of one number at which λ changes sign."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import concrete, is_traced, refuse
from ..compiling import is_transformed, jit
from ..errors import ModelError, PolicyError
from ..model import Model, as_model
from ..model.dials import turned
from ..modules import frozen
from ..streams import Stream, as_stream
from ..thresholds.driving import as_argument, at_each
from ..thresholds.estimate import Estimate
from ..thresholds.faults import refuse_faults
from ..thresholds.roots import Bracket, find_root, implicit
from ..thresholds.routes import Method
from ..thresholds.solving import compiled, method_for, prepared, solve
from .points import as_bounds, vetted

_GRID = {"exact": 65, "collocation": 33, "monte-carlo": 9}

_turned = jit(turned)


class _Scan(NamedTuple):
    points: Array
    values: Array
    crossings: Array
    """Whether λ changes sign between each point and the next."""
    total: Array


def critical(
    model: Model, name: str, bounds: Any, *, method: Method = "auto", key: Any = 0
) -> Estimate:
    """The value of `name`, common to all regimes, at which λ = 0.

    λ is first looked at on a grid over the bounds. If it never changes sign there, or does so more
    than once, `PolicyError` says what was seen. `.value` is differentiated implicitly, and works
    under `jit` and `vmap`.

    Args:
        model: a model with an infected set.
        name: a parameter, or any other name that `sensitivity` takes. "speed" is the factor on the
            pace of all switching.
        bounds: the lowest and highest value to consider.
        method: as for `threshold`.
        key: as for `threshold`.
    """
    model = as_model(model)
    low, high = as_bounds(model, name, bounds)
    if low.ndim or high.ndim:
        raise ModelError(f"The bounds of {name!r} must be two numbers, common to all regimes.")
    for bound in (low, high):
        if not is_traced((model, bound)):
            vetted(model, {name: bound})
    model = prepared(model)
    arguments = model, name, low, high, method, as_stream(key)
    solver = compiled(_solve, model, method) if is_transformed(arguments) else _solve
    estimate, faults, scan = solver(*arguments)
    return refuse(
        refuse_faults(estimate, faults),
        scan.total != 1,
        f"λ does not cross zero exactly once within the bounds of {name!r}.",
        PolicyError,
        lambda: _explain(name, *(np.asarray(concrete(part)) for part in scan[:3])),
    )


def _growth(point: Array, inputs: tuple[Model, str, Method, Stream]) -> tuple[Array, Array, Array]:
    model, name, method, stream = inputs
    estimate, faults = solve(_turned(model, {name: as_argument(point)}), method, stream)
    return estimate.value, estimate.error, faults


def _solve(
    model: Model, name: str, low: Array, high: Array, method: Method, stream: Stream
) -> tuple[Estimate, Array, _Scan]:
    inputs, label = (model, name, method, stream), method_for(model, method)
    fixed, (low, high) = frozen(inputs), frozen((low, high))
    points = _grid(low, high, _GRID[label])
    values, errors, faults = at_each(lambda point: _growth(point, fixed), points)
    scan, bracket, faults = _first_crossing(points, values, errors, faults)
    root = find_root(lambda point: _growth(point, fixed), bracket)
    value = implicit(inputs, root.point, function=lambda point, inputs: _growth(point, inputs)[0])
    return Estimate(jnp.asarray(value), jnp.asarray(root.error), label), faults | root.faults, scan


@jit
def _grid(low: Array, high: Array, count: int) -> Array:
    shares = jnp.linspace(0, 1, count)
    # Bounds that span decades, as for a speed, are searched evenly in the logarithm.
    wide = (low > 0) & (high > 100 * low)
    return (
        jnp.where(wide, low * (high / low) ** shares, low + (high - low) * shares).at[-1].set(high)
    )


@jit
def _first_crossing(
    points: Array, values: Array, errors: Array, faults: Array
) -> tuple[_Scan, Bracket, Array]:
    # A zero at either bound is a crossing too.
    negative = values < 0
    for end, neighbour in ((0, 1), (-1, -2)):
        at_zero = (jnp.abs(values[end]) <= errors[end]) & (
            jnp.abs(values[neighbour]) > errors[neighbour]
        )
        negative = negative.at[end].set(jnp.where(at_zero, ~negative[neighbour], negative[end]))
    crossings = negative[1:] != negative[:-1]
    at = jnp.argmax(crossings)
    below, above = at + ~negative[at], at + negative[at]
    bracket = Bracket(
        points[below], jnp.minimum(values[below], 0), points[above], jnp.maximum(values[above], 0)
    )
    # With no crossing the result is refused anyway, and a closed bracket ends the search at once.
    bracket = jax.tree.map(
        lambda a, b: jnp.where(crossings.any(), a, b),
        bracket,
        Bracket(points[0], -jnp.ones(()), points[0], jnp.ones(())),
    )
    return _Scan(points, values, crossings, crossings.sum()), bracket, jnp.bitwise_or.reduce(faults)


def _explain(name: str, points: np.ndarray, values: np.ndarray, crossings: np.ndarray) -> str:
    span = f"between {name} = {points[0]:g} and {points[-1]:g}"
    if crossings.any():
        cells = (f"{points[at]:.3g} to {points[at + 1]:.3g}" for at in np.flatnonzero(crossings))
        return (
            f"λ crosses zero more than once {span}: in {' and in '.join(cells)}. "
            "Narrow the bounds to the crossing that you want."
        )
    nearest = np.argmin(np.abs(values))
    outcome = "persists" if values[nearest] > 0 else "dies out"
    return (
        f"λ does not cross zero {span}, and the disease {outcome} throughout: even "
        f"{name} = {points[nearest]:g} leaves λ at {values[nearest]:.3g}."
    )
