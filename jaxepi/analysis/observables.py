"""The functions of the state whose law is wanted."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import sympy
from jax import Array
from sympy import Expr, Symbol

from ..environments import Filtered
from ..errors import ModelError
from ..expressions.spelling import is_name
from ..expressions.symbols import TIME, mentions
from ..model import Model
from ..model.declaration import Declaration, read
from ..model.names import as_strings
from ..solvers import underflow
from ..solvers.layout import layout_of

# A posterior over more regimes than this is followed only on request.
_FEW_REGIMES = 4


@dataclasses.dataclass(frozen=True)
class Observables:
    """Expressions in the stored amounts, their scales against underflow, and the posterior."""

    names: tuple[str, ...]
    expressions: tuple[Expr, ...]

    def at(
        self,
        model: Model,
        amounts: dict[str, Array],
        exponents: tuple[Array, ...],
        regime: Array,
        posterior: Array | None,
        time: Array,
    ) -> Array:
        """The value of each, for one path at one time."""
        values = dict(amounts)
        for group, depth in enumerate(exponents):
            values[f"scale {group}"] = underflow.scale(depth)
            values[f"log scale {group}"] = underflow.log_scale(depth)
        if posterior is not None:
            values |= dict(zip(posterior_names(model), posterior, strict=True))
        weights = regime if posterior is None else posterior
        return jnp.stack(model.evaluate(self.expressions, time, values, weights))


def posterior_names(model: Model) -> tuple[str, ...]:
    """What the chance of each hidden regime is called, such as "posterior_0"."""
    if not isinstance(model.environment, Filtered):
        return ()
    named = tuple(f"posterior_{name}" for name in model.regimes)
    numbered = tuple(f"posterior_{at}" for at in range(len(named)))
    return named if all(map(is_name, named)) else numbered


def observables_of(model: Model, extra: Any = (), without: Sequence[str] = ()) -> Observables:
    """The compartments but for some, a small posterior, and then the `extra` expressions."""
    equations, posterior = model.equations, posterior_names(model)
    usual = [name for name in model.state_names if name not in without]
    usual += posterior if len(posterior) <= _FEW_REGIMES else ()
    extra = as_strings([extra] if isinstance(extra, str) else extra, "quantities")
    names = tuple(dict.fromkeys([*usual, *(text.strip() for text in extra)]))
    # Read as births, the expressions get the model's definitions and functions.
    declaration = Declaration.of(equations)._replace(
        infected=(),
        parameters=equations.parameters + posterior,
        flows=tuple(f"-> {model.state_names[0]}: {name}" for name in names),
        noise=(),
        observations=(),
        infections=(),
    )
    try:
        expressions = [flow.rate for flow in read(declaration).flows]
    except ModelError as error:
        opening = f"the flow '-> {model.state_names[0]}: "
        raise ModelError(str(error).replace(opening, "the quantity '")) from None
    if mentions(expressions, [TIME]) and model.period is None:
        raise ModelError("A quantity may depend on t only if the model declares its period.")
    return Observables(names, tuple(_in_stored_amounts(model, each) for each in expressions))


def _without(product: Any, scale: Symbol) -> tuple[Any, Any]:
    """A product less its factor scale^power, and that power."""
    factors: Any = sympy.Mul.make_args(product)
    powers = [factor.as_base_exp() for factor in factors]
    rest = (factor for factor, (base, _) in zip(factors, powers, strict=True) if base != scale)
    return sympy.Mul(*rest), sum(power for base, power in powers if base == scale)


def _in_stored_amounts(model: Model, expression: Any) -> Expr:
    """The scales are cancelled from ratios and taken out of logarithms, before they underflow."""
    groups = layout_of(model.equations).groups
    scales = [sympy.Dummy(positive=True) for _ in groups]
    true = {
        Symbol(n): Symbol(n) * s for names, s in zip(groups, scales, strict=True) for n in names
    }

    def gathered(total: Expr) -> Expr:
        for scale in scales:
            parts = [_without(term, scale) for term in total.args]
            if len({power for _, power in parts}) == 1 and (power := parts[0][1]) != 0:
                return scale**power * gathered(sympy.Add(*(rest for rest, _ in parts)))
        return total

    def split(argument: Expr) -> Expr:
        logs: Any = 0
        for at, scale in enumerate(scales):
            argument, power = _without(argument, scale)
            logs += power * Symbol(f"log scale {at}")
        return logs + sympy.log(argument)

    expression = expression.xreplace(true).replace(lambda node: node.is_Add, gathered)
    expression = expression.replace(sympy.log, split)
    return expression.xreplace({scale: Symbol(f"scale {at}") for at, scale in enumerate(scales)})
