"""Environments that switch at random: Markov and semi-Markov chains."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._numerics import linalg
from .._numerics.random import Purpose, Stream, exponential, uniform
from .._numerics.types import Numbers
from ..checks import error_if
from ..errors import ModelError
from ..modules import replaced
from .base import AbstractEnvironment, Sojourn, endless_sojourn, pick, regime_index, regime_names
from .chains import as_chain, as_generator, choose, choose_next, off_diagonal, stationary_law
from .holding_times import AbstractHoldingLaw, Exponential


class AbstractRenewal(AbstractEnvironment):
    """An environment that forgets its past at every switch."""

    start: eqx.AbstractVar[Array | None]

    is_random: ClassVar[bool] = True

    @abc.abstractmethod
    def jump_chain(self) -> Array:
        """The chance that each regime (row) is followed by each other (column)."""

    @abc.abstractmethod
    def mean_holding(self) -> Array:
        """The mean length of a spell in each regime."""

    @abc.abstractmethod
    def holding_quadrature(self, nodes: int) -> tuple[Array, Array]:
        """Durations and weights for expectations over a spell, each shaped (regimes, nodes)."""

    def switching_rate(self) -> Array:
        if self.size == 1:
            return jnp.zeros(())
        return jnp.sum(self.occupancy() / self.mean_holding())

    def started_at_random(self) -> Self:
        return replaced(self, start=None)

    def starting_law(self) -> Array:
        """The law of the regime in which a path starts."""
        if self.start is None:
            return self.occupancy()
        return (jnp.arange(self.size) == self.start).astype(float)


class Markov(AbstractRenewal):
    """A continuous-time Markov chain.

    Args:
        generator: `generator[k][l]` is the rate of switching from regime k to regime l. Rows sum
            to zero, and every regime can be reached from every other.
        start: the first regime, by name or number. By default it is drawn from the stationary law.
        names: a name for each regime.
    """

    generator: Array
    start: Array | None
    names: tuple[str, ...] = eqx.field(static=True)

    row_sums: ClassVar[Mapping[str, int]] = {"generator": 0}

    def __init__(
        self, generator: Numbers, start: int | str | None = None, names: Sequence[str] | None = None
    ) -> None:
        self.generator = as_chain(generator, "generator", row_sum=0)
        self.names = regime_names(names, len(self.generator))
        self.start = None if start is None else jnp.int32(regime_index(start, self.names))

    def rates(self) -> Array:
        """The generator, with its diagonal rebuilt from the other entries.

        A derivative in one switching rate then includes the change that keeps its row's sum at 0.
        """
        return as_generator(self.generator)

    def own_parameters(self) -> dict[str, Float[Array, "..."]]:
        return {"generator": self.generator, "speed": jnp.ones(())}

    def with_parameter(self, name: str, value: Float[Array, "..."]) -> Self:
        rates = self.generator * value if name == "speed" else value
        return replaced(self, generator=as_generator(rates))

    def occupancy(self) -> Array:
        return stationary_law(self.generator)

    def jump_chain(self) -> Array:
        return off_diagonal(self.generator) * self.mean_holding()[:, None]

    def mean_holding(self) -> Array:
        return 1 / off_diagonal(self.generator).sum(1)

    def holding_quadrature(self, nodes: int) -> tuple[Array, Array]:
        durations, weights = Exponential(1).quadrature(nodes)
        return jnp.outer(self.mean_holding(), durations), jnp.tile(weights, (self.size, 1))

    def first_sojourn(self, stream: Stream, time: Array) -> Sojourn:
        if self.size == 1:
            return endless_sojourn()
        which, length = stream.words(Purpose.SWITCH, 0)
        regime, score = choose(self.starting_law(), which)
        duration = exponential(length) * pick(self.mean_holding(), regime)
        return Sojourn(jnp.int32(0), regime, duration, score)

    def next_sojourn(self, stream: Stream, number: Array, regime: Array, needed: Array) -> Sojourn:
        which, length = stream.words(Purpose.SWITCH, number + 1)
        regime, score = choose_next(self.jump_chain(), regime, which)
        duration = exponential(length) * pick(self.mean_holding(), regime)
        return Sojourn(number + 1, regime, duration, score)

    def test_functions(self, felt: Array, remaining: Array) -> tuple[Array, Array]:
        return jnp.eye(self.size)[felt], self.rates()[felt]


class SemiMarkov(AbstractRenewal):
    """A chain that holds each regime for a time drawn from that regime's own law.

    Args:
        transitions: `transitions[k][l]` is the chance that regime l follows regime k. Rows sum to
            one, the diagonal is zero, and every regime can be reached from every other.
        holding: one law per regime: `Exponential`, `Gamma`, `Weibull`, `LogNormal` or `Fixed`.
        start: the first regime, whose spell then begins with the path. By default a path starts
            in the stationary state, part of the way through a spell.
        names: a name for each regime.
    """

    transitions: Array
    holding: tuple[AbstractHoldingLaw, ...]
    start: Array | None
    names: tuple[str, ...] = eqx.field(static=True)

    row_sums: ClassVar[Mapping[str, int]] = {"transitions": 1}

    def __init__(
        self,
        transitions: Numbers,
        holding: Sequence[AbstractHoldingLaw],
        start: int | str | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        chain = as_chain(transitions, "transitions", row_sum=1)
        self.transitions = error_if(
            chain,
            jnp.diag(chain) != 0,
            "transitions must have zeros on its diagonal: a spell ends with a move to another "
            "regime, and its holding law says how long it lasts.",
        )
        laws = tuple(holding) if isinstance(holding, Sequence) else ()
        if len(laws) != len(chain) or not all(isinstance(law, AbstractHoldingLaw) for law in laws):
            raise ModelError(
                f"holding must be a list of {len(chain)} laws, one per regime, such as "
                f"Gamma(shape=2, rate=1), not {holding!r}."
            )
        self.holding = laws
        self.names = regime_names(names, len(chain))
        self.start = None if start is None else jnp.int32(regime_index(start, self.names))

    def own_parameters(self) -> dict[str, Float[Array, "..."]]:
        holding = {
            f"holding[{regime}].{field.name}": getattr(each, field.name)
            for regime, each in enumerate(self.holding)
            for field in dataclasses.fields(each)
        }
        return {"transitions": self.transitions, **holding, "speed": jnp.ones(())}

    def with_parameter(self, name: str, value: Float[Array, "..."]) -> Self:
        if name == "transitions":
            return replaced(self, transitions=value)
        if name == "speed":
            return replaced(self, holding=tuple(each.faster(value) for each in self.holding))
        regime, field = name.removeprefix("holding[").split("].")
        return eqx.tree_at(lambda own: getattr(own.holding[int(regime)], field), self, value)

    def occupancy(self) -> Array:
        time = stationary_law(self.jump_chain()) * self.mean_holding()
        return time / time.sum()

    def jump_chain(self) -> Array:
        # Normalising makes a derivative in one chance shrink the rest of its row in proportion.
        chances = off_diagonal(self.transitions)
        return chances / chances.sum(1, keepdims=True)

    def mean_holding(self) -> Array:
        return jnp.stack([law.mean() for law in self.holding])

    def holding_quadrature(self, nodes: int) -> tuple[Array, Array]:
        durations, weights = zip(*(law.quadrature(nodes) for law in self.holding), strict=True)
        return jnp.stack(durations), jnp.stack(weights)

    def first_sojourn(self, stream: Stream, time: Array) -> Sojourn:
        which, share = stream.words(Purpose.SWITCH, 0)
        regime, score = choose(self.starting_law(), which)
        stationary = self.start is None
        spell = self._spell(stream, jnp.int32(0), regime, score, jnp.array(True), stationary)
        return spell._replace(duration=spell.duration * uniform(share)) if stationary else spell

    def next_sojourn(self, stream: Stream, number: Array, regime: Array, needed: Array) -> Sojourn:
        which, _ = stream.words(Purpose.SWITCH, number + 1)
        regime, score = choose_next(self.jump_chain(), regime, which)
        return self._spell(stream, number + 1, regime, score, needed, biased=False)

    def test_functions(self, felt: Array, remaining: Array) -> tuple[Array, Array]:
        # Each function fades from a regime's indicator to the value that it is expected to have
        # just after the next switch, so that the switch itself has no effect on average.
        durations, weights = self.holding_quadrature(257)
        chain, identity = self.jump_chain(), jnp.eye(self.size)
        values, rates = [], []
        for slowness in (0.5, 2.0):
            scales = slowness * self.mean_holding()
            faded = jnp.sum(jnp.exp(-durations / scales[:, None]) * weights, axis=1)
            ends = linalg.solve(identity - chain * faded, chain * (1 - faded))
            change = (ends - identity)[felt] * jnp.exp(-remaining / scales[felt])
            values.append(identity[felt] + change)
            rates.append(change / scales[felt])
        return jnp.concatenate(values), jnp.concatenate(rates)

    def sojourn_length(self, stream: Stream, number: Array, regime: Array, needed: Array) -> Array:
        """The duration that `next_sojourn` gives to the spell with this number and regime."""
        return self._spell(stream, number, regime, jnp.zeros(()), needed, biased=False).duration

    def _spell(
        self,
        stream: Stream,
        number: Array,
        regime: Array,
        score: Array,
        needed: Array,
        biased: bool,
    ) -> Sojourn:
        duration = own_score = jnp.zeros(())
        for index, law in enumerate(self.holding):
            drawn, drawn_score = law.draw(stream, number, needed & (regime == index), biased)
            duration = jnp.where(regime == index, drawn, duration)
            own_score = jnp.where(regime == index, drawn_score, own_score)
        return Sojourn(number, regime, duration, score + own_score)
