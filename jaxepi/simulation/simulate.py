"""Batches of paths."""

import warnings
from collections.abc import Sequence

import diffrax
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._backends.compiling import is_transformed
from .._numerics.types import Key, Numbers
from ..checks import as_count, error_if, is_traced, on_host
from ..errors import LimitWarning, SimulationError
from ..model import Model
from ..model.names import as_strings, lookup
from ..solvers.base import Status
from .batch import Batch, as_path_count
from .failures import explain_among
from .planning import make_plan
from .request import Request
from .run import Run


def simulate(
    model: Model,
    ts: Numbers,
    *,
    key: Key,
    paths: int = 1,
    over: object = None,
    dt: ArrayLike | None = None,
    method: str = "continuous",
    solver: diffrax.AbstractSolver | None = None,
    tolerance: ArrayLike | None = None,
    max_steps: int = 10**8,
    chunk_size: int | None = None,
    new: Sequence[str] = (),
    throw: bool = True,
    progress: bool = True,
) -> Run:
    """Simulate paths of a model from `ts[0]`, switching at the exact switching times.

    Usable inside `jit` and `vmap`. Continuous paths are differentiable in parameters and initial
    values.

    Args:
        model: the model.
        ts: the times at which values are wanted, in increasing order.
        key: an integer or a JAX key. Path k depends only on this and on k.
        paths: the number of paths.
        over: sets of parameters, as a mapping or DataFrame from names, as in `sensitivity`, to one
            value per set. Each result then gains a first axis, and all sets share random numbers.
        dt: the longest step. By default it is chosen from the model's fastest rate.
        method: "continuous" for differential equations. For whole individuals, "gillespie" is
            exact, and "tau-leap" is an approximation for large populations.
        solver: a diffrax solver. The default is `PositiveHeun` with Brownian noise, and a
            high-order Runge–Kutta method without.
        tolerance: without Brownian noise, the relative error allowed in each step. The default is
            1e-10 in float64 and 1e-6 in float32.
        max_steps: the step budget of each path. Under "gillespie" each event is a step.
        chunk_size: how many paths are stepped together. It changes only the speed.
        new: compartments whose inflow to add up now. For any other, the first `run.new`
            simulates the paths again.
        throw: whether a failed path raises `SimulationError`, or is marked in `run.failed`.
        progress: whether a long job shows a progress bar, in a terminal or a notebook.
    """
    chunk = None if chunk_size is None else as_count(chunk_size, "chunk_size")
    plan = make_plan(model, ts, key, over, dt, solver, tolerance, max_steps, throw, method)
    batch = Batch(plan, as_path_count(paths), chunk)
    # Adding up inflows costs a fifth more time and doubles the memory, so it waits until they are
    # asked for. Under a transformation there is no later, but XLA drops what goes unused.
    traced = is_transformed(plan)
    asked = {lookup(name, plan.model.state_names, "compartment") for name in as_strings(new, "new")}
    counted = tuple(name for name in plan.model.equations.targets if traced or name in asked)
    saved, last = batch.run(counted, label="Simulating" if progress else None)

    failed = jax.device_put(on_host(last.status) != Status.ARRIVED)
    if throw:
        message = (
            "A path failed. Run simulate outside jit and vmap to see why, or pass throw=False."
        )
        remedy = "Pass throw=False to keep the other paths."
        saved = error_if(
            saved, failed, message, SimulationError, lambda: f"{explain_among(plan, last)} {remedy}"
        )
    run = Run(
        model=plan.model,
        over=plan.over,
        ts=plan.ts,
        dt=plan.engine.stepper.dt,
        method=method,
        request=Request(
            key=jnp.asarray(on_host(plan.stream)),
            dt=None if dt is None else jnp.asarray(dt, float),
            tolerance=None if tolerance is None else jnp.asarray(tolerance, float),
            method=method,
            solver=solver,
            max_steps=int(max_steps),
        ),
        regime=saved.regime,
        posterior=saved.posterior,
        steps=last.steps,
        failed=failed,
        _amounts=saved.amounts,
        _exponents=saved.exponents,
        _inflows=saved.inflows,
        _batch=None if traced else batch,
        _shortages=saved.limited,
    )
    if not is_traced((saved.limited, plan.ts)) and (limits := run.describe_limits()):
        warnings.warn(f"{limits} See run.limited.", LimitWarning, stacklevel=2)
    return run
