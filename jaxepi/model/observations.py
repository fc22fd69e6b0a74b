"""What a model says about reported data, such as `"poisson(rho * new(I))"`."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from sympy import Expr

from ..errors import ModelError
from ..expressions.spelling import plain
from ..expressions.symbols import Call, parts_of, symbols_in
from .quantities import inflow, parse_quantity

DISTRIBUTIONS = {
    "poisson": ("mean",),
    "negative_binomial": ("mean", "size"),
    "normal": ("mean", "sd"),
}


class Observation(NamedTuple):
    """The distribution of one column of a table of reports."""

    name: str
    distribution: str
    arguments: tuple[Expr, ...]
    """In the order of `DISTRIBUTIONS`, with every definition written out."""
    text: str
    """As the user declared it."""

    @property
    def is_count(self) -> bool:
        """Whether its values are whole numbers, 0 or more."""
        return self.distribution != "normal"

    def counts(self, compartment: str) -> bool:
        """Whether it depends on the flow into a compartment."""
        return any(inflow(compartment) in symbols_in(argument) for argument in self.arguments)


def read_observation(
    name: str,
    text: str,
    where: str,
    values: Mapping[str, Expr],
    functions: Collection[str],
    targets: Collection[str],
) -> Observation:
    """Parse an observation. The `targets` are the compartments that something flows into."""
    own = [word for word in DISTRIBUTIONS if word not in functions]
    parsed = parse_quantity(text, where, values, [*functions, *own], targets)
    forms = {kind: f"{kind}({', '.join(names)})" for kind, names in DISTRIBUTIONS.items()}
    if [call for call in parsed.atoms(Call) if call.callee in own] != [parsed]:
        raise ModelError(f"In {where}: an observation is one of {', '.join(forms.values())}.")
    distribution, arguments = str(parsed.args[0]), parts_of(parsed)[2:]
    if len(arguments) != len(DISTRIBUTIONS[distribution]):
        raise ModelError(f"In {where}: this is written as {forms[distribution]}.")
    return Observation(name, distribution, arguments, plain(text))
