"""From the flows alone: the disease-free process, and the infected linearised along it."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import sympy
from sympy import Expr, Symbol

from ..errors import ThresholdError
from ..model import BrownianTerm, Equations, Flow, Term
from ..model.symbols import at_zero, is_affine, mentions, per_capita, slope, symbols_of
from ..simulation.layout import components

T = TypeVar("T", bound=Term)

NO_INFECTED = 'λ is not defined: the model has no infected set. Declare one, as in infected=["I"].'
INFECTIVITY = "infectivity factor"
"""A parameter that multiplies the new infections. The space keeps it apart from users' names."""


class Linearised(NamedTuple):
    """One term of the infected equations, as Σ_j slopes[j] × (infected compartment j)."""

    term: Term
    slopes: dict[str, Expr]

    def rate_in(self, names: tuple[str, ...]) -> Expr:
        """The part of the sum that belongs to these compartments."""
        return sympy.Add(*(s * Symbol(name) for name, s in self.slopes.items() if name in names))


@functools.lru_cache(maxsize=256)
def linearised(equations: Equations) -> tuple[Linearised, ...]:
    """Every flow and noise term that changes the infected, to first order in them."""
    infected = equations.infected

    def expand(term: Term) -> Linearised:
        used = [name for name in infected if Symbol(name) in term.rate.free_symbols]
        # Emptying the others first keeps the derivative of a large force of infection small.
        alone = {name: at_zero(term.rate, set(used) - {name}) for name in used}
        slopes = {name: at_zero(slope(rate, name), [name]) for name, rate in alone.items()}
        return Linearised(term, {name: value for name, value in slopes.items() if value != 0})

    return tuple(expand(term) for term in equations.touching(infected))


@functools.lru_cache(maxsize=256)
def blocks(equations: Equations) -> tuple[Equations, ...]:
    """The linearised system, split into sets of infected compartments that all reach each other.

    λ is the largest of their growth rates, because the system is triangular between them. Each set
    comes with just the part of the disease-free process that it depends on.
    """
    if not equations.infected:
        raise ThresholdError(NO_INFECTED)
    terms = linearised(equations)
    for term, slopes in terms:
        if (
            isinstance(term, Flow)
            and term.source in equations.infected
            and slopes.keys() - {term.source}
        ):
            raise ThresholdError(
                f"λ is not defined: the flow {term.text!r} drains {term.source} even when that "
                "compartment is empty. Make its rate proportional to its source."
            )
    links = {(giver, taker) for term, slopes in terms for giver in slopes for taker in term.ends}
    groups = components(equations.infected, lambda a, b: (a, b) in links, "strong")
    return tuple(_block(equations, group) for group in groups)


def _block(equations: Equations, group: tuple[str, ...]) -> Equations:
    flows, noise, new = [], [], set(equations.new_infections)
    for linear in linearised(equations):
        term, rate = linear.term, linear.rate_in(group)
        if term in new:
            rate *= Symbol(INFECTIVITY)
        (flows if isinstance(term, Flow) else noise).append(term.at_rate(rate))
    flows, noise = _within(flows, group), _within(noise, group)

    def disease_free(terms: Iterable[T]) -> list[T]:
        free = (term for term in terms if not set(term.ends) & set(equations.infected))
        return [term.at_rate(at_zero(term.rate, equations.infected)) for term in free]

    free_flows, free_noise = disease_free(equations.flows), disease_free(equations.noise)
    background = _influencing(equations, flows + noise, free_flows + free_noise)
    return dataclasses.replace(
        equations,
        compartments=background + group,
        infected=group,
        parameters=(*equations.parameters, INFECTIVITY),
        definitions=(),
        observations=(),
        infections=(),
        flows=(*_within(free_flows, background), *flows),
        noise=(*_within(free_noise, background), *noise),
    )


def _within(terms: Iterable[T], names: tuple[str, ...]) -> list[T]:
    """The terms that change these compartments, with every other end cut off."""
    return [
        dataclasses.replace(
            term,
            source=term.source if term.source in names else None,
            target=term.target if term.target in names else None,
        )
        for term in terms
        if term.rate != 0 and set(term.ends) & set(names)
    ]


