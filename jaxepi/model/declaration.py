"""A user's declaration to `Equations`."""

import dataclasses
import functools
import graphlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from sympy import Expr, Symbol

from ..errors import ModelError, suggestion
from .equations import Equations, Flow
from .observations import read_observation
from .parsing import canonical, is_name, parse

_Names = tuple[str, ...]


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
        )


def as_strings(value: Any, label: str) -> _Names:
    """A list of strings, where a lone string would be read letter by letter."""
    if isinstance(value, str) or not isinstance(value, Sequence):
        raise ModelError(f"{label} must be a list of strings, not {value!r}.")
    for item in value:
        if not isinstance(item, str):
            raise ModelError(f"{label} must be a list of strings, but has {item!r}.")
    return tuple(value)


def as_mapping(value: Any, label: str) -> dict[str, Any]:
    """A mapping from valid names; None is an empty one."""
    if value is not None and not isinstance(value, Mapping):
        raise ModelError(f"{label} must be a mapping from names to values, not {value!r}.")
    for name in value or ():
        if not is_name(name):
            raise ModelError(
                f"{name!r} in {label} is not a valid name. Use letters, digits and _, and do not "
                "start with a digit."
            )
    return dict(value or {})


def as_texts(value: Any, label: str) -> tuple[tuple[str, str], ...]:
    """A mapping from names to expressions, as pairs."""
    return tuple((name, str(text)) for name, text in as_mapping(value, label).items())


def lookup(name: str, known: Sequence[str], kind: str, where: str = "") -> str:
    """The declared spelling of `name`, which must be one of the `known` names of its `kind`."""
    for candidate in known:
        if isinstance(name, str) and canonical(candidate) == canonical(name):
            return candidate
    opening = f"In {where}: unknown" if where else "Unknown"
    raise ModelError(f"{opening} {kind} {name!r}. {suggestion(name, known)}")


@functools.lru_cache(maxsize=256)
def read(declaration: Declaration) -> Equations:
    """Parse and check a declaration."""
    _check_distinct(declaration)
    compartments = declaration.compartments
    if not compartments:
        raise ModelError("initial must name at least one compartment.")
    infected = tuple(
        lookup(name, compartments, "compartment", "infected") for name in declaration.infected
    )
    if len(set(infected)) < len(infected):
        raise ModelError(f"infected names a compartment twice: {list(infected)}.")
    values = _written_out(declaration)
    equations = Equations(
        compartments=compartments,
        infected=infected,
        parameters=declaration.parameters,
        functions=declaration.functions,
        definitions=declaration.definitions,
        flows=tuple(_term(text, "flow", declaration, values) for text in declaration.flows),
        noise=tuple(_term(text, "noise term", declaration, values) for text in declaration.noise),
        observations=(),
    )
    observations = (
        read_observation(
            name,
            text,
            f"the observation {name}, {_excerpt(text)}",
            values,
            declaration.functions,
            equations.targets,
        )
        for name, text in declaration.observations
    )
    return dataclasses.replace(equations, observations=tuple(observations))


def _check_distinct(declaration: Declaration) -> None:
    kinds: dict[str, str] = {}
    for kind, names in {
        "compartment": declaration.compartments,
        "parameter": declaration.parameters,
        "function": declaration.functions,
        "definition": dict(declaration.definitions),
    }.items():
        for name in names:
            if canonical(name) in kinds:
                raise ModelError(
                    f"{name!r} is declared both as a {kinds[canonical(name)]} and as a {kind}. "
                    "Rename one of them."
                )
            kinds[canonical(name)] = kind


def _written_out(declaration: Declaration) -> dict[str, Expr]:
    """Each name in terms of compartments, parameters and time. Definitions come in any order."""
    texts = dict(declaration.definitions)
    names = [*declaration.compartments, *declaration.parameters, *texts]
    values: dict[str, Expr] = {name: Symbol(name) for name in names}

    def definition(name: str) -> Expr:
        where = f"the definition of {name}, {_excerpt(texts[name])}"
        return parse(texts[name], where, values, declaration.functions)

    needs = {name: sorted(texts.keys() & map(str, definition(name).free_symbols)) for name in texts}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(error.args[1])
        raise ModelError(f"These definitions are circular: {circle}.") from None
    for name in order:
        values[name] = definition(name)
    return values


def _term(text: str, kind: str, declaration: Declaration, values: Mapping[str, Expr]) -> Flow:
    where = f"the {kind} {_excerpt(text)}"
    head, colon, rate = text.partition(":")
    ends = [end.strip() for end in head.split("->")]
    if kind == "noise term" and len(ends) == 1:
        ends.insert(0, "")
    if not colon or len(ends) != 2 or not any(ends):
        forms = '"S -> I: rate", "-> S: rate" or "I -> : rate"'
        if kind == "noise term":
            forms = '"I: amplitude" or "S -> I: amplitude"'
        raise ModelError(f"In {where}: a {kind} is written as {forms}.")
    source, target = (
        lookup(end, declaration.compartments, "compartment", where) if end else None for end in ends
    )
    if source == target:
        raise ModelError(f"In {where}: the source and the target must differ.")
    return Flow(source, target, parse(rate, where, values, declaration.functions), text.strip())


def _excerpt(text: str) -> str:
    return repr(text if len(text) <= 120 else text[:117] + "...")
