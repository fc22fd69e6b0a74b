"""What `summarize` measures on each piece of its paths, and how the pieces add up."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..compat import enable_x64
from ..errors import SimulationError
from ..solvers.base import Status
from ..solvers.flux_limiter import NOT_LIMITED
from ..solvers.layout import layout_of
from ..solvers.system import State
from .chunks import Chunk, Tiling, simulate_chunk_eagerly
from .failures import LastState, explain_among
from .planning import Plan
from .quantile_sketch import QuantileSketch
from .quantities import Quantity

TOTALS = ("time_average", "peak", "peak_time")
"""What is measured of a path as a whole. These follow its values at the times."""


class SummaryPlan(eqx.Module):
    """The paths to follow, and what to measure on them."""

    plan: Plan
    levels: np.ndarray
    """The level of each event."""
    quantities: tuple[Quantity, ...] = eqx.field(static=True)
    events: tuple[Quantity, ...] = eqx.field(static=True)
    points: np.ndarray
    """The most samples that a piece keeps for quantiles."""

    @classmethod
    def of(
        cls,
        plan: Plan,
        quantities: Sequence[Quantity],
        events: Sequence[tuple[Quantity, float]],
        points: int,
    ) -> "SummaryPlan":
        """A plan for these quantities, and of any others that the events need."""
        watched = tuple(quantity for quantity, _ in events)
        wanted = tuple(
            dict.fromkeys([*quantities, *(_judged_by(plan, *event)[0] for event in events)])
        )
        plan = plan.with_engine(
            counted=tuple(quantity.compartment for quantity in wanted if quantity.form == "new"),
            integrated=tuple(quantity for quantity in wanted if quantity.form != "new"),
        )
        return cls(
            plan, np.array([level for _, level in events]), wanted, watched, np.array(points)
        )

    def event_names(self) -> list[str]:
        """Such as "I < 1"."""
        return [f"{name} < {x:.15g}" for name, x in zip(self.events, self.levels, strict=True)]


class Measured(NamedTuple):
    """Each array is shaped (sets, paths, ...)."""

    values: Array
    """For each quantity, its values at the times and then its `TOTALS`."""
    limited: Array
    last: LastState


class Gathered(NamedTuple):
    """What is kept of some paths, for a group of sets."""

    sketch: QuantileSketch
    shape: np.ndarray
    """How the sketch's rows divide into sets, quantities and times."""
    below: np.ndarray
    """The number of paths below each level, shaped (sets, events, times)."""
    limited: np.ndarray

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Gathered":
        """From the form in which it is sent and stored."""
        sketch = QuantileSketch(*(arrays[name] for name in QuantileSketch._fields))
        return cls(sketch, arrays["shape"], arrays["below"], arrays["limited"])

    def plus(self, other: "Gathered") -> "Gathered":
        """What is kept of both sets of paths."""
        sketch = self.sketch.plus(other.sketch)
        return Gathered(sketch, self.shape, self.below + other.below, self.limited + other.limited)

    def statistics(self, levels: Sequence[float]) -> dict[str, np.ndarray]:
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


def _judged_by(plan: Plan, quantity: Quantity, level: float) -> tuple[Quantity, float]:
    """An event in the form that decides it: by logarithms, if the level is near underflow."""
    if quantity.form or not 0 < level < np.finfo(plan.ts.dtype).tiny ** 0.5:
        return quantity, level
    return quantity._replace(form="log"), np.log(level)


def measure(summary: SummaryPlan, members: Chunk) -> Measured:
    """Follow one chunk."""
    plan, (saved, last, integrals) = summary.plan, simulate_chunk_eagerly(summary.plan, members)
    layout, span = layout_of(plan.model.equations), plan.ts[-1] - plan.ts[0]

    def row(quantity: Quantity) -> Array:
        values = quantity.value(layout, State(saved.amounts, saved.inflows), saved.exponents)
        if quantity.form == "new":
            later = values[..., 1:]
            totals = later.sum(-1) / span, later.max(-1), plan.ts[1 + later.argmax(-1)]
        else:
            integral = integrals[plan.engine.integrated.index(quantity)]
            totals = integral.area / span, integral.peak, integral.peak_time
        return jnp.concatenate([values, jnp.stack(totals, axis=-1)], axis=-1)

    values = jnp.stack(list(map(row, summary.quantities)), axis=2)
    return Measured(values, jnp.any(saved.limited != NOT_LIMITED, axis=-1), last)


def sketch_piece(summary: SummaryPlan, piece: Tiling, results: list[Measured]) -> dict[str, Any]:
    """What is `Gathered` from the chunks of a piece, as arrays."""
    values, limited, last = piece.assembled(results)
    results.clear()
    if np.any(last.status != Status.ARRIVED):
        plan = summary.plan
        last = last if plan.settings is not None else jax.tree.map(lambda leaf: leaf[0], last)
        with enable_x64(values.dtype == np.float64):
            raise SimulationError(explain_among(plan, last, piece.sets[0], piece.paths[0]))
    events = zip(summary.events, summary.levels, strict=True)
    judged = [_judged_by(summary.plan, *event) for event in events]
    watched = values[:, :, [summary.quantities.index(quantity) for quantity, _ in judged]]
    levels = np.array([level for _, level in judged], values.dtype)
    below = np.sum(watched[..., : -len(TOTALS)] < levels[:, None], axis=1)
    table = np.moveaxis(np.asarray(values), 1, -1)
    sketch = QuantileSketch.of(
        np.ascontiguousarray(table).reshape(-1, table.shape[-1]), int(summary.points)
    )
    shape = np.array(table.shape[:-1])
    return sketch._asdict() | {"shape": shape, "below": below, "limited": limited.sum()}