def _influencing(
    equations: Equations, seeds: Sequence[Term], terms: Sequence[Term]
) -> tuple[str, ...]:
    """The uninfected compartments that the `seeds` depend on, directly or through `terms`."""
    healthy = [name for name in equations.compartments if name not in equations.infected]
    found = {name for name in healthy if mentions([term.rate for term in seeds], [Symbol(name)])}
    while True:
        active = [term for term in terms if term.rate != 0 and found & set(term.ends)]
        # A source that can run dry decides its flow, even if the rate does not name it.
        more = {end for term in active for end in term.ends if end == term.source}
        more |= {n for n in healthy if mentions([term.rate for term in active], [Symbol(n)])}
        if more <= found:
            return tuple(name for name in healthy if name in found)
        found |= more


def origins(equations: Equations, name: str) -> list[str]:
    """The uninfected compartments from which an infected compartment's members came."""
    seen, frontier = {name}, {name}
    while frontier:
        sources = {f.source for f in equations.flows if f.target in frontier and f.source}
        if healthy := sources - set(equations.infected):
            return [other for other in equations.compartments if other in healthy]
        frontier, seen = sources - seen, seen | sources
    return []


@dataclasses.dataclass(frozen=True)
class Structure:
    """The facts about one block that decide which methods apply to it."""

    background: Equations
    """The disease-free process alone."""
    transient: tuple[str, ...]
    """Its compartments that drain and receive nothing in the long run, such as the recovered."""
    lasting: tuple[Term, ...]
    """Its flows and noise terms that remain once those are empty."""
    renewed: bool
    """Whether it has a birth that does not depend on the state."""
    affine: bool
    smooth_at_zero: bool
    """Whether no compartment of it is ever held up at zero by the limit on flows."""
    infected_flows: tuple[Flow, ...]
    infected_noise: tuple[BrownianTerm, ...]
    held_noise: tuple[BrownianTerm, ...]
    """The part of it that does not vanish with its compartments, and is held up at zero."""
    growth: Expr | None
    """With one infected compartment, the drift of its logarithm."""


@functools.lru_cache(maxsize=256)
def structure_of(block: Equations) -> Structure:
    """Analyse one of the `blocks`."""
    infected = block.infected
    names = tuple(name for name in block.compartments if name not in infected)
    background = dataclasses.replace(
        block,
        compartments=names,
        infected=(),
        flows=tuple(_within(block.flows, names)),
        noise=tuple(_within(block.noise, names)),
    )
    transient = _transient(background)
    terms = [t.at_rate(at_zero(t.rate, transient)) for t in background.touching(names)]

    noise, growth = tuple(_within(block.noise, infected)), None
    if len(infected) == 1:
        drift: Any = sympy.Add(block.drift(infected[0]), *(-(term.rate**2) / 2 for term in noise))
        growth = drift.xreplace({Symbol(infected[0]): sympy.S.One})
    return Structure(
        background=background,
        transient=transient,
        lasting=tuple(term for term in terms if term.rate != 0),
        renewed=any(
            f.source is None and not mentions([f.rate], symbols_of(names)) for f in background.flows
        ),
        affine=all(is_affine(flow.rate, names) for flow in background.flows),
        smooth_at_zero=(
            all(per_capita(f.rate, f.source) is not None for f in background.flows if f.source)
            and all(at_zero(n.rate, [end]) == 0 for n in background.noise for end in n.ends)
        ),
        infected_flows=tuple(_within(block.flows, infected)),
        infected_noise=noise,
        held_noise=tuple(n for n in noise if any(at_zero(n.rate, [end]) != 0 for end in n.ends)),
        growth=growth,
    )


def _transient(background: Equations) -> tuple[str, ...]:
    empty: list[str] = []
    for _ in background.compartments:
        for name in background.compartments:
            fed = any(at_zero(f.rate, empty) != 0 for f in background.flows if f.target == name)
            if name not in empty and not fed and any(f.source == name for f in background.flows):
                empty.append(name)
    return tuple(empty)
