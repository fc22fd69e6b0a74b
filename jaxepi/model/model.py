"""The compartmental model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from sympy import Expr, Symbol

from ..checks import as_floats, as_positive, as_scalar, refuse
from ..environments import AbstractEnvironment, Averaged, Schedule, pick
from ..environments.base import regime_index
from ..errors import ModelError
from ..modules import replaced
from . import display
from .declaration import Declaration, as_mapping, as_strings, as_texts, lookup, read
from .equations import Equations
from .evaluation import evaluate, root
from .probing import with_rates_checked
from .symbols import TIME, is_affine, mentions, symbols_in, symbols_of

# The midpoint rule over a period is exact for harmonics below this number.
_PHASES = 256


class _Static(eqx.Module):
    """Keeps a plain function out of the leaves, so that `jax.jit` accepts the model."""

    function: Callable = eqx.field(static=True)

    def __call__(self, *arguments: Array) -> Any:
        return self.function(*arguments)


class Model(eqx.Module):
    """A compartmental model whose parameters may switch with an environment.

    Parameters, initial values and the environment's numbers are leaves. The structure is static,
    so changing a number never recompiles.

    Args:
        initial: each compartment, in order, with its initial value.
        flows: each as `"source -> target: total rate"`. `"-> S: A"` is a birth, and
            `"I -> : mu * I"` a death.
        infected: the compartments that carry the infection. Needed for λ, and for following an
            infection below the smallest float.
        noise: amplitudes of independent Itô Brownian motions, as `"I: sigma * I"` on a
            compartment or `"S -> I: sigma * S * I"` along a flow.
        parameters: a number each, or a list with one value per regime.
        definitions: names for expressions, such as `{"N": "S + I"}`.
        functions: JAX functions of scalars for use in expressions. The weights of an Equinox
            module stay differentiable.
        environment: what switches the regimes.
        period: declares that the rates are periodic in the time `t`.
        observations: the law of each column of reports, such as
            `{"cases": "poisson(rho * new(I))"}`. The others are `negative_binomial(mean, size)`
            and `normal(mean, sd)`.
    """

    equations: Equations = eqx.field(static=True)
    initial_values: tuple[Array, ...]
    parameter_values: tuple[Array, ...]
    function_values: tuple[Callable, ...]
    environment: AbstractEnvironment | None
    period: Array | None

    def __init__(
        self,
        initial: Mapping[str, ArrayLike],
        flows: Sequence[str] = (),
        *,
        infected: Sequence[str] | None = None,
        noise: Sequence[str] | None = None,
        parameters: Mapping[str, Any] | None = None,
        definitions: Mapping[str, str] | None = None,
        functions: Mapping[str, Callable] | None = None,
        environment: AbstractEnvironment | None = None,
        period: ArrayLike | None = None,
        observations: Mapping[str, str] | None = None,
    ) -> None:
        initial = as_mapping(initial, "initial")
        parameters = as_mapping(parameters, "parameters")
        functions = as_mapping(functions, "functions")
        self.equations = read(
            Declaration(
                compartments=tuple(initial),
                infected=as_strings(() if infected is None else infected, "infected"),
                parameters=tuple(parameters),
                functions=tuple(functions),
                definitions=as_texts(definitions, "definitions"),
                flows=as_strings(flows, "flows"),
                noise=as_strings(() if noise is None else noise, "noise"),
                observations=as_texts(observations, "observations"),
            )
        )
        self.initial_values = tuple(_initial_value(*item) for item in initial.items())
        self.parameter_values = tuple(_parameter_value(*item) for item in parameters.items())
        self.function_values = tuple(_function_value(*item) for item in functions.items())
        self.environment = _fitted(environment, self.parameters)
        self.period = None if period is None else as_positive(period, "period")
        self.parameter_values = with_rates_checked(self)

    @property
    def compartments(self) -> tuple[str, ...]:
        """The names of the compartments, in order."""
        return self.equations.compartments

    @property
    def infected(self) -> tuple[str, ...]:
        """The names of the infected compartments."""
        return self.equations.infected

    @property
    def initial(self) -> dict[str, Array]:
        """The initial value of each compartment."""
        return dict(zip(self.compartments, self.initial_values, strict=True))

    @property
    def parameters(self) -> dict[str, Array]:
        """Each parameter: a scalar, or one value per regime."""
        return dict(zip(self.equations.parameters, self.parameter_values, strict=True))

    @property
    def functions(self) -> dict[str, Callable]:
        """The user's functions."""
        return dict(zip(self.equations.functions, self.function_values, strict=True))

    @property
    def regimes(self) -> tuple[str, ...]:
        """The names of the regimes. A model without an environment has one."""
        return ("0",) if self.environment is None else self.environment.names

    @property
    def switches(self) -> bool:
        """Whether the regime can change."""
        return len(self.regimes) > 1 and not isinstance(self.environment, Averaged)

    def with_parameters(self, /, **values: Any) -> "Model":
        """A copy with these parameters changed. A scalar applies to every regime."""
        parameters = self.parameters
        for given, value in values.items():
            name = lookup(given, self.equations.parameters, "parameter")
            value = _parameter_value(name, value)
            parameters[name] = value if value.ndim else jnp.full(parameters[name].shape, value)
        environment = _fitted(self.environment, parameters)
        return self._checked(parameter_values=tuple(parameters.values()), environment=environment)

    def with_initial(self, /, **values: ArrayLike) -> "Model":
        """A copy with these initial values changed."""
        initial = self.initial
        for given, value in values.items():
            name = lookup(given, self.compartments, "compartment")
            initial[name] = _initial_value(name, value)
        return self._checked(initial_values=tuple(initial.values()))

    def with_environment(self, environment: AbstractEnvironment | None) -> "Model":
        """A copy in another environment, which has the same number of regimes."""
        return replaced(self, environment=_fitted(environment, self.parameters))

    def with_observations(self, observations: Mapping[str, str], /, **parameters: Any) -> "Model":
        """A copy with these observations in place of its own, and any new parameters they need."""
        added = {n: _parameter_value(n, v) for n, v in as_mapping(parameters, "parameters").items()}
        declaration = Declaration.of(self.equations)._replace(
            parameters=(*self.equations.parameters, *added),
            observations=as_texts(observations, "observations"),
        )
        return replaced(
            self,
            equations=read(declaration),
            parameter_values=(*self.parameter_values, *added.values()),
            environment=_fitted(self.environment, self.parameters | added),
        )

    def in_regime(self, regime: int | str | Array) -> "Model":
        """The model frozen in one regime, given by name or number."""
        index = regime_index(regime, self.regimes)
        values = tuple(value[index] if value.ndim else value for value in self.parameter_values)
        return replaced(self, parameter_values=values, environment=None)

    def averaged(self) -> "Model":
        """The model with each rate, and the variance of each noise term, averaged over time.

        This is the limit of fast switching and short seasons. It differs from averaging the
        parameters wherever a rate multiplies two that switch.
        """
        weights, equations = self.occupancy(), self.equations
        seasons = self.period is not None and self.depends_on_time(equations.expressions)
        switching = [name for name, value in self.parameters.items() if value.ndim]
        linear = all(is_affine(flow.rate, switching) for flow in equations.flows)
        if linear and not seasons and not self.depends_on_regime([n.rate for n in equations.noise]):
            values = tuple(weights @ v if v.ndim else v for v in self.parameter_values)
            return replaced(self, parameter_values=values, environment=None)
        return replaced(
            self, environment=Averaged(weights=weights, names=self.regimes, seasons=seasons)
        )

    def occupancy(self) -> Array:
        """The share of time spent in each regime in the long run."""
        return jnp.ones(1) if self.environment is None else self.environment.occupancy()

    def depends_on_regime(self, expressions: Sequence[Expr]) -> bool:
        """Whether any of the expressions has a parameter with one value per regime."""
        switching = (name for name, value in self.parameters.items() if value.ndim)
        return mentions(expressions, symbols_of(switching))

    def depends_on_time(self, expressions: Sequence[Expr]) -> bool:
        """Whether the value of any of the expressions changes with `t`."""
        averaged = isinstance(self.environment, Averaged) and self.environment.seasons
        return not averaged and mentions(expressions, [TIME])

    def evaluate(
        self,
        expressions: Sequence[Expr],
        time: Any,
        state: Mapping[str, Any],
        regime: Any,
        *,
        amplitudes: bool = False,
    ) -> list[Array]:
        """The values of expressions at one time and state.

        `regime` is a regime's number, or weights to average over the regimes with. Noise
        `amplitudes` are averaged by their squares.
        """

        def at(time: Any, regime: Any, wanted: Sequence[Expr]) -> list[Array]:
            values = {Symbol(name): value for name, value in state.items()} | {TIME: time}
            used = set().union(*(symbols_in(expression) for expression in wanted))
            for name, value in self.parameters.items():
                if Symbol(name) in used:
                    values[Symbol(name)] = pick(value, regime) if value.ndim else value
            return evaluate(wanted, values, self.functions, frozenset(symbols_of(state)))

        times, varying = jnp.reshape(time, 1), []
        if isinstance(self.environment, Averaged):
            regime = self.environment.weights
            if self.environment.seasons and self.period is not None:
                times = (jnp.arange(_PHASES) + 0.5) * self.period / _PHASES
                varying = [e for e in expressions if mentions([e], [TIME])]
        if jnp.ndim(regime) == 0:
            return at(time, regime, expressions)

        varying += [e for e in expressions if self.depends_on_regime([e]) and e not in varying]
        steady = [e for e in expressions if e not in varying]
        results = dict(zip(steady, at(time, 0, steady), strict=True))
        over_regimes = jax.vmap(lambda time, index: at(time, index, varying), (None, 0))
        tables = jax.vmap(over_regimes, (0, None))(times, jnp.arange(len(regime)))
        for expression, table in zip(varying, tables, strict=True):
            mean = jnp.sum(jnp.mean(table**2 if amplitudes else table, axis=0) * regime)
            results[expression] = root(mean) if amplitudes else mean
        return [results[expression] for expression in expressions]

    def _checked(self, **fields: Any) -> "Model":
        model = replaced(self, **fields)
        return replaced(model, parameter_values=with_rates_checked(model))

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_latex_(self) -> str:
        return display.as_latex(self.equations)


