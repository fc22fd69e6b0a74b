"""The language of what is measured on a path: the model's expressions, and `new(I)`."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from sympy import Expr, Symbol

from ..errors import ModelError
from ..expressions.parsing import parse
from ..expressions.symbols import Call, substituted, symbols_in

_NEW = "new"


class Quantity(NamedTuple):
    """Something to measure, such as "I", "log(I / N)" or "rho * new(I)"."""

    name: str
    expression: Expr
    """With every definition written out."""

    @property
    def inflows(self) -> tuple[str, ...]:
        """The compartments whose inflow it depends on."""
        found = (str(symbol).partition(f"{_NEW}(") for symbol in symbols_in(self.expression))
        return tuple(sorted(rest[:-1] for _, bracket, rest in found if bracket))


def inflow(compartment: str) -> Symbol:
    """What `new(compartment)` stands for. No declared name has brackets, so none can clash."""
    return Symbol(f"{_NEW}({compartment})")


def parse_quantity(
    text: str,
    where: str,
    values: Mapping[str, Expr],
    functions: Collection[str],
    targets: Collection[str],
) -> Expr:
    """`parse`, with `new` of any of the `targets`, unless the user has a function of that name."""
    if _NEW in functions:
        return parse(text, where, values, functions)
    parsed, inflows = parse(text, where, values, [*functions, _NEW]), {}
    for call in (call for call in parsed.atoms(Call) if call.callee == _NEW):
        if len(call.arguments) != 1 or str(call.arguments[0]) not in targets:
            raise ModelError(
                f"In {where}: new() takes one compartment that something flows into. "
                f"These are: {', '.join(targets) or 'none'}."
            )
        inflows[call] = inflow(str(call.arguments[0]))
    return substituted(parsed, inflows)
