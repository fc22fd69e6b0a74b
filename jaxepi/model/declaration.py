"""A user's declaration to `Equations`."""

import dataclasses
import functools
import graphlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

from sympy import Expr, Symbol

from ..errors import ModelError
from ..expressions.limits import MOST_COMPARTMENTS, MOST_ENTRIES, MOST_NODES_IN_ALL, extent
from ..expressions.parsing import parse
from ..expressions.places import about, error_about, excerpt
from ..expressions.spelling import canonical, plain
from ..expressions.symbols import (
    TIME,
    covariate_at,
    covariates_in,
    is_linear_in_time,
    mentions,
    parts_of,
    symbols_of,
)
from .equations import BrownianTerm, Equations, Flow, Term
from .events import read_event
from .names import check_alike, lookup, read_ends
from .observations import read_observation

_Names = tuple[str, ...]
T = TypeVar("T", bound=Term)


class Declaration(NamedTuple):
    """The text of a model."""

    compartments: _Names
    infected: _Names
    parameters: _Names
    functions: _Names
    definitions: tuple[tuple[str, str], ...]
    flows: _Names
    noise: _Names
    observations: tuple[tuple[str, str], ...]
    infections: _Names = ()
    variables: _Names = ()
    covariates: _Names = ()
    events: _Names = ()

    @property
    def state_names(self) -> _Names:
        """The compartments and the variables."""
        return self.compartments + self.variables

    @classmethod
    def of(cls, equations: Equations) -> "Declaration":
        """The text that these equations were read from."""
        return cls(
            compartments=equations.compartments,
            infected=equations.infected,
            parameters=equations.parameters,
            functions=equations.functions,
            definitions=equations.definitions,
            flows=tuple(flow.text for flow in equations.flows),
            noise=tuple(term.text for term in equations.noise),
            observations=tuple((seen.name, seen.text) for seen in equations.observations),
            infections=tuple(text for text, _ in equations.infections),
            variables=equations.variables,
            covariates=equations.covariates,
            events=tuple(event.text for event in equations.events),
        )


@functools.lru_cache(maxsize=256)
def read(declaration: Declaration) -> Equations:
    """Parse and check a declaration."""
    _check_counts(declaration)
    _check_distinct(declaration)
    compartments = declaration.compartments
    with about("infected"):
        infected = tuple(
            lookup(plain(n), compartments, "compartment", "infected") for n in declaration.infected
        )
        if len(set(infected)) < len(infected):
            raise ModelError(f"infected names a compartment twice: {excerpt(list(infected))}.")
    values, nodes = written_out(declaration), 0

    def count(*expressions: Expr) -> None:
        nonlocal nodes
        _check_lags(expressions, declaration.state_names)
        nodes += sum(extent(expression).nodes for expression in expressions)
        if nodes > MOST_NODES_IN_ALL:
            raise ModelError(
                f"With its definitions written out, a model may have at most "
                f"{MOST_NODES_IN_ALL:,} numbers, names and operations. Simplify the rates."
            )

    def terms(key: str, kind: type[T]) -> tuple[T, ...]:
        found = []
        for at, text in enumerate(getattr(declaration, key)):
            with about(key, at):
                found.append(_term(text, kind, declaration, values))
                count(found[-1].rate)
        return tuple(found)

    events, states = [], declaration.state_names
    for at, text in enumerate(declaration.events):
        with about("events", at):
            events.append(
                read_event(text, states, declaration.variables, values, declaration.functions)
            )
            count(*events[-1].expressions)
    equations = Equations(
        state_names=states,
        variables=declaration.variables,
        covariates=declaration.covariates,
        events=tuple(events),
        infected=infected,
        parameters=declaration.parameters,
        functions=declaration.functions,
        definitions=tuple((name, plain(text)) for name, text in declaration.definitions),
        flows=terms("flows", Flow),
        noise=terms("noise", BrownianTerm),
        observations=(),
    )
    observations, functions, targets = [], declaration.functions, equations.targets
    for name, text in declaration.observations:
        with about("observations", name):
            where = f"the observation {name}, {excerpt(text)}"
            observations.append(read_observation(name, text, where, values, functions, targets))
            count(*observations[-1].arguments)
    infections = []
    for at, text in enumerate(declaration.infections):
        with about("infections", at):
            infections.append((plain(text), _infection_flows(text, equations)))
    return dataclasses.replace(
        equations, observations=tuple(observations), infections=tuple(infections)
    )


