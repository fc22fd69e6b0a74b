"""Annotations that the whole package uses. `vmap` gives the values of one path a first axis."""

from collections.abc import Sequence

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

Scalar = Float[Array, ""]
Count = Int[Array, ""]
Flag = Bool[Array, ""]
ScalarLike = Scalar | float
Time = ScalarLike | Float[np.ndarray, ""]
"""A time as diffrax passes it."""
Entries = Float[Array, "*entries"]
"""The values of one compartment or flow. A scalar has the shape ()."""
Times = Float[Array, " times"]
Word = UInt32[Array, "*batch"]
"""32 random bits."""

Regime = Count | int | Float[Array, " regimes"]
"""The number of a regime, or weights over all of them."""
Key = int | Array
"""A seed or a JAX key."""
Numbers = Array | np.ndarray | float | Sequence["Numbers"]
"""What users give for an array."""
