"""The shapes of array that recur. `vmap` and `tabulate` put more axes in front of them."""

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from .._numerics.types import Scalar

Floats = Float[Array, "..."]
Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]
Infected = Float[Array, " infected"]
RegimeMatrices = Float[Array, "regimes infected infected"]
ByBlock = Float[Array, " blocks"]
Samples = Float[Array, "samples paths"]

HostVector = Float[np.ndarray, " n"]
HostMatrix = Float[np.ndarray, "n n"]
HostStates = Float[np.ndarray, "batch n"]

Faults = Int[Array, ""]
"""The bits of each `Fault` that was found."""
Measurement = tuple[Scalar, Scalar, Faults]
"""A value, its error, and any faults."""
