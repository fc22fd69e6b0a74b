"""Numbers written as text: arithmetic such as "1/(60*365)", and formulas such as "R0 * gamma".

Arithmetic is done once. A formula is kept, and its number follows the parameters in it.
"""

import graphlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree
from sympy import Expr, Symbol

from ..environments.base import Parameter
from ..errors import suggestion
from ..expressions.evaluation import evaluate
from ..expressions.parsing import parse
from ..expressions.places import Place, about, error_about, excerpt
from ..expressions.spelling import plain
from ..expressions.symbols import TIME, symbols_in
from ..modules import replaced


class Formula(NamedTuple):
    """A value of a model that follows some of its parameters."""

    place: Place
    """Such as `("parameters", "beta", 0)`, `("initial", "S")` or `("period",)`. A place in the
    environment goes on by attributes and positions."""
    text: str
    expression: Expr

    @property
    def needs(self) -> list[str]:
        """The parameters in it."""
        return sorted(map(str, symbols_in(self.expression)))

    @property
    def subject(self) -> str:
        """What it gives, such as "beta[0]" or "initial.S"."""
        return subject_of(self.place)

    def value(self, parameters: Mapping[str, Parameter]) -> Parameter:
        """Its number, or one for each regime if it gives the whole of a parameter."""
        values = {name: parameters[name] for name in self.needs}
        lists = {name: len(value) for name, value in values.items() if value.ndim}
        if lists and self.place[0] != "parameters":
            raise error_about(
                self.place,
                f"{self.subject} = {self.text} must be one number, but {next(iter(lists))!r} has "
                "a value for each regime. Use parameters that are single numbers.",
            )
        (value,) = evaluate([self.expression], {Symbol(n): v for n, v in values.items()}, {})
        return value[self.place[2]] if lists and len(self.place) > 2 else value


def subject_of(place: Place) -> str:
    """A place as a user would name it."""
    steps = place[1:] if place[0] == "parameters" else place
    return "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in steps).lstrip(".")


class FormulaReader:
    """Turns the text among a declaration's numbers into numbers, and gathers the `formulas`."""

    def __init__(self, parameters: Iterable[str], others: Iterable[str] = ()) -> None:
        self.parameters = dict.fromkeys(parameters)
        self.symbols: dict[str, Expr] = {n: Symbol(n) for n in (*others, *self.parameters)}
        self.formulas: list[Formula] = []

    def numbers(
        self, value: object, place: Place, known: Mapping[str, Parameter] | None = None
    ) -> PyTree:
        """The value without text. A formula stands as 1, unless the parameters are `known`."""
        if isinstance(value, list | tuple):
            return [self.numbers(item, (*place, at), known) for at, item in enumerate(value)]
        if not isinstance(value, str):
            return value
        formula = self._formula(value, place)
        if not formula.needs:
            return formula.value({})
        self.formulas.append(formula)
        return 1.0 if known is None else formula.value(known)

    def _formula(self, text: str, place: Place) -> Formula:
        subject = subject_of(place)

        def refusal(name: str) -> str:
            opening = f"{subject!r} must be made of real numbers and parameters, but {name!r}"
            if name != "t" and name not in self.symbols:
                return f"{opening} is neither. {suggestion(name, self.parameters)}"
            if place[0] == "parameters":
                return f"{opening} is neither. Move {place[1]} to the definitions."
            return f"{opening} is neither. Declare the number as a parameter, and use that."

        with about(*place):
            expression = parse(text, f"{subject} = {excerpt(text)}", self.symbols, unknown=refusal)
        for symbol in sorted(symbols_in(expression), key=str):
            if symbol == TIME or str(symbol) not in self.parameters:
                raise error_about(place, refusal(str(symbol)))
        return Formula(place, plain(text), expression)


def in_order(formulas: Collection[Formula]) -> tuple[Formula, ...]:
    """Each after those that it needs, in an order that does not depend on the one given."""
    formulas = sorted(formulas, key=lambda formula: formula.subject)
    needs: dict[str | int, list[str]] = {}
    for formula in formulas:
        if formula.place[0] == "parameters":
            needs.setdefault(formula.place[1], []).extend(formula.needs)
    try:
        rank: dict[Place, int] = {
            ("parameters", name): at
            for at, name in enumerate(graphlib.TopologicalSorter(needs).static_order())
        }
    except graphlib.CycleError as error:
        circle = error.args[1]
        raise error_about(
            ("parameters", circle[0]),
            f"These parameters are circular: {' -> '.join(circle)}. Give one of them a number.",
        ) from None
    return tuple(sorted(formulas, key=lambda formula: rank.get(formula.place[:2], len(rank))))


def without(formulas: Iterable[Formula], *places: Place) -> tuple[Formula, ...]:
    """The formulas that are not at or within any of these places."""
    return tuple(f for f in formulas if all(f.place[: len(place)] != place for place in places))


def derived(
    parameters: Mapping[str, Parameter], formulas: Iterable[Formula]
) -> dict[str, Parameter]:
    """The parameters, with those that have formulas worked out from the others."""
    values: dict[str, Parameter] = dict(parameters)
    for formula in formulas:
        kind, *rest = formula.place
        if kind == "parameters":
            name = str(rest[0])
            values[name] = put_at(values[name], rest[1:], formula.value(values))
    return values


def put_at(node: PyTree, steps: Sequence[str | int], value: Parameter) -> PyTree:
    """A copy of a module, tuple or array, with the value at the end of these steps."""
    if not steps:
        return value
    step, *rest = steps
    if isinstance(step, str):
        return replaced(node, **{step: put_at(getattr(node, step), rest, value)})
    if isinstance(node, tuple):
        return (*node[:step], put_at(node[step], rest, value), *node[step + 1 :])
    return jnp.asarray(node, float).at[tuple(steps)].set(value)