def _initial_value(name: str, value: Any) -> Array:
    label = f"The initial value of {name!r}"
    array = as_scalar(value, label)
    return refuse(array, array < 0, f"{label} is negative; a compartment cannot be.")


def _parameter_value(name: str, value: Any) -> Array:
    array = as_floats(value, f"The parameter {name!r}")
    if array.ndim > 1:
        raise ModelError(
            f"The parameter {name!r} must be a number or a list with one value per regime, but "
            f"has shape {array.shape}."
        )
    return array


def _function_value(name: str, function: Any) -> Callable:
    if not callable(function):
        raise ModelError(f"The function {name!r} must be callable, not {function!r}.")
    is_plain = jax.tree_util.all_leaves([function])
    return _Static(function) if is_plain else function


def _fitted(environment: Any, parameters: Mapping[str, Array]) -> AbstractEnvironment | None:
    """The environment, once every list of values is seen to have one value per regime."""
    if environment is not None and not isinstance(environment, AbstractEnvironment):
        raise ModelError(
            "environment must be a Markov, SemiMarkov, Schedule or Filtered, such as "
            f"Markov([[-1, 1], [2, -2]]), not {environment!r}."
        )
    lengths = {name: len(value) for name, value in parameters.items() if value.ndim}
    if isinstance(environment, Schedule) and lengths:
        # A schedule without names need not visit the model's last regimes.
        numbered = tuple(map(str, range(min(lengths.values()))))
        if numbered[: environment.size] == environment.names:
            environment = replaced(environment, names=numbered)
    for name, length in lengths.items():
        if environment is None:
            raise ModelError(
                f"The parameter {name!r} is a list of {length}, but the model has no environment. "
                "Give one number, or add environment=Markov(...)."
            )
        if length != environment.size:
            raise ModelError(
                f"The parameter {name!r} has {length} values, but the environment has "
                f"{environment.size} regimes. Give one value per regime, or a single number."
            )
    return environment
