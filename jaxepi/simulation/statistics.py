"""What `summarize` measures on each piece of its paths, and how the pieces add up."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array
from jaxtyping import Bool, Float, Int

from ..compat import enable_x64
from ..errors import SimulationError
from ..model.quantities import Quantity
from ..parallel.chunks import Chunk, Tiling
from ..solvers.base import Status
from ..solvers.flux_limiter import NOT_LIMITED
from .batch import simulate_chunk
from .failures import LastState, explain_among
from .planning import Plan
from .quantile_sketch import QuantileSketch
from .quantities import measure_paths, require_finite

TOTALS = ("time_average", "peak", "peak_time")
"""What is measured of a path as a whole. These follow its values at the times."""


class SummaryPlan(eqx.Module):
    """The paths to simulate, and what to measure on them."""

    plan: Plan
    quantities: tuple[Quantity, ...] = eqx.field(static=True)
    compared: tuple[Quantity, ...] = eqx.field(static=True)
    """The quantities whose chance of being below one of the `levels` is wanted."""
    levels: Float[np.ndarray, " levels"]
    points: Int[np.ndarray, ""]
    """The most samples that a piece keeps for quantiles."""

    @classmethod
    def of(
        cls,
        plan: Plan,
        quantities: Sequence[Quantity],
        below: Sequence[tuple[Quantity, float]],
        points: int,
    ) -> "SummaryPlan":
        """A plan for these quantities, and for any others that the comparisons need."""
        wanted = tuple(dict.fromkeys([*quantities, *(_comparable(plan, *b)[0] for b in below)]))
        plan = plan.with_engine(
            counted=tuple(dict.fromkeys(name for each in wanted for name in each.inflows)),
            integrated=tuple(each.expression for each in wanted if not each.inflows),
        )
        compared, levels = tuple(each for each, _ in below), np.array([x for _, x in below])
        return cls(plan, wanted, compared, levels, np.array(points))

    def comparisons(self) -> list[str]:
        """Such as "I < 1"."""
        return [f"{q.name} < {x:.15g}" for q, x in zip(self.compared, self.levels, strict=True)]


class Measurements(NamedTuple):
    """What is measured on the paths of a chunk."""

    values: Float[Array, "sets paths quantities times+3"]
    """The values at the times, and then the `TOTALS`."""
    limited: Bool[Array, "sets paths"]
    last: LastState


class Statistics(NamedTuple):
    """What is kept of some paths, for a group of sets."""

    sketch: QuantileSketch
    shape: Int[np.ndarray, "3"]
    """How the sketch's rows divide into sets, quantities and times."""
    below: Int[np.ndarray, "sets levels times"]
    """The number of paths below each level."""
    limited: Int[np.ndarray, ""]

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Statistics":
        """From the form in which it is sent and stored."""
        sketch = QuantileSketch(*(arrays[name] for name in QuantileSketch._fields))
        return cls(sketch, arrays["shape"], arrays["below"], arrays["limited"])

    def plus(self, other: "Statistics") -> "Statistics":
        """What is kept of both sets of paths."""
        sketch = self.sketch.plus(other.sketch)
        return Statistics(
            sketch, self.shape, self.below + other.below, self.limited + other.limited
        )

    def tables(self, levels: Sequence[float]) -> dict[str, np.ndarray]:
        """Each statistic, with the set along the first axis."""
        paths, (mean, spread) = self.sketch.size, self.sketch.moments()
        quantiles = self.sketch.quantiles(levels).reshape(len(levels), *self.shape)
        return {
            "mean": mean.reshape(self.shape),
            "std": spread.reshape(self.shape),
            "error": spread.reshape(self.shape) / np.sqrt(paths),
            "quantiles": quantiles.swapaxes(0, 1),
            "below": self.below / paths,
            "below_error": error_of_share(self.below, paths),
        }


def error_of_share(count: np.ndarray, paths: int | np.ndarray) -> np.ndarray:
    """The standard error of count / paths."""
    # Agresti and Coull's adjustment, by which an event that was never seen has an error too.
    adjusted = (count + 2) / (paths + 4)
    return np.sqrt(adjusted * (1 - adjusted) / (paths + 4))


def _comparable(plan: Plan, quantity: Quantity, level: float) -> tuple[Quantity, float]:
    """A quantity and its level, or their logarithms if the level is near underflow."""
    is_tiny = 0 < level < np.finfo(plan.ts.dtype).tiny ** 0.5
    if quantity.inflows or isinstance(quantity.expression, sympy.log) or not is_tiny:
        return quantity, level
    return Quantity(f"log({quantity.name})", sympy.log(quantity.expression)), np.log(level)


def measure_chunk(summary: SummaryPlan, chunk: Chunk) -> Measurements:
    """Simulate one chunk, and measure it."""
    plan, (saved, last, integrals) = summary.plan, simulate_chunk(summary.plan, chunk)
    span, expressions = plan.ts[-1] - plan.ts[0], [q.expression for q in summary.quantities]
    values = jax.vmap(
        lambda number, own: measure_paths(plan.engine_of(number).model, expressions, own, plan.ts)
    )(chunk[0], saved)
    rows = []
    for quantity, own in zip(summary.quantities, values, strict=True):
        if quantity.inflows:
            later = own[..., 1:]
            totals = later.sum(-1) / span, later.max(-1), plan.ts[1 + later.argmax(-1)]
        else:
            integral = integrals[plan.engine.integrated.index(quantity.expression)]
            totals = integral.area / span, integral.peak, integral.peak_time
        rows.append(jnp.concatenate([own, jnp.stack(totals, axis=-1)], axis=-1))
    return Measurements(jnp.stack(rows, 2), jnp.any(saved.limited != NOT_LIMITED, axis=-1), last)


def sketch_piece(
    summary: SummaryPlan, piece: Tiling, results: list[Measurements]
) -> dict[str, np.ndarray]:
    """The `Statistics` of the chunks of a piece, as arrays."""
    values, limited, last = piece.assembled(results)
    results.clear()
    if np.any(last.status != Status.ARRIVED):
        plan = summary.plan
        last = last if plan.over is not None else jax.tree.map(lambda leaf: leaf[0], last)
        with enable_x64(values.dtype == np.float64):
            raise SimulationError(explain_among(plan, last, *(span[0] for span in piece.spans)))
    asked = zip(summary.compared, summary.levels, strict=True)
    judged = [_comparable(summary.plan, *pair) for pair in asked]
    watched = values[:, :, [summary.quantities.index(quantity) for quantity, _ in judged]]
    levels = np.array([level for _, level in judged], values.dtype)
    below = np.sum(watched[..., : -len(TOTALS)] < levels[:, None], axis=1)
    table = np.moveaxis(np.asarray(values), 1, -1)
    # The sketch allows for −∞, the logarithm of an empty compartment.
    require_finite(summary.quantities, np.max(values, axis=-1) < np.inf)
    sketch = QuantileSketch.of(
        np.ascontiguousarray(table).reshape(-1, table.shape[-1]), int(summary.points)
    )
    shape = np.array(table.shape[:-1])
    return sketch._asdict() | {"shape": shape, "below": below, "limited": np.array(limited.sum())}
