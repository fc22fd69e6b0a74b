"""λ at many settings of a model, in compiled chunks."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.compiling import is_transformed
from .._numerics.random import Stream
from ..checks import as_floats, concrete
from ..errors import ModelError
from ..model import Model
from ..model.identity import as_json, identity, probes
from ..model.parameter_sets import at_setting, count_rows, row, telling_rows
from ..model.references import checked, find_reference, set_parameters
from ..parallel.chunks import across_devices, joined, padded_rows, power_of_two_above
from ..parallel.job import Job, Piece, run_job
from ..parallel.kernels import Function
from ..parallel.machine import cores
from ..parallel.store import Store, fingerprint
from ..thresholds.estimate import Threshold
from ..thresholds.faults import is_of_method, is_refused, refuse_faults
from ..thresholds.method_choice import METHODS, Method
from ..thresholds.solving import method_for, prepared, solve, step_and_horizon, tabulate, with_pace

if TYPE_CHECKING:
    from distributed import Client

# Each point of a collocation holds a large matrix, and one of Monte Carlo is a batch already.
_LARGEST_CHUNK = {"exact": 1024, "collocation": 8, "time-average": 1, "monte-carlo": 1}

_SHARES = 64

_Settings = dict[str, np.ndarray]
_Columns = dict[str, Any]


class _Sources(NamedTuple):
    model: Model
    method: Method
    stream: Stream


def as_bounds(model: Model, name: str, bounds: Any) -> tuple[Array, Array]:
    """The lower and upper bound of a reference."""
    find_reference(model, name)
    if not hasattr(bounds, "__len__") or isinstance(bounds, str) or len(bounds) != 2:
        raise ModelError(f"The bounds of {name!r} must be a pair (lower, upper), not {bounds!r}.")
    low, high = (as_floats(bound, f"A bound of {name!r}") for bound in bounds)
    known = concrete(low > high)
    if known is not None and known.any():
        raise ModelError(f"The lower bound of {name!r} is above its upper bound: {bounds!r}.")
    return low, high


def vetted(model: Model, settings: Mapping[str, Any]) -> Model:
    """The model at these settings, after every check that comes before computing λ."""
    with at_setting(settings):
        return prepared(checked(set_parameters(model, settings)))


def thresholds_at(
    model: Model,
    settings: _Settings,
    method: Method,
    stream: Stream,
    label: str | None = None,
    client: "Client | None" = None,
    store: str | os.PathLike[str] | None = None,
) -> Threshold:
    """λ at each row of the `settings`. Monte Carlo uses the same random numbers for every row."""
    if is_transformed((model, settings)):
        raise ValueError(
            "This cannot run under jit, grad or vmap. There, use vmap over threshold instead."
        )
    models = [vetted(model, setting) for setting in telling_rows(model, settings)]
    name, count = method_for(models[0], method), count_rows(settings)
    # The pieces of a store must not depend on the number of cores.
    here = client is None and store is None
    shares = max(cores(), jax.local_device_count()) if here else _SHARES
    size = min(_LARGEST_CHUNK[name], power_of_two_above(count / shares))
    chunks = [row(settings, at) for at in padded_rows(count, size)]
    pieces = across_devices(chunks)

    sources, kept = _Sources(model, method, stream), None
    if store is not None:
        about = identity(model) | {"method": as_json(method), "key": as_json(tuple(stream))}
        about["points"] = [[name, fingerprint(values)] for name, values in settings.items()]
        about["piece size"] = size * jax.local_device_count()
        kept = Store(store, {"job": "sweep", **about}, probes(model))

    def run(function: Function, label: str | None, store: Store | None) -> _Columns:
        return joined(run_job(Job(function, sources, _piece), pieces, label, client, store), count)

    if name == "monte-carlo":
        # The same step and horizon everywhere keep the noise the same, and so the curve smooth.
        paces = run(_paces, None, None)
        pace = with_pace(method, paces["dt"].min(), paces["horizon"].max())
        sources = sources._replace(method=pace)
    found = run(_thresholds, label, kept)
    for at in np.flatnonzero(is_refused(found["faults"])):
        setting, faults = row(settings, at), found["faults"][at]
        turned_model = vetted(model, setting)
        if is_of_method(faults):
            estimate, faults = solve(turned_model, method, stream)
            found["threshold"][at], found["error"][at] = estimate.value, estimate.error
            found["faults"][at], name = faults, max(name, estimate.method, key=METHODS.index)
        if is_refused(faults):
            with at_setting(setting):
                refuse_faults(None, faults)
    refuse_faults(None, np.bitwise_or.reduce(found["faults"]))
    return Threshold(jnp.asarray(found["threshold"]), jnp.asarray(found["error"]), name)


def _piece(sources: _Sources, piece: Piece, results: list[_Columns]) -> _Columns:
    return joined(results, sum(map(count_rows, piece)))


def _thresholds(sources: _Sources, settings: _Settings) -> _Columns:
    def at(setting: _Settings) -> _Columns:
        model, method, stream = sources
        estimate, faults = solve(set_parameters(model, setting), method, stream)
        return {"threshold": estimate.value, "error": estimate.error, "faults": faults}

    if count_rows(settings) == 1:
        # Batching over a single point would only make the loops inside it slower.
        return jax.tree.map(lambda leaf: leaf[None], at(jax.tree.map(lambda x: x[0], settings)))
    return jax.vmap(at)(settings)


def _paces(sources: _Sources, settings: _Settings) -> _Columns:
    """The step and horizon that Monte Carlo would choose; the sampling itself is dead code."""
    model = set_parameters(sources.model, jax.tree.map(lambda values: values[0], settings))
    tables, _ = tabulate(model, sources.method, sources.stream)
    dt, horizon = step_and_horizon(tables)
    return {"dt": dt[None], "horizon": horizon[None]}
