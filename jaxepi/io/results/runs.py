"""A run as a dataset that lacks nothing, and back.

The variables that only loading needs have a dot in their names, as no compartment can.
"""

import json
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray

from ..._numerics.random import Stream, as_stream
from ...checks import is_single, is_traced
from ...compat import enable_x64
from ...errors import StoreError
from ...simulation import Run
from ...simulation.request import Request, described, solver_from
from ...simulation.run import free_name
from ...solvers.discrete.counts import NO_COUNT
from ...solvers.flux_limiter import NOT_LIMITED
from ...solvers.layout import layout_of
from ..model_files import from_text
from ..model_files.provenance import provenance


def as_dataset(run: Run) -> xarray.Dataset:
    """`run.to_xarray()`, with the rest of the run and how to simulate it again."""
    if is_traced(run) or run.regime.ndim != (2 if run.over is None else 3):
        raise ValueError("Save one run at a time, outside jit, grad and vmap.")
    dataset, model, request = run.to_xarray(), run.model, run.request
    axes = dataset[model.state_names[0]].dims
    rest = {"path.steps": run.steps, "path.failed": run.failed, "step.longest": run.dt}
    if dataset[free_name("limited", model)].any():
        rest["limited.compartment"] = run._shortages
    for at, exponents in enumerate(run._exponents):
        if np.any(exponents):
            rest[f"depth.{at}"] = exponents
            rest |= {f"scaled.{n}": run._amounts[n] for n in layout_of(model.equations).groups[at]}
    dataset = dataset.assign({name: (axes[: x.ndim], np.asarray(x)) for name, x in rest.items()})
    arguments = {name: value for name, value in request.arguments().items() if name != "key"}
    arguments |= {
        "solver": described(request.solver),
        "over": [*(run.over or ())],
    }
    with enable_x64(run.ts.dtype == jnp.float64):
        about = provenance("simulate", model, Stream(*np.asarray(request.key)), **arguments)
    return dataset.assign_attrs(about, shape=json.dumps(run.regime.shape))


def is_whole(dataset: xarray.Dataset) -> bool:
    """Whether a dataset is still a run, and not a part of one or a summary of it."""
    shape = tuple(json.loads(dataset.attrs["shape"]))
    first = next(iter(dataset.data_vars.values()))
    return "path.steps" in dataset and first.shape == shape


def from_dataset(
    dataset: xarray.Dataset, label: str, functions: Mapping[str, Callable] | None
) -> Run:
    """The run, in the precision in which it was simulated."""
    if absent := [
        name for name in dataset.attrs["functions"].split() if name not in (functions or ())
    ]:
        raise StoreError(
            f"Its model calls the Python functions {absent}, which no file can hold. Pass them in "
            "functions={...}, or open the file with xarray or pandas."
        )
    with enable_x64(dataset.attrs["precision"] == "float64"):
        return _run(
            dataset, from_text(dataset.attrs["model"], label, warn=False, functions=functions)
        )


def _run(dataset: xarray.Dataset, model: Any) -> Run:
    arguments = json.loads(dataset.attrs["arguments"])
    discrete = arguments["method"] != "continuous"

    def array(name: str, otherwise: Any = None) -> Any:
        return jnp.asarray(dataset[name].values) if name in dataset.variables else otherwise

    def amounts(name: str) -> jax.Array:
        values = dataset[name].values
        if discrete and is_single() and name not in model.variables:
            values = np.nan_to_num(values, nan=NO_COUNT).astype(np.int32)
        return jnp.asarray(values)

    def number(name: str) -> jax.Array | None:
        return None if arguments[name] is None else jnp.asarray(arguments[name], float)

    regime = array(free_name("regime", model))
    groups = () if discrete else layout_of(model.equations).groups
    sets = [name for name in dataset.coords if free_name("set", model) in dataset[name].dims]
    over = {name: array(name if name in sets else f"{name}_") for name in arguments["over"]}
    return Run(
        model=model,
        over=over or None,
        ts=array(free_name("time", model)),
        dt=array("step.longest"),
        method=arguments["method"],
        request=Request(
            key=jnp.stack(as_stream(int(dataset.attrs["key"]))),
            dt=number("dt"),
            tolerance=number("tolerance"),
            method=arguments["method"],
            solver=solver_from(arguments["solver"]),
            max_steps=arguments["max_steps"],
        ),
        regime=regime,
        posterior=array(free_name("posterior", model)),
        steps=array("path.steps"),
        failed=array("path.failed"),
        _amounts={
            name: amounts(f"scaled.{name}" if f"scaled.{name}" in dataset else name)
            for name in model.state_names
        },
        _exponents=tuple(array(f"depth.{at}", jnp.zeros_like(regime)) for at in range(len(groups))),
        _inflows={n: amounts(free_name(f"new_{n}", model)) for n in model.equations.targets},
        _shortages=array("limited.compartment", jnp.full_like(regime, NOT_LIMITED)),
        _batch=None,
    )
