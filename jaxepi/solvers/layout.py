"""What the numerical schemes need to know about a model's structure."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import sympy
from sympy import Expr, Symbol
from sympy.utilities.iterables import connected_components, strongly_connected_components

from ..expressions.indices import Rearrangement, Total, total
from ..expressions.symbols import (
    TIME,
    Call,
    Choice,
    along,
    at_zero,
    magnitude,
    mentions,
    parts_of,
    per_capita,
    slope,
    symbols_in,
    symbols_of,
    tanh,
)
from ..model import BrownianTerm, Equations, Flow
from ..model.discontinuities import branches
from ..model.noise import under_roots
from ..model.rate_checks import keeps_sign, may_be_negative

T = TypeVar("T")

_FEW_TERMS = 32


class Noise(NamedTuple):
    """A noise term, as amplitude = intensity × the product of `factors`."""

    term: BrownianTerm
    factors: tuple[str, ...]
    """The ends whose amount divides the amplitude, so that the noise cannot empty them."""
    intensity: Expr
    geometric: bool
    """Whether the term alone has an exact solution, a geometric Brownian motion."""


class NoiseGroup(NamedTuple):
    """Terms on one Brownian motion that change one another, and so must be applied together."""

    motion: int
    terms: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Layout:
    """The facts about a set of equations that are worked out once, before tracing."""

    groups: tuple[tuple[str, ...], ...]
    """The sets of compartments that are rescaled together against underflow."""
    imports: tuple[tuple[Expr, ...], ...]
    """For each group, the rates that may change it while it is empty."""
    denominators: tuple[tuple[Expr, ...], ...]
    """For each group, what it is added to below a fraction line, such as S in I / (S + I)."""
    steep_losses: tuple[tuple[Expr, ...], ...]
    """For each group, the slopes of its outflows that may be infinite at zero, as of sqrt(I)."""
    drainable: tuple[str, ...]
    """The compartments with an outflow that is not proportional to them, such as a quota."""
    constant_speeds: tuple[tuple[Expr, ...], ...]
    """Per-capita rates of loss, gain or variance that bound the step, each as a sum of terms."""
    varying_speeds: tuple[tuple[Expr, ...], ...]
    """Those of them that depend on the state or on time."""
    reversible: tuple[Flow, ...]
    """The flows whose rate could turn negative after the start."""
    netted: tuple[Flow, ...]
    """Flows that have the same effect as the model's, and are cheaper where none is limited."""
    summed_infections: frozenset[Flow]
    """The flows into a group from outside all groups, whose rates have a sum and vanish with it."""
    noise: tuple[Noise, ...]
    noise_groups: tuple[NoiseGroup, ...]
    """In the order of their motions. Most have one term."""
    noise_commutes: bool
    unbounded: tuple[str, ...]
    """The variables that noise may take below zero."""
    hazards: tuple[Flow, ...]
    """For each random event, its rate as a flow into a total that is no state."""
    is_partial: bool
    """Whether a rate may be undefined where a compartment is negative, as a root is."""
    has_ramps: bool
    """Whether a flow may start at some moment, as from a kink, an event or a smooth switch."""
    is_small: bool
    """Whether it is worth compiling for longer, to get a faster step."""

    def exponent_of(self, name: str, exponents: Sequence[T]) -> T | None:
        """How often a compartment has been rescaled, if it can be. Counts have no `exponents`."""
        group = self.group_of(name)
        return exponents[group] if exponents and group is not None else None

    def group_of(self, name: str | None) -> int | None:
        """The number of a compartment's group, if it is in one."""
        return next((at for at, group in enumerate(self.groups) if name in group), None)