def check_count(key: str, count: int) -> None:
    """Refuse too many entries in one part of a declaration."""
    most, what = (MOST_COMPARTMENTS, "compartments") if key == "initial" else (MOST_ENTRIES, key)
    if count > most:
        raise error_about((key,), f"A model may have at most {most:,} {what}, not {count:,}.")


def _check_counts(declaration: Declaration) -> None:
    if not declaration.compartments:
        raise error_about(("initial",), "initial must name at least one compartment.")
    for key, entries in declaration._asdict().items():
        check_count("initial" if key == "compartments" else key, len(entries))


def _check_distinct(declaration: Declaration) -> None:
    kinds: dict[str, str] = {}
    for key, kind, names in (
        ("initial", "compartment", declaration.compartments),
        ("variables", "variable", declaration.variables),
        ("covariates", "covariate", declaration.covariates),
        ("parameters", "parameter", declaration.parameters),
        ("functions", "function", declaration.functions),
        ("definitions", "definition", dict(declaration.definitions)),
    ):
        for name in names:
            if canonical(name) in kinds:
                raise error_about(
                    (key, name),
                    f"{name!r} is declared both as a {kinds[canonical(name)]} and as a {kind}. "
                    "Rename one of them.",
                )
            kinds[canonical(name)] = kind


def _check_lags(expressions: Sequence[Expr], states: _Names) -> None:
    for name, _, time in map(parts_of, covariates_in(expressions)):
        if not is_linear_in_time(time) or mentions([time], symbols_of(states)):
            raise ModelError(
                f"The covariate {name} can be read only at t shifted or scaled by parameters, as "
                f"in {name}(t - lag), and not at {excerpt(time)}."
            )


def written_out(declaration: Declaration) -> dict[str, Expr]:
    """Each name in terms of compartments, parameters and time. Definitions come in any order."""
    texts = dict(declaration.definitions)
    names = [*declaration.state_names, *declaration.parameters, *texts]
    values: dict[str, Expr] = {name: Symbol(name) for name in names}
    values |= {name: covariate_at(name, TIME) for name in declaration.covariates}

    def definition(name: str) -> Expr:
        where = f"the definition of {name}, {excerpt(texts[name])}"
        with about("definitions", name):
            return parse(texts[name], where, values, declaration.functions)

    needs = {name: sorted(texts.keys() & map(str, definition(name).free_symbols)) for name in texts}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(error.args[1])
        message = f"These definitions are circular: {circle}. Write one without the others."
        raise error_about(("definitions", error.args[1][0]), message) from None
    for name in order:
        values[name] = definition(name)
    return values


def _term(text: str, kind: type[T], declaration: Declaration, values: Mapping[str, Expr]) -> T:
    noun, forms = "flow", '"S -> I: rate", "-> S: rate" or "I -> : rate"'
    head, colon, _ = plain(text).partition(":")
    if kind is BrownianTerm:
        noun, forms = "noise term", '"I: amplitude" or "S -> I: amplitude"'
        head = head if "->" in head else f"-> {head}"
    where, usage = f"the {noun} {excerpt(text)}", f"a {noun} is written as {forms}"
    source, target = read_ends(head if colon else "", declaration.state_names, where, usage)
    check_alike([end for end in (source, target) if end], declaration.variables, where)
    rate = parse(text, where, values, declaration.functions, after=":")
    return kind(source, target, rate, plain(text))


def _infection_flows(text: str, equations: Equations) -> tuple[Flow, ...]:
    """The flows between the ends in "S -> I", or just those with the rate in "S -> I: rate"."""
    where, (head, _, rate) = f"the infection {excerpt(text)}", plain(text).partition(":")
    usage = 'an infection is written as "S -> I", with the ends of a flow'
    source, target = read_ends(head, equations.state_names, where, usage)
    if target not in equations.infected or source in equations.infected:
        raise ModelError(
            f"In {where}: a new infection must enter the infected compartments, "
            f"{list(equations.infected)}, from outside them."
        )
    flows = tuple(
        flow
        for flow in equations.flows
        if (flow.source, flow.target) == (source, target)
        and "".join(rate.split()) in ("", "".join(flow.text.partition(":")[2].split()))
    )
    if not flows:
        known = [flow.text for flow in equations.entries]
        raise ModelError(f"In {where}: the model has no such flow. Choose from {excerpt(known)}.")
    return flows
