"""How λ responds to each parameter of a model."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from .._backends.compiling import traced_once
from .._numerics.random import Stream, as_stream
from .._numerics.types import Flag, Key, Scalar, ScalarLike
from ..checks import error_if, is_traced, on_host, warn_if
from ..environments.base import regime_index
from ..errors import AccuracyWarning, ThresholdError
from ..expressions.subscripts import Labels
from ..model import Model
from ..model.axes import REGIME
from ..model.names import lookup
from ..model.references import default_names, dimensions, find_reference
from .assumptions import has_history
from .differentiability import jumps_in
from .error_estimates import rate_and_error, unseen_error, value_and_error
from .estimate import Estimate, Threshold
from .faults import Fault, flag, raise_faults
from .host_loops import as_argument
from .invasion import Invasion, invasions
from .method_choice import ChosenMethod, Method, follows_start
from .shapes import Faults, Floats, Vector
from .solution import Solution
from .solving import (
    chosen_methods,
    combined,
    compiled,
    contenders,
    prepared,
    weakest_method,
    with_fallback,
)
from .ties import TIED_GROUPS, has_tied_groups

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes

_MOST_ROWS = 24
_Slopes = Float[Array, "2 replicates n"]


class Row(NamedTuple):
    """The derivative of λ in one scalar parameter."""

    name: str
    value: float
    derivative: float
    error: float
    effect: float


class Sensitivity(eqx.Module, Mapping[str, Estimate]):
    """The result of `sensitivity`: a mapping from each name θ to ∂λ/∂θ, shaped like θ.

    Attributes:
        threshold: λ itself.
    """

    threshold: Threshold
    _names: tuple[str, ...] = eqx.field(static=True)
    _parameters: tuple[Floats, ...]
    _slopes: tuple[Estimate, ...]
    _dimensions: tuple[tuple[tuple[str, Labels], ...], ...] = eqx.field(static=True)
    """For each name with axes, its dimensions and their labels."""

    def __getitem__(self, name: str) -> Estimate:
        if name not in self._names:
            try:
                name = lookup(name, self._names, "name")
            except ValueError as error:
                raise KeyError(str(error)) from None
        return self._slopes[self._names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def elasticities(self) -> dict[str, Estimate]:
        """(θ / λ) ∂λ/∂θ: the percentage change in λ for 1% in θ. It is large near λ = 0."""
        rate = self.threshold
        message = "λ is within its error of zero, so it has no elasticities. Use table()."
        value = error_if(rate.value, jnp.abs(rate.value) <= rate.error, message, ThresholdError)

        def elasticity(parameter: Floats, slope: Estimate) -> Estimate:
            error = slope.error + jnp.abs(slope.value / value) * rate.error
            error = jnp.where(parameter == 0, 0, jnp.abs(parameter / value) * error)
            return Estimate(parameter * slope.value / value, error, slope.method)

        return dict(zip(self._names, map(elasticity, self._parameters, self._slopes), strict=True))

    def rows(self) -> list[Row]:
        """One row per scalar, ranked by `effect`, θ ∂λ/∂θ: the change in λ per unit of ln θ."""
        rows = {}
        parts = zip(self._names, self._parameters, self._slopes, self._dimensions, strict=True)
        for name, parameter, slope, dims in parts:
            columns = np.asarray(parameter), np.asarray(slope.value), np.asarray(slope.error)
            for index in np.ndindex(parameter.shape):
                if dims or len(index) < 2 or index[0] != index[1]:
                    places = [
                        _place(own[at]) for (_, own), at in zip(dims, index, strict=False)
                    ] or index
                    label = f"{name}[{','.join(map(str, places))}]" if index else name
                    value, derivative, error = (float(column[index]) for column in columns)
                    rows[label] = Row(label, value, derivative, error, value * derivative + 0.0)
        return sorted(rows.values(), key=lambda row: -abs(row.effect))

    def table(self) -> "pandas.DataFrame":
        """For each scalar θ: its value, derivative, error, effect θ ∂λ/∂θ and elasticity."""
        import pandas

        rows = {row.name: row[1:] for row in self.rows()}
        table = pandas.DataFrame.from_dict(rows, "index", float, list(Row._fields[1:]))
        table["elasticity"] = table["effect"] / float(self.threshold.value)
        return table

    def to_xarray(self, name: str) -> "xarray.Dataset":
        """For an array θ: its `value`, `derivative`, `error` and `effect`, with its labels."""
        import xarray

        slope, at = self[name], self._names.index(lookup(name, self._names, "name"))
        value, labels = np.asarray(self._parameters[at]), dict(self._dimensions[at])
        columns = value, np.asarray(slope.value), np.asarray(slope.error), value * slope.value
        dims = list(labels) or [f"{name}_axis_{number}" for number in range(value.ndim)]
        data = {key: (dims, np.asarray(x)) for key, x in zip(Row._fields[1:], columns, strict=True)}
        return xarray.Dataset(data, {dim: list(own) for dim, own in labels.items()})

    def by_group(self, axis: str) -> "pandas.DataFrame":
        """The groups of an axis, ranked by how much λ depends on them.

        Each array on the axis has a column: the change in λ per unit of ln θ, as all its values for
        that group change together. For a matrix those are its row. The column that holds the
        largest effect comes first, and sets the order.
        """
        import pandas

        own = {name: dict(dims) for name, dims in zip(self, self._dimensions, strict=True)}
        axis = lookup(axis, sorted(set().union(*own.values())), "axis")
        effects = {name: self.to_xarray(name)["effect"] for name in own if axis in own[name]}
        table = pandas.DataFrame(
            {name: x.sum(set(x.dims) - {axis}).to_series() for name, x in effects.items()}
        )
        sizes = np.abs(table.to_numpy())
        columns = np.argsort(-sizes.max(0), kind="stable")
        return table.iloc[np.argsort(-sizes[:, columns[0]], kind="stable"), columns]

    def plot(
        self,
        name: str | None = None,
        regime: int | str | None = None,
        *,
        ax: "Axes | None" = None,
        most: int = 15,
    ) -> "Axes":
        """A tornado plot of the `most` influential parameters, or a heat map for a named matrix.

        That shows ∂λ/∂θ in one `regime`, or by default for a change in all of them.
        """
        from ..plots import plot_derivatives, plot_tornado

        if name is None:
            return plot_tornado(self.table().head(most), ax=ax)
        slopes = self.to_xarray(name)["derivative"].rename(name)
        if REGIME not in slopes.dims and regime is not None:
            raise ValueError(f"{name} is not a matrix with a value for each regime.")
        if regime is not None:
            slopes = slopes[regime_index(regime, tuple(slopes[REGIME].values.tolist()))]
        return plot_derivatives(slopes.sum(REGIME) if REGIME in slopes.dims else slopes, ax=ax)

    def __repr__(self) -> str:
        if is_traced(self) or self.threshold.value.ndim:
            return f"Sensitivity to {', '.join(self)}"
        most = _MOST_ROWS if any(self._dimensions) else None
        rows = self.table().to_string(float_format="{:.4g}".format, max_rows=most)
        return f"{self.threshold!r}\n{rows}"


def _place(label: str | int) -> str:
    """A label that could be taken for a position goes in quotes."""
    return repr(label) if str(label).isdecimal() else str(label)


def sensitivity(
    model: Model, names: str | Sequence[str] | None = None, *, method: Method = "auto", key: Key = 0
) -> Sensitivity:
    """Local sensitivity analysis: the derivative ∂λ/∂θ in each parameter θ, with its error.

    All of them come from one pass of reverse-mode automatic differentiation. The result also gives
    the elasticities (θ / λ) ∂λ/∂θ, a ranked table and a tornado plot.

    Args:
        model: a model with an infected set.
        names: by default every parameter, and those of the environment: "generator",
            "speed", "holding[0].shape" and so on. "q[0]" is one regime's value, and "initial.S" an
            initial value. A covariate's name gives the derivatives in its values.
        method: as for `threshold`.
        key: as for `threshold`.

    Returns:
        A `Sensitivity`, which maps each name to an `Estimate` shaped like the parameter.

    Raises:
        ModelError: if a name is unknown.
        ThresholdError: as for `threshold`, or if λ has no finite derivative.

    Examples:
        >>> sis = je.Model(
        ...     {"S": 0.99, "I": 0.01},
        ...     ["S -> I: beta * S * I", "I -> S: gamma * I"],
        ...     infected=["I"],
        ...     parameters={"beta": [0.1, 0.5], "gamma": 0.2},
        ...     environment=je.Markov([[-1, 1], [1, -1]]),
        ... )
        >>> slopes = je.sensitivity(sis)
        >>> print(f"{slopes['gamma']:.3f}")  # Recovery lowers λ one for one.
        -1.000
    """
    model = prepared(model)
    names = [names] if isinstance(names, str) else names
    stream = as_stream(key)
    found = with_fallback(lambda m: solve_derivatives(model, names, m, stream)[:2], model, method)
    slopes = raise_faults(*found)
    if model.axes:
        warn_if(on_host(found[1]) & int(Fault.TIED), TIED_GROUPS, AccuracyWarning)
    return slopes


def solve_derivatives(
    model: Model,
    names: Sequence[str] | None,
    method: Method,
    stream: Stream,
    infectivity: ScalarLike = 1.0,
) -> tuple[Sensitivity, Faults, list[Solution]]:
    """The derivatives, the bits of any faults, and on the way the tables of `tabulate`."""
    names = default_names(model) if names is None else names
    solve = compiled(_solve, model, method)
    return solve(model, tuple(dict.fromkeys(names)), method, stream, as_argument(infectivity))


def _solve(
    model: Model, names: tuple[str, ...], method: Method, stream: Stream, infectivity: Scalar
) -> tuple[Sensitivity, Faults, list[Solution]]:
    references = [find_reference(model, name) for name in names]
    parameters = tuple(reference.read(model) for reference in references)
    # One flat vector keeps the compiled code small however many parameters there are.
    flat, unflatten = ravel_pytree(parameters)

    @traced_once
    def perturbed(at: int, changes: Vector) -> Invasion:
        # Changes add up, so that names may overlap, as "q" and "q[0]" do.
        changed = model
        for reference, change in zip(references, unflatten(changes), strict=True):
            changed = reference.write(changed, reference.read(changed) + change)
        return invasions(changed, follows_start(method))[at].with_infectivity(infectivity)

    def block_with_slopes(at: int, chosen: ChosenMethod) -> tuple[_Slopes, Solution]:
        @traced_once
        def growth(changes: Vector, rough: Flag | bool, stream: Stream) -> tuple[Scalar, Solution]:
            solution = chosen.solve(perturbed(at, changes), rough, stream)
            return solution.value, solution

        gradient = functools.partial(jax.grad(growth, has_aux=True), jnp.zeros(len(flat)))
        return chosen.tabulate(gradient, stream)

    pairs = chosen_methods(model, method)
    found = [block_with_slopes(at, chosen) for at, (_, chosen) in enumerate(pairs)]
    tables = [table for _, table in found]
    threshold, faults = combined(tables, weakest_method(pairs))
    rates, margins = jnp.array([rate_and_error(table) for table in tables]).T
    slopes, spreads = jnp.array([_with_errors(flat, *block) for block in found]).swapaxes(0, 1)
    values = slopes[jnp.argmax(rates)]
    # Where strains tie, the derivative may be that of any of them.
    gaps = jnp.abs(slopes - values) + spreads
    errors = jnp.max(gaps, 0, initial=0, where=contenders(rates, margins)[:, None])
    for at, (invasion, _) in enumerate(pairs):
        dfe = jax.tree.map(lambda leaf: leaf[0, 0], tables[at].dfe)
        elsewhere = has_history(invasion) or invasion.needs_its_start or follows_start(method)
        vary, known = functools.partial(perturbed, at), None if elsewhere else dfe
        jumps = jumps_in(vary, jnp.zeros(len(flat)), known)
        values, errors = jnp.where(jumps, 0, values), jnp.where(jumps, jnp.inf, errors)
        if invasion.has_groups:
            is_tied = has_tied_groups(invasion, dfe.state) & contenders(rates, margins)[at]
            faults |= flag(is_tied, Fault.TIED)

    estimates = []
    for reference, parameter, value, error in zip(
        references, parameters, unflatten(values), unflatten(errors), strict=True
    ):
        if reference.is_chain and threshold.method == "monte-carlo":
            # Sampling cannot see the effect of a switch that never happens.
            never = (parameter == 0) & ~np.eye(len(parameter), dtype=bool)
            error = jnp.where(never, jnp.inf, error)
        estimates.append(Estimate(value, error, threshold.method))
    faults |= flag(~jnp.isfinite(values), Fault.NOT_DIFFERENTIABLE)
    dims = tuple(tuple(dimensions(model, name).items()) for name in names)
    return Sensitivity(threshold, names, parameters, tuple(estimates), dims), faults, tables


def _with_errors(parameters: Vector, slopes: _Slopes, table: Solution) -> tuple[Vector, Vector]:
    """The derivatives and their errors.

    An error in λ that comparing resolutions cannot show is taken to vary on the scale of each
    parameter, and in proportion to that parameter's part in λ.
    """
    floor, sizes = unseen_error(table), jnp.abs(slopes).max((0, 1))
    scales = jnp.where(parameters == 0, 1, jnp.abs(parameters))
    unseen = 4 * floor * (sizes / (floor + scales @ sizes) + 1 / scales)
    return value_and_error(slopes, jax.lax.stop_gradient(jnp.where(sizes > 0, unseen, 0)), table)