@functools.lru_cache(maxsize=256)
def layout_of(equations: Equations) -> Layout:
    """Analyse a set of equations."""
    names, flows = equations.state_names, equations.flows
    groups = equations.rescaled or infected_groups(equations)
    noise = tuple(_noise(term, sum(groups, ()), equations.variables) for term in equations.noise)
    outflows = {name: [flow.rate for flow in flows if flow.source == name] for name in names}

    def nonzero(expressions: list[Expr]) -> tuple[Expr, ...]:
        return tuple(expression for expression in expressions if expression != 0)

    variables = {TIME, *symbols_of(names), *(guard.mode for guard in equations.guards)}

    def size(speed: Expr, flow: Flow) -> Expr:
        if not equations.axes:
            return speed
        # The terms of a sum may cancel, as in diffusion. Their sizes cost a copy of its matrix.
        if may_be_negative(flow, equations) or not keeps_sign(flow.rate, equations):
            return magnitude(speed)
        return sympy.Abs(speed, evaluate=bool(speed.is_Number))

    def loss(flow: Flow, name: str) -> Expr:
        quotient = per_capita(flow.rate, name)
        drain = slope(flow.rate, name) if quotient is None else quotient
        return size(flow.route.outflow(drain), flow)

    def gain(flow: Flow, name: str) -> Expr:
        rate, symbol, own = flow.change(name), Symbol(name), equations.axes.indices(name)
        if own and mentions(rate.atoms(Rearrangement), [symbol]):
            # A small group may feed a large one at any rate per head, so the whole array is judged.
            whole = total(size(along(rate, {symbol: symbol}), flow), own)
            return whole / total(magnitude(symbol), own)
        # Nothing grows from an empty compartment, so a run without disease keeps its steps.
        growth = slope(rate, name)
        return size(Choice(0, symbol, growth, 0) if name in equations.infected else growth, flow)

    def speed(terms: Iterable[Expr]) -> tuple[Expr, ...]:
        # Arrays are added within an expression, which pairs their entries.
        found = nonzero(list(terms))
        return (sympy.Add(*found),) if equations.axes and found else found

    losses = [speed(loss(f, n) for f in flows if f.source == n) for n in names]
    # What moves within an array is lost by another of its entries, and is no growth.
    gains = [speed(gain(f, n) for f in flows if f.target == n != f.source) for n in names]
    variances = [nonzero([term.intensity**2]) for term in noise if term.factors]
    noise_groups = _noise_groups(equations)
    variances += [(each,) for each in _further_variances(equations, noise_groups)]
    speeds = list(dict.fromkeys(filter(None, losses + gains + variances)))

    return Layout(
        groups=groups,
        imports=tuple(
            nonzero([at_zero(term.rate, group) for term in equations.touching(group)])
            for group in groups
        ),
        denominators=tuple(_denominators(equations, group) for group in groups),
        steep_losses=tuple(
            tuple(slope(rate, n) for n in group for rate in outflows[n] if _has_root(rate, n))
            for group in groups
        ),
        drainable=tuple(
            name
            for name in equations.compartments
            if any(per_capita(rate, name) is None for rate in outflows[name])
        ),
        constant_speeds=tuple(terms for terms in speeds if not mentions(terms, variables)),
        varying_speeds=tuple(terms for terms in speeds if mentions(terms, variables)),
        reversible=tuple(
            flow
            for flow in flows
            if not may_be_negative(flow, equations) and not keeps_sign(flow.rate, equations)
        ),
        netted=tuple(part for flow in flows for part in flow.one_ended()),
        summed_infections=frozenset(
            flow
            for group in groups
            for flow in flows
            if flow.target in group and flow.source not in (None, *sum(groups, ()))
            if flow.rate.has(Total) and at_zero(flow.rate, group) == 0
        ),
        noise=noise,
        noise_groups=noise_groups,
        unbounded=tuple(n for n in equations.variables if n not in under_roots(equations)),
        hazards=tuple(
            Flow(None, f"hazard {at}", event.cause, event.text)
            for at, event in enumerate(equations.random_events)
        ),
        is_partial=any(_may_be_undefined(flow.rate, names) for flow in flows),
        has_ramps=bool(branches(equations) or equations.guards or equations.events)
        or mentions(equations.expressions, [TIME])
        or any(flow.rate.has(tanh, sympy.atan) for flow in flows),
        is_small=len(flows) + len(noise) <= _FEW_TERMS,
        noise_commutes=not any(_interferes(a, b) for a in noise for b in noise if a is not b),
    )


def infected_groups(equations: Equations) -> tuple[tuple[str, ...], ...]:
    """The infected compartments, split into those that feed one another, such as two strains."""
    return components(equations.infected, functools.partial(_feeds, equations), "weak")


