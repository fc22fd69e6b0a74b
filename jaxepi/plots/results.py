"""What the plots read of each kind of result. Results draw themselves, so none is imported here."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import numpy as np
from jax import Array

from ..model import Model


@runtime_checkable
class RunLike(Protocol):
    """A `Run`."""

    model: Model
    over: dict[str, Array] | None
    ts: Array
    regime: Array
    posterior: Array | None
    failed: Array

    def __getitem__(self, name: str) -> Array: ...

    def log(self, name: str) -> Array: ...


class LikelihoodLike(Protocol):
    """A `Likelihood`."""

    model: Model
    ts: Array
    posterior: Array
    reported: dict[str, Array]
    mean: dict[str, Array]
    sd: dict[str, Array]


class ReachableLike(Protocol):
    """A `Reachable`."""

    @property
    def model(self) -> Model: ...

    @property
    def start(self) -> Mapping[str, float]: ...

    @property
    def regime(self) -> np.ndarray: ...

    def __getitem__(self, name: str) -> np.ndarray: ...
