"""A user's declaration to `Equations`."""

import dataclasses
import functools
import graphlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from sympy import Expr, Symbol

from ..errors import ModelError, suggestion
from ..expressions.limits import (
    LONGEST_NAME,
    MOST_COMPARTMENTS,
    MOST_ENTRIES,
    MOST_NODES_IN_ALL,
    extent,
)
from ..expressions.parsing import parse
from ..expressions.places import about, error_about, excerpt
from ..expressions.spelling import canonical, has_superscript, is_name, plain
from .equations import BrownianTerm, Equations, Flow, Term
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
        )


def as_strings(value: Any, label: str) -> _Names:
    """A list of strings, where a lone string would be read letter by letter."""
    opening = f"{label} must be a list of strings"
    if isinstance(value, str) or not isinstance(value, Sequence):
        raise error_about((label,), f'{opening}, as in ["..."], not {excerpt(value)}.')
    for at, item in enumerate(value):
        if not isinstance(item, str):
            raise error_about((label, at), f"{opening}, but has {excerpt(item)}.")
    return tuple(value)


def as_mapping(value: Any, label: str) -> dict[str, Any]:
    """A mapping from valid names; None is an empty one."""
    if value is not None and not isinstance(value, Mapping):
        raise ModelError(f"{label} must be a mapping from names to values, not {excerpt(value)}.")
    for name in value or ():
        if not is_name(name):
            raise error_about(
                (label, name),
                f"{excerpt(name)} in {label} is not a valid name. Use up to {LONGEST_NAME} "
                "letters, digits and _, without superscripts, and do not start with a digit.",
            )
    return dict(value or {})


def as_texts(value: Any, label: str) -> tuple[tuple[str, str], ...]:
    """A mapping from names to expressions, as pairs."""
    return tuple((name, str(text)) for name, text in as_mapping(value, label).items())


def lookup(name: str, known: Sequence[str], kind: str, where: str = "") -> str:
    """The declared spelling of `name`, which must be one of the `known` names of its `kind`."""
    if isinstance(name, str) and name in known:
        return name
    for candidate in known if isinstance(name, str) and not has_superscript(name) else ():
        if canonical(candidate) == canonical(name):
            return candidate
    opening = f"In {where}: unknown" if where else "Unknown"
    raise ModelError(f"{opening} {kind} {excerpt(name)}. {suggestion(name, known)}")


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
    values, nodes = _written_out(declaration), 0

    def count(*expressions: Expr) -> None:
        nonlocal nodes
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

    equations = Equations(
        compartments=compartments,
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


def _written_out(declaration: Declaration) -> dict[str, Expr]:
    """Each name in terms of compartments, parameters and time. Definitions come in any order."""
    texts = dict(declaration.definitions)
    names = [*declaration.compartments, *declaration.parameters, *texts]
    values: dict[str, Expr] = {name: Symbol(name) for name in names}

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
    source, target = _ends(head if colon else "", declaration.compartments, where, usage)
    rate = parse(text, where, values, declaration.functions, after=":")
    return kind(source, target, rate, plain(text))


def _infection_flows(text: str, equations: Equations) -> tuple[Flow, ...]:
    """The flows between the ends in "S -> I", or just those with the rate in "S -> I: rate"."""
    where, (head, _, rate) = f"the infection {excerpt(text)}", plain(text).partition(":")
    usage = 'an infection is written as "S -> I", with the ends of a flow'
    source, target = _ends(head, equations.compartments, where, usage)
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


def _ends(head: str, compartments: _Names, where: str, usage: str) -> tuple[str | None, str | None]:
    """The source and the target of "S -> I"."""
    ends = [end.strip() for end in head.split("->")]
    if len(ends) != 2 or not any(ends):
        raise ModelError(f"In {where}: {usage}.")
    source, target = (
        lookup(end, compartments, "compartment", where) if end else None for end in ends
    )
    if source == target:
        raise ModelError(f"In {where}: the source and the target must differ.")
    return source, target
