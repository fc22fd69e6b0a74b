"""Annotations that the whole package uses. `vmap` gives the values of one path a first axis."""

from collections.abc import Sequence
from typing import Any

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
PerRegime = Float[Array, " regimes"]
RegimeMatrix = Float[Array, "regimes regimes"]

SCALAR_ZERO: Any = 0.0
"""The default of a `Scalar`. An array would start JAX's backend on import."""

Regime = Count | int | PerRegime
"""The number of a regime, or weights over all of them."""
Key = int | Array
"""A seed or a JAX key."""
Numbers = Array | np.ndarray | float | Sequence["Numbers"]
"""What users give for an array."""
