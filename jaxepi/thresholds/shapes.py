"""The shapes of array that recur. `vmap` and `tabulate` put more axes in front of them."""

from jax import Array
from jaxtyping import Float, Int

from .._numerics.types import Scalar

Vector = Float[Array, " n"]
"""Unless more is said, one entry for each compartment of the model at hand."""
Matrix = Float[Array, "n n"]
RegimeMatrices = Float[Array, "regimes infected infected"]

Faults = Int[Array, ""]
"""The bits of each `Fault` that was found."""
Measurement = tuple[Scalar, Scalar, Faults]
"""A value, its error, and any faults."""
