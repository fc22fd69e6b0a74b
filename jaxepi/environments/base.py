"""What every environment provides."""

import abc
import operator
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._numerics.random import Stream
from ..checks import error_if, is_traced
from ..errors import ModelError, suggestion
from ..printing import as_call

# Beyond this many regimes a gather is cheaper than a chain of selects.
_MOST_SELECTS = 4
MOST_REGIMES = 1_000


class Sojourn(NamedTuple):
    """One stay in a regime."""

    number: Array
    """Counts the spells of a path, and addresses their random numbers."""
    regime: Array
    duration: Array
    score: Array
    """The log-probability of the draws that `duration` is not a smooth function of."""


class AbstractEnvironment(eqx.Module):
    """A process on the regimes 0, 1, …, which decides the value of each per-regime parameter."""

    names: eqx.AbstractVar[tuple[str, ...]]

    @property
    def size(self) -> int:
        """The number of regimes."""
        return len(self.names)

    def index(self, regime: Any) -> Any:
        """The number of a regime given by its name or number."""
        return regime_index(regime, self.names)

    def started_at_random(self) -> Self:
        """The same with any first regime drawn from the stationary law, which needs no burn-in."""
        return self

    @abc.abstractmethod
    def occupancy(self) -> Array:
        """The share of time spent in each regime in the long run."""

    @abc.abstractmethod
    def switching_rate(self) -> Array:
        """The number of switches per unit of time in the long run."""

    @abc.abstractmethod
    def first_sojourn(self, stream: Stream, time: Array) -> Sojourn:
        """What is left of the spell that is under way when a path starts at `time`."""

    @abc.abstractmethod
    def next_sojourn(self, stream: Stream, number: Array, regime: Array, needed: Array) -> Sojourn:
        """The spell after spell `number`. Any value will do where it is not `needed`."""

    def __repr__(self) -> str:
        return as_call(self)


def check_regime_count(size: int) -> None:
    """Refuse more regimes than any real model has."""
    if size > MOST_REGIMES:
        raise ModelError(f"An environment may have at most {MOST_REGIMES:,} regimes, not {size:,}.")


def is_label(text: object) -> bool:
    """Whether this is one short line of text, with no codes that a terminal would obey."""
    return isinstance(text, str) and bool(re.fullmatch(r"[^\x00-\x1f\x7f-\x9f]{0,200}", text))


def regime_names(names: Sequence[str] | None, size: int) -> tuple[str, ...]:
    """The names given, checked, or "0", "1", …."""
    check_regime_count(size)
    if names is None:
        return tuple(str(regime) for regime in range(size))
    if isinstance(names, str) or not all(isinstance(name, str) for name in names):
        raise ModelError(f"names must be a list of strings, not {names!r}.")
    if len(names) != size or len(set(names)) != size:
        raise ModelError(f"names must be {size} different strings, one per regime, not {names!r}.")
    if not all(map(is_label, names)):
        raise ModelError("names must each be one line of text, of at most 200 characters.")
    return tuple(names)


def regime_index(regime: Any, names: tuple[str, ...]) -> Any:
    """The position among `names` of a regime given by its name or number."""
    if isinstance(regime, str):
        # An accent may be typed as part of its letter or after it.
        for spelling in (regime, *(unicodedata.normalize(form, regime) for form in ("NFC", "NFD"))):
            if spelling in names:
                return names.index(spelling)
        raise ModelError(f"There is no regime {regime!r}. {suggestion(regime, names)}")
    numbering = f"Regimes are numbered from 0 to {len(names) - 1}."
    if is_traced(regime):
        return error_if(regime, (regime < 0) | (regime >= len(names)), numbering)
    try:
        index = operator.index(regime)
    except TypeError:
        index = -1
    if not 0 <= index < len(names):
        raise ModelError(f"There is no regime {regime!r}. {numbering}")
    return index


def pick(values: Array, regime: Any) -> Array:
    """`values[regime]`, in the form that is fastest across a batch of paths."""
    if isinstance(regime, int) or len(values) > _MOST_SELECTS:
        return values[regime]
    picked, *others = jnp.unstack(values)
    for index, value in enumerate(others, start=1):
        picked = jnp.where(regime == index, value, picked)
    return picked


def endless_sojourn(regime: Any = 0) -> Sojourn:
    """A spell that is never left."""
    return Sojourn(jnp.int32(0), jnp.int32(regime), jnp.full((), jnp.inf, float), jnp.zeros(()))
