"""A model's expressions in one regime, or averaged over regimes and seasons."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from sympy import Expr, Symbol

from ..environments import Averaged, pick
from ..expressions.evaluation import evaluate, root
from ..expressions.symbols import TIME, mentions, symbols_in, symbols_of
from .formulas import derived

if TYPE_CHECKING:
    from .model import Model

# The midpoint rule over a period is exact for harmonics below this number.
_PHASES = 256


def evaluate_over_regimes(
    model: "Model",
    expressions: Sequence[Expr],
    time: Any,
    state: Mapping[str, Any],
    regime: Any,
    amplitudes: bool,
) -> list[Array]:
    """`Model.evaluate`."""
    # Working formulas out here gives a gradient in the whole model its chain rule.
    parameters = derived(model.parameters, model.formulas)

    def at(time: Any, regime: Any, wanted: Sequence[Expr]) -> list[Array]:
        values = {Symbol(name): value for name, value in state.items()} | {TIME: time}
        used = set().union(*(symbols_in(expression) for expression in wanted))
        for name, value in parameters.items():
            if Symbol(name) in used:
                values[Symbol(name)] = pick(value, regime) if value.ndim else value
        return evaluate(wanted, values, model.functions, frozenset(symbols_of(state)))

    times, varying = jnp.reshape(time, 1), []
    if isinstance(model.environment, Averaged):
        regime = model.environment.weights
        if model.environment.seasons and model.period is not None:
            times = (jnp.arange(_PHASES) + 0.5) * model.period / _PHASES
            varying = [e for e in expressions if mentions([e], [TIME])]
    if jnp.ndim(regime) == 0:
        return at(time, regime, expressions)

    varying += [e for e in expressions if model.depends_on_regime([e]) and e not in varying]
    steady = [e for e in expressions if e not in varying]
    results = dict(zip(steady, at(time, 0, steady), strict=True))
    over_regimes = jax.vmap(lambda time, index: at(time, index, varying), (None, 0))
    tables = jax.vmap(over_regimes, (0, None))(times, jnp.arange(len(regime)))
    for expression, table in zip(varying, tables, strict=True):
        mean = jnp.sum(jnp.mean(table**2 if amplitudes else table, axis=0) * regime)
        results[expression] = root(mean) if amplitudes else mean
    return [results[expression] for expression in expressions]
