"""What a model says about reported data, such as `"poisson(rho * new(I))"`."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from sympy import Expr, Symbol

from ..errors import ModelError
from ..expressions.parsing import parse
from ..expressions.spelling import plain
from ..expressions.symbols import Call, parts_of, symbols_in

LAWS = {
    "poisson": ("mean",),
    "negative_binomial": ("mean", "size"),
    "normal": ("mean", "sd"),
}
_NEW = "new"


class Observation(NamedTuple):
    """The distribution of one column of a table of reports."""

    name: str
    law: str
    arguments: tuple[Expr, ...]
    """In the order of `LAWS`, with every definition written out."""
    text: str
    """As the user declared it."""

    @property
    def is_count(self) -> bool:
        """Whether its values are whole numbers, 0 or more."""
        return self.law != "normal"

    def counts(self, compartment: str) -> bool:
        """Whether it depends on the flow into a compartment."""
        return any(inflow(compartment) in symbols_in(argument) for argument in self.arguments)


def inflow(compartment: str) -> Symbol:
    """What `new(compartment)` stands for. No declared name has brackets, so none can clash."""
    return Symbol(f"{_NEW}({compartment})")


def read_observation(
    name: str,
    text: str,
    where: str,
    values: Mapping[str, Expr],
    functions: Collection[str],
    targets: Collection[str],
) -> Observation:
    """Parse an observation. The `targets` are the compartments that something flows into."""
    own = [word for word in (*LAWS, _NEW) if word not in functions]
    parsed = parse(text, where, values, [*functions, *own])
    calls = [call for call in parsed.atoms(Call) if call.callee in own]
    if [call for call in calls if call.callee in LAWS] != [parsed]:
        forms = ", ".join(f"{law}({', '.join(names)})" for law, names in LAWS.items())
        raise ModelError(f"In {where}: an observation is one of {forms}.")
    law, arguments = str(parsed.args[0]), parts_of(parsed)[2:]
    if len(arguments) != len(LAWS[law]):
        raise ModelError(f"In {where}: this is written as {law}({', '.join(LAWS[law])}).")

    inflows = {}
    for call in (call for call in calls if call != parsed):
        if len(call.args) != 3 or str(call.args[2]) not in targets:
            raise ModelError(
                f"In {where}: new() takes one compartment that something flows into. "
                f"These are: {', '.join(targets) or 'none'}."
            )
        inflows[call] = inflow(str(call.args[2]))
    return Observation(name, law, parts_of(parsed.xreplace(inflows))[2:], plain(text))