def components(
    names: Sequence[str], linked: Callable[[str, str], bool], connection: str
) -> tuple[tuple[str, ...], ...]:
    """The "weak" or "strong" components of a directed graph, in the order of `names`."""
    numbers = list(range(len(names)))
    links = [(a, b) for a, b in itertools.permutations(numbers, 2) if linked(names[a], names[b])]
    find = connected_components if connection == "weak" else strongly_connected_components
    groups: list[list[int]] = sorted(map(sorted, find((numbers, links))))
    return tuple(tuple(names[at] for at in group) for group in groups)


def _feeds(equations: Equations, giver: str, taker: str) -> bool:
    """Whether `giver` changes `taker` when it is the only infected compartment in use."""
    others = [name for name in equations.infected if name != giver]
    terms = [*equations.touching([taker]), *(a for a in equations.actions if taker in a.ends)]
    rates = [term.rate for term in terms if term.rate.has(Symbol(giver))]
    return any(mentions([at_zero(rate, others)], [Symbol(giver)]) for rate in rates)


def _denominators(equations: Equations, group: tuple[str, ...]) -> tuple[Expr, ...]:
    powers = (power for term in equations.touching(group) for power in term.rate.atoms(sympy.Pow))
    sums = {p.base for p in powers if p.exp.is_negative and mentions([p.base], symbols_of(group))}
    rests = {at_zero(total, group) for total in sums}
    return tuple(sorted((rest for rest in rests if not rest.is_Number), key=str))


def _has_root(rate: Expr, name: str) -> bool:
    powers = (power for power in rate.atoms(sympy.Pow) if not power.exp.is_integer)
    return any(mentions([power.base], [Symbol(name)]) for power in powers)


def _may_be_undefined(rate: Expr, names: tuple[str, ...]) -> bool:
    calls = mentions(rate.atoms(sympy.log, Call), symbols_of(names))
    return calls or any(_has_root(rate, name) for name in names if Symbol(name) in symbols_in(rate))


def _noise(term: BrownianTerm, rescaled: tuple[str, ...], variables: tuple[str, ...]) -> Noise:
    factors, intensity = [], term.rate
    for name in (end for end in term.ends if end not in variables or len(term.ends) == 1):
        if (quotient := per_capita(intensity, name)) is not None:
            factors.append(name)
            intensity = quotient
    if set(term.ends) & set(rescaled) and not set(factors) & set(rescaled):
        # The move must be measured in the rescaled units.
        factors, intensity = [], term.rate
    if len(factors) == 2:
        # The logit of the target's share has this intensity.
        intensity = sympy.Mul(intensity, sympy.Add(*symbols_of(factors)))
    geometric = len(term.ends) == len(factors) == 1
    geometric &= not mentions([intensity], symbols_of(factors))
    return Noise(term, tuple(factors), intensity, geometric)


def _noise_groups(equations: Equations) -> tuple[NoiseGroup, ...]:
    def changes(a: str, b: str) -> bool:
        mover, other = equations.noise[int(a)], equations.noise[int(b)]
        return mentions([other.rate, *symbols_of(other.ends)], symbols_of(mover.ends))

    return tuple(
        NoiseGroup(number, tuple(map(int, group)))
        for number, motion in enumerate(equations.motions)
        for group in components(list(map(str, motion.terms)), changes, "weak")
    )


def _further_variances(equations: Equations, groups: Sequence[NoiseGroup]) -> Iterator[Expr]:
    """Those of a compartment's logarithm under several terms, and of exponents with a variable."""
    for terms in ([equations.noise[at] for at in group.terms] for group in groups):
        for name in sorted({end for term in terms for end in term.ends}):
            own = [term.sign(name) * term.rate for term in terms if name in term.ends]
            if len(own) > 1 and (intensity := per_capita(sympy.Add(*own), name)) is not None:
                yield intensity**2
    exponents = {
        parts_of(node)[0] for each in equations.expressions for node in each.atoms(sympy.exp)
    }
    for term in (term for term in equations.noise if term.ends[0] in equations.variables):
        for exponent in sorted(exponents, key=str):
            if (change := along(exponent, {Symbol(term.ends[0]): term.rate})) != 0:
                yield change**2


def _interferes(mover: Noise, other: Noise) -> bool:
    """Whether the effect of `other` depends on `mover` having acted first."""
    felt = other.intensity if mover.geometric and other.geometric else other.term.rate
    return mentions([felt], symbols_of(mover.term.ends))
