"""λ at many parameter sets of a model, in compiled chunks."""

import math
import os
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Shaped

from .._backends.compiling import is_transformed
from .._numerics.random import Stream
from .._numerics.types import Numbers
from ..checks import concrete, on_host
from ..errors import ModelError
from ..model import Model
from ..model.identity import as_json, identity, probes
from ..model.parameter_sets import at_parameters, count_rows, row, rows_to_check
from ..model.references import checked, find_reference, set_parameters, values_for
from ..parallel.chunks import Tiling, in_pieces, joined
from ..parallel.devices import Devices, power_of_two_above
from ..parallel.job import Job, Piece, run_job
from ..parallel.kernels import Function
from ..parallel.store import Store, fingerprint
from ..thresholds.estimate import Threshold
from ..thresholds.faults import is_of_method, is_refused, raise_faults
from ..thresholds.method_choice import METHODS, Method
from ..thresholds.methods.sampling_plan import MonteCarlo
from ..thresholds.shapes import Floats
from ..thresholds.solving import (
    Problem,
    method_for,
    prepared,
    solve,
    step_and_horizon,
    tabulate,
    with_step_and_horizon,
)

if TYPE_CHECKING:
    from distributed import Client

# The most points in a chunk, and as how many paths each counts when chunks fill a GPU. A point of
# a collocation holds a large matrix, and one of Monte Carlo is a batch already.
_CHUNKS = {
    "exact": (1024, 4),
    "collocation": (8, 1024),
    "time-average": (1, 256),
    "monte-carlo": (1, 2048),
}

_SHARES = 64

_Table = dict[str, Float[np.ndarray, "..."]]
_Columns = dict[str, Shaped[np.ndarray, " rows"]]


def as_bounds(model: Model, name: str, bounds: object) -> tuple[Floats, Floats]:
    """The lower and upper bound of a parameter."""
    find_reference(model, name)
    if isinstance(bounds, str) or not isinstance(bounds, Collection) or len(bounds) != 2:
        raise ModelError(f"The bounds of {name!r} must be a pair (lower, upper), not {bounds!r}.")
    low, high = (values_for(model, name, bound, f"A bound of {name!r}") for bound in bounds)
    known = concrete(on_host(low) > on_host(high))
    if known is not None and known.any():
        raise ModelError(f"The lower bound of {name!r} is above its upper bound: {bounds!r}.")
    return low, high


def prepared_at(model: Model, parameters: Mapping[str, Numbers]) -> Model:
    """The model with these parameters, after every check that comes before computing λ."""
    with at_parameters(parameters):
        return prepared(checked(set_parameters(model, parameters)))


def thresholds_at(
    model: Model,
    table: _Table,
    method: Method,
    stream: Stream,
    label: str | None = None,
    client: "Client | None" = None,
    store: str | os.PathLike[str] | None = None,
) -> Threshold:
    """λ at each row of the `table`. Monte Carlo uses the same random numbers for every row."""
    if is_transformed((model, table)):
        raise ValueError(
            "This cannot run under jit, grad or vmap. There, use vmap over threshold instead."
        )
    models = [prepared_at(model, parameters) for parameters in rows_to_check(model, table)]
    name, count = method_for(models[0], method), count_rows(table)
    devices, (largest, paths) = Devices.of(client), _CHUNKS[name]
    if model.equations.axes:
        largest = max(min(largest, 256 // model.equations.size(model.state_names)), 1)
    shares = devices.number * devices.threads if client is None and store is None else _SHARES
    size = largest if devices.is_gpu else power_of_two_above(count / shares)
    size = min(size, largest, power_of_two_above(count))
    if name == "monte-carlo" and isinstance(method, MonteCarlo):
        paths = method.paths
    width = devices.width_for(-(-count // size), size * paths)
    rows = size * width * devices.number

    problem, kept = Problem(model, method, stream), None
    if store is not None:
        about = identity(model) | {"method": as_json(method), "key": as_json(tuple(stream))}
        about["points"] = [[name, fingerprint(values)] for name, values in table.items()]
        kept = Store(store, {"job": "sweep", **about}, probes(model), [rows])
        (rows,) = kept.piece_size
        size = math.gcd(size, rows)
    chunks = [row(table, at) for (at,) in Tiling.of([count], [size])]
    pieces, tiling = in_pieces(chunks, rows // size), Tiling.of([count], [rows])

    def run(function: Function, label: str | None, store: Store | None) -> _Columns:
        found = list(run_job(Job(function, problem, _piece, width), pieces, label, client, store))
        if store is not None:
            for at, piece in enumerate(found):
                store.check_piece(tiling.filled(at)[0] <= len(piece["threshold"]) <= rows)
        return tiling.assembled(found)

    if name == "monte-carlo":
        # The same step and horizon everywhere keep the noise the same, and so the curve smooth.
        chosen = run(_steps_and_horizons, None, None)
        shared = with_step_and_horizon(method, chosen["dt"].min(), chosen["horizon"].max())
        problem = problem._replace(method=shared)
    found = run(_thresholds, label, kept)
    for at in np.flatnonzero(is_refused(found["faults"])):
        parameters, faults = row(table, at), found["faults"][at]
        at_row = prepared_at(model, parameters)
        if is_of_method(faults):
            estimate, faults = solve(at_row, method, stream)
            found["threshold"][at], found["error"][at] = estimate.value, estimate.error
            found["faults"][at], name = faults, max(name, estimate.method, key=METHODS.index)
        if is_refused(faults):
            with at_parameters(parameters):
                raise_faults(None, faults)
    raise_faults(None, np.bitwise_or.reduce(found["faults"]))
    return Threshold(jnp.asarray(found["threshold"]), jnp.asarray(found["error"]), name)


def _piece(problem: Problem, piece: Piece, results: Iterator[_Columns]) -> _Columns:
    return joined(results)


def _thresholds(problem: Problem, table: _Table) -> dict[str, Shaped[Array, "..."]]:
    def at(parameters: _Table) -> dict[str, Shaped[Array, "..."]]:
        model, method, stream = problem
        estimate, faults = solve(set_parameters(model, parameters), method, stream)
        return {"threshold": estimate.value, "error": estimate.error, "faults": faults}

    if count_rows(table) == 1:
        # Batching over a single point would only make the loops inside it slower.
        return jax.tree.map(lambda leaf: leaf[None], at(jax.tree.map(lambda x: x[0], table)))
    return jax.vmap(at)(table)


def _steps_and_horizons(problem: Problem, table: _Table) -> dict[str, Shaped[Array, "..."]]:
    """The step and horizon that Monte Carlo would choose; the sampling itself is dead code."""
    model = set_parameters(problem.model, jax.tree.map(lambda values: values[0], table))
    tables = tabulate(model, problem.method, problem.stream).tables
    dt, horizon = step_and_horizon(tables)
    return {"dt": dt[None], "horizon": horizon[None]}
