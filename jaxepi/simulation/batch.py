"""A batch of paths, put together from its chunks."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.compiling import in_full_precision, is_transformed
from ..checks import is_traced
from ..compat import enable_x64
from ..environments import environment_of
from ..parallel.chunks import default_chunk, run_chunks
from ..parallel.machine import refuse_oversized
from ..solvers.layout import layout_of
from .chunks import (
    Chunk,
    ChunkResult,
    Snapshot,
    Tiling,
    chunk_shape,
    simulate_chunk,
    simulate_chunk_eagerly,
)
from .failures import LastState
from .planning import Plan

# Chunks wait to be copied into place, and each array is copied once more on its way to JAX.
_COPIES = 1.5


@dataclasses.dataclass(eq=False)
class Batch:
    """All that is needed to simulate the same paths again."""

    plan: Plan
    paths: int
    chunk: int | None
    _inflows: dict[str, Array] | None = None

    def run(self, counted: tuple[str, ...], label: str | None = None) -> tuple[Snapshot, LastState]:
        """The saved values, shaped (paths, times) for each set, and how each path ended."""
        sets = self.plan.sets
        plan, traced = self.plan.with_engine(counted=counted), is_transformed(self.plan)
        refuse_oversized(
            _COPIES * sets * self.paths * bytes_per_path(self.plan if traced else plan),
            f"Keeping {sets * self.paths:,} paths at {len(plan.ts):,} times",
            "Use summarize, which does not keep the paths, or ask for fewer times.",
        )
        shape = chunk_shape(sets, self.paths, self.chunk or default_chunk(sets * self.paths))
        chunks = Tiling(range(sets), range(self.paths), shape)
        if traced:
            found = _mapped(plan, jax.tree.map(lambda *parts: np.stack(parts), *chunks), self.paths)
        else:
            found = chunks.assembled(run_chunks(simulate_chunk_eagerly, plan, chunks, label))
        leaves, structure = jax.tree.flatten((found.saved, found.last))
        del found
        for at, leaf in enumerate(leaves):
            leaves[at] = jax.device_put(leaf if plan.settings is not None else leaf[0])
        return jax.tree.unflatten(structure, leaves)

    def inflows(self) -> dict[str, Array]:
        """The inflows of the same paths, which the first call simulates again."""
        if self._inflows is not None:
            return self._inflows
        with enable_x64(self.plan.ts.dtype == jnp.float64):
            inflows = self.run(self.plan.model.equations.targets)[0].inflows
        self._inflows = None if is_traced(inflows) else inflows
        return inflows

    def of_set(self, number: int) -> "Batch":
        """The same paths for just one set of parameters."""
        engine = self.plan.engine_of(number)
        plan = self.plan._replace(model=engine.model, settings=None, engine=engine)
        known = jax.tree.map(lambda inflow: inflow[number], self._inflows)
        return Batch(plan, self.paths, self.chunk, known)


def bytes_per_path(plan: Plan) -> int:
    """The size of what is saved of one path."""
    model = plan.model
    reals = len(model.state_names) + len(plan.engine.counted)
    reals += len(model.regimes) * environment_of(model).is_noisy
    words = len(layout_of(model.equations).groups) + 2
    return (len(plan.ts) + 1) * (reals * plan.ts.dtype.itemsize + 4 * words)


@eqx.filter_jit
@in_full_precision
def _mapped(plan: Plan, chunks: Chunk, paths: int) -> ChunkResult:
    def joined(leaf: Array) -> Array:
        _, rows, columns, *rest = leaf.shape
        across = -(-paths // columns)
        tiles = leaf.reshape(-1, across, rows, columns, *rest).swapaxes(1, 2)
        return tiles.reshape(-1, across * columns, *rest)[: plan.sets, :paths]

    return jax.tree.map(joined, jax.lax.map(lambda members: simulate_chunk(plan, members), chunks))
