"""Working until an error is small enough."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.random import Stream
from ..checks import as_positive, concrete
from ..errors import AccuracyWarning
from ..model import Model
from ..modules import stop_gradient
from .error_estimates import standard_error, tail_share, unseen_error
from .estimate import AbstractEstimate, Estimate, Threshold
from .faults import raise_faults
from .method_choice import Method
from .shapes import Faults
from .solution import Solution
from .solving import combined, step_and_horizon, tabulate, with_fallback, with_step_and_horizon

# The most work that is spent on a target, counted in default runs.
_MOST_WORK = 512


class _Attempt(NamedTuple):
    method: Method
    tables: list[Solution]
    estimate: Threshold


def refine(model: Model, method: Method, stream: Stream, target_error: float) -> Threshold:
    """λ to within `target_error` if that can be afforded, and otherwise the best that was found."""
    best = _attempt(model, method, stream)
    target = _as_target(target_error, best.estimate)
    if _error(best) > target and method == "auto" and best.estimate.method == "collocation":
        sampled = _reduce_error(model, _attempt(model, "monte-carlo", stream), stream, target)
        best = min(best, sampled, key=_error)
    elif best.estimate.method == "monte-carlo":
        best = _reduce_error(model, best, stream, target)
    _warn_if_missed(best.estimate, target)
    return best.estimate


def average_until(
    run: Callable[[Stream], Estimate], stream: Stream, target_error: float
) -> Estimate:
    """Average fresh Monte Carlo runs until the error is within the target."""
    estimate = first = run(stream)
    target, runs = _as_target(target_error, first), [first]
    while first.method == "monte-carlo" and (excess := _error(estimate) / target) > 1:
        if len(runs) * excess**2 > _MOST_WORK / 8:
            break
        runs.append(run(stream.child(2**20 + len(runs))))
        values, errors = jnp.stack([r.value for r in runs]), jnp.stack([r.error for r in runs])
        # Only the part of the error that shows as scatter between runs is reduced by averaging.
        scatter = jnp.minimum(stop_gradient(values).var(ddof=1), jnp.mean(errors**2))
        error = jnp.sqrt(jnp.mean(errors**2) - scatter * (1 - 1 / len(runs)))
        estimate = Estimate(values.mean(), error if len(runs) >= 4 else errors.max(), first.method)
    _warn_if_missed(estimate, target)
    return estimate


def _as_target(target_error: float, estimate: AbstractEstimate) -> float:
    if concrete(estimate.error) is None:
        raise ValueError(
            "target_error chooses the sample size from computed values, which are not available "
            "under jit and vmap. There, pass method=MonteCarlo(paths=...) instead."
        )
    return float(as_positive(target_error, "target_error"))


def _warn_if_missed(estimate: AbstractEstimate, target: float) -> None:
    if (error := _error(estimate)) > target:
        advice = " Turn on jax_enable_x64 for more digits." * (estimate.error.dtype == jnp.float32)
        warnings.warn(
            f"The error is {error:.2g}, and the target of {target:.2g} is out of reach of the "
            f"{estimate.method} method.{advice}",
            AccuracyWarning,
            stacklevel=4,
        )


def _error(found: AbstractEstimate | _Attempt) -> float:
    return float(stop_gradient(found.estimate if isinstance(found, _Attempt) else found).error)


def _attempt(model: Model, method: Method, stream: Stream) -> _Attempt:
    def run(method: Method) -> tuple[_Attempt, Faults]:
        tables, rate, _ = tabulate(model, method, stream)
        estimate, faults = combined(tables, rate.method)
        return _Attempt(method, tables, estimate), faults

    return raise_faults(*with_fallback(run, model, method))


def _reduce_error(model: Model, attempt: _Attempt, stream: Stream, target: float) -> _Attempt:
    """Reduce whichever part of the error is largest: chance, the step, or the burn-in."""
    best, cost, runs, spent = attempt, 1, 1, 1
    while _error(best) > target:
        table = max(stop_gradient(attempt.tables), key=lambda table: float(table.value[0].mean()))
        error, floor = _error(attempt), float(unseen_error(table))
        sampled = table.value.shape[1] > 1
        chance = float(standard_error(table.value[0]) * (1 + tail_share(table))) if sampled else 0
        dt, horizon = map(float, step_and_horizon(stop_gradient(attempt.tables)))
        if chance > 0.6 * error:
            more = math.ceil(runs * min(1.2 * (error / target) ** 2 - 1, 15))
            hopeless = cost * runs * (chance / target) ** 2 > _MOST_WORK
            if hopeless or spent + cost * more > _MOST_WORK:
                break
            fresh = [
                tabulate(model, attempt.method, stream.child(2**20 + spent + at)).tables
                for at in range(more)
            ]
            tables = jax.tree.map(lambda *parts: jnp.concatenate(parts, 1), attempt.tables, *fresh)
            estimate = raise_faults(*combined(tables, attempt.estimate.method))
            attempt = _Attempt(attempt.method, tables, estimate)
            runs, spent = runs + more, spent + cost * more
        else:
            dt, horizon = (dt, 2 * horizon) if floor > 0.5 * error else (dt / 2, horizon)
            cost, runs = 2 * cost, 1
            rounding = floor > 0.5 * error and floor < 1e4 * np.finfo(table.value.dtype).eps / dt
            if rounding or dt == math.inf or (spent := spent + cost) > _MOST_WORK / 4:
                break
            finer = with_step_and_horizon(attempt.method, jnp.array(dt), jnp.array(horizon))
            attempt = _attempt(model, finer, stream)
        best = min(best, attempt, key=_error)
    return best
