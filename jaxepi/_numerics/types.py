"""Annotations that the whole package uses. `vmap` gives the values of one path a first axis."""

from collections.abc import Sequence

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

Scalar = Float[Array, ""]
Count = Int[Array, ""]
Flag = Bool[Array, ""]
ScalarLike = Scalar | float

Regime = Count | int | Float[Array, " regimes"]
"""The number of a regime, or weights over all of them."""
Key = int | Array
"""A seed or a JAX key."""
Numbers = Array | np.ndarray | float | Sequence["Numbers"]
"""What users give for an array."""
