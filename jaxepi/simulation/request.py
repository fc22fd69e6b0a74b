"""What was asked of a simulation."""

from typing import Any

import diffrax
import equinox as eqx
from jax import Array


class Request(eqx.Module):
    """The arguments of `simulate` that decide the paths, with None for a default.

    `simulate(run.model, run.ts, paths=..., over=run.over, **run.request.arguments())` gives the
    same run again.
    """

    key: Array
    """The two words of a Threefry key."""
    dt: Array | None
    tolerance: Array | None
    method: str = eqx.field(static=True)
    solver: diffrax.AbstractSolver | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def arguments(self) -> dict[str, Any]:
        """As keywords for `simulate`."""
        names = ("key", "method", "dt", "solver", "tolerance", "max_steps")
        return {name: getattr(self, name) for name in names}
