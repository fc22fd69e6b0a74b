"""The structure of a model: everything about it that is not a number."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, Self

import jax.numpy as jnp
import sympy
from jax import Array
from sympy import Expr

from ..expressions.symbols import symbols_in
from .observations import Observation


@dataclasses.dataclass(frozen=True)
class Term:
    """Mass moving from `source` to `target`; None is the world outside the model."""

    source: str | None
    target: str | None
    rate: Expr
    """With every definition written out."""
    text: str
    """As the user declared it."""

    @property
    def ends(self) -> tuple[str, ...]:
        """The compartments that it changes."""
        return tuple(name for name in (self.source, self.target) if name is not None)

    def sign(self, name: str) -> int:
        """+1 if it fills the compartment, −1 if it drains it, and 0 otherwise."""
        return (self.target == name) - (self.source == name)

    def at_rate(self, rate: Expr) -> Self:
        """The same term with another rate."""
        return dataclasses.replace(self, rate=rate)


class Flow(Term):
    """A term of the drift."""


class BrownianTerm(Term):
    """A noise term, whose `rate` is its amplitude. Noise on a compartment has no source."""


def incidence_matrix(terms: Sequence[Term], names: tuple[str, ...]) -> Array:
    """The change in each compartment (row) per unit of each term (column)."""
    signs = [[term.sign(name) for term in terms] for name in names]
    return jnp.array(signs, float).reshape(len(names), len(terms))


@dataclasses.dataclass(frozen=True)
class Equations:
    """dX = Σ flows ± rate dt + Σ noise ± amplitude dW, with one Itô Brownian motion per term."""

    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    parameters: tuple[str, ...]
    functions: tuple[str, ...]
    definitions: tuple[tuple[str, str], ...]
    flows: tuple[Flow, ...]
    noise: tuple[BrownianTerm, ...]
    observations: tuple[Observation, ...]
    infections: tuple[tuple[str, tuple[Flow, ...]], ...] = ()
    """Each entry that the user gave for the new infections, with the flows that it names."""
    magnified: tuple[tuple[str, ...], ...] = ()
    """The sets that are followed below the smallest float, if not just those of the infected."""

    def __hash__(self) -> int:
        return self._hash

    def __getstate__(self) -> dict[str, Any]:
        # Another process hashes strings differently.
        return {name: value for name, value in vars(self).items() if name != "_hash"}

    @functools.cached_property
    def _hash(self) -> int:
        # Every call of a compiled function hashes the structure.
        return hash((self.compartments, self.parameters, self.flows, self.noise))

    @property
    def expressions(self) -> list[Expr]:
        """Every rate and amplitude."""
        return [term.rate for term in self.flows + self.noise]

    @property
    def parameters_in_use(self) -> set[str]:
        """Those that a rate, an amplitude or an observation has in it."""
        observed = [argument for seen in self.observations for argument in seen.arguments]
        names = {str(s) for each in self.expressions + observed for s in symbols_in(each)}
        return names.intersection(self.parameters)

    @property
    def targets(self) -> tuple[str, ...]:
        """The compartments that a flow fills, or noise along a flow."""
        filled = {flow.target for flow in self.flows}
        filled |= {term.target for term in self.noise if term.source}
        return tuple(name for name in self.compartments if name in filled)

    @property
    def entries(self) -> tuple[Flow, ...]:
        """The flows that enter the infected compartments from outside them."""
        infected = self.infected
        return tuple(f for f in self.flows if f.target in infected and f.source not in infected)

    @property
    def new_infections(self) -> tuple[Flow, ...]:
        """The flows that R0 counts: those declared, or else all the `entries`."""
        return tuple(flow for _, flows in self.infections for flow in flows) or self.entries

    @property
    def new_cases(self) -> tuple[Flow, ...]:
        """The flows that count towards the size of an outbreak.

        Unless they are declared, they are the `entries` to wherever someone uninfected can end up.
        The others, such as shedding, fill a reservoir. If no entry has a source, all count.
        """
        hosts = self.downstream(flow for flow in self.entries if flow.source is not None)
        if self.infections or not hosts:
            return self.new_infections
        return tuple(flow for flow in self.entries if flow.target in hosts)

    def downstream(self, flows: Iterable[Flow]) -> set[str]:
        """The infected compartments that these flows lead to, at once or through others."""
        found, reached = set(), {flow.target for flow in flows}
        while more := reached.intersection(self.infected) - found:
            found |= more
            reached = {flow.target for flow in self.flows if flow.source in more}
        return found

    def drift(self, name: str) -> Expr:
        """The net rate of change of a compartment."""
        return sympy.Add(*(flow.sign(name) * flow.rate for flow in self.flows if name in flow.ends))

    def touching(self, names: Iterable[str]) -> list[Term]:
        """The flows and noise terms that change any of these compartments."""
        wanted = set(names)
        return [term for term in self.flows + self.noise if wanted & set(term.ends)]
