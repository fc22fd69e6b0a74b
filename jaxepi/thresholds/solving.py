"""λ of a whole model, as compiled code that reports faults and never calls back to the host."""

from collections.abc import Callable
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from .._backends.compiling import Effort, jit
from .._numerics.random import Stream
from .._numerics.types import Scalar, ScalarLike
from ..checks import is_traced
from ..model import Model, as_model
from .assumptions import not_linear
from .differentiability import guard_derivative, guard_tie
from .error_estimates import rate_and_error, resolutions_differ
from .estimate import DECISIVE_ERRORS, Estimate, Threshold
from .faults import Fault, flag, is_of_method
from .host_loops import as_argument
from .invasion import Invasion, invasions
from .linearisation import kinked_terms
from .method_choice import (
    METHODS,
    ChosenMethod,
    Method,
    choose_method,
    follows_start,
    second_choice,
)
from .methods.sampling_plan import FromStart, MonteCarlo
from .preconditions import refuse_undefined
from .shapes import ByBlock, Faults, Measurement
from .solution import Solution

P = ParamSpec("P")
T = TypeVar("T")


class Problem(NamedTuple):
    """All that λ depends on."""

    model: Model
    method: Method
    stream: Stream


class Tabulation(NamedTuple):
    """Each block's solutions, by resolution and replicate, and what they come to."""

    tables: list[Solution]
    threshold: Threshold
    """Its derivative does not watch for ties between the blocks."""
    faults: Faults


def prepared(model: Model) -> Model:
    """The model in JAX's current precision, unless it is plain that it has no λ."""
    return refuse_undefined(as_model(model))


def solve(model: Model, method: Method, stream: Stream) -> tuple[Threshold, Faults]:
    """λ, and the bits of any faults."""

    def run(method: Method) -> tuple[Threshold, Faults]:
        tables, rate, faults = tabulate(model, method, stream)
        return combined(tables, rate.method) if is_traced(rate) else (rate, faults)

    return with_fallback(run, model, method)


def with_fallback(
    run: Callable[[Method], tuple[T, Faults]], model: Model, method: Method
) -> tuple[T, Faults]:
    """`run(method)`, or by a method that assumes less if its faults are known and call for one."""
    second = second_choice(method)
    # This fault can be known beforehand, which spares a run.
    if second and kinked_terms(model.equations) and is_of_method(jit(not_linear)(model)):
        return run(second)
    result, faults = run(method)
    return run(second) if second and is_of_method(faults) else (result, faults)


def compiled(function: Callable[P, T], model: Model, method: Method) -> Callable[P, T]:
    """A function that computes λ of this model, compiled as hard as its method is worth."""
    long = model.equations.axes or method_for(model, method) in ("time-average", "monte-carlo")
    return jit(function, Effort.SOME if long else Effort.LEAST)


def tabulate(
    model: Model, method: Method, stream: Stream, infectivity: ScalarLike = 1.0
) -> Tabulation:
    """New infections are multiplied by `infectivity`, so that R0 needs no code of its own."""
    return compiled(_tabulate, model, method)(model, method, stream, as_argument(infectivity))


def _tabulate(model: Model, method: Method, stream: Stream, infectivity: Scalar) -> Tabulation:
    pairs = chosen_methods(model, method)
    tables = [
        table_of(guard_derivative(block).with_infectivity(infectivity), chosen, stream)
        for block, chosen in pairs
    ]
    return Tabulation(tables, *combined(tables, weakest_method(pairs), watch_ties=False))


@jit
def combined(
    tables: list[Solution], method: str, watch_ties: bool = True
) -> tuple[Threshold, Faults]:
    """λ as the largest growth rate of any block, and the bits of any faults."""
    values, errors = map(jnp.stack, zip(*map(rate_and_error, tables), strict=True))
    return Threshold(*largest(values, errors, watch_ties), method), faults_of(tables)


@jit
def largest_estimate(found: list[Measurement], method: str) -> tuple[Estimate, Faults]:
    """The largest of one value for each block, and the bits of any faults."""
    values, errors, faults = map(jnp.stack, zip(*found, strict=True))
    return Estimate(*largest(values, errors), method), jnp.bitwise_or.reduce(faults)


def chosen_methods(model: Model, method: Method) -> list[tuple[Invasion, ChosenMethod]]:
    """Each block of the model with the method that solves it."""
    faults = 0 if follows_start(method) else not_linear(model)
    blocks = invasions(model, homogeneous=follows_start(method))
    return [(block, choose_method(block, method)._replace(faults=faults)) for block in blocks]


def table_of(invasion: Invasion, chosen: ChosenMethod, stream: Stream) -> Solution:
    """One block's solutions, by resolution and replicate.

    What its value and error do not need is left out, and so is neither computed nor returned.
    """
    if chosen.resolutions == "slopes":
        chosen = chosen._replace(resolutions="optional")
    table = chosen.tabulate(lambda *given: (None, chosen.solve(invasion, *given)), stream)[1]
    is_sampled = table.value.shape[1] > 1
    return table._replace(dfe=None, initial_bias=table.initial_bias if is_sampled else None)


def faults_of(tables: list[Solution]) -> Faults:
    """The bits of every fault in these tables."""
    faults = [
        table.faults.ravel() & ~flag(~resolutions_differ(table), Fault.UNDERFLOW)
        for table in tables
    ]
    return jnp.bitwise_or.reduce(jnp.concatenate(faults))


def largest(values: ByBlock, errors: ByBlock, watch_ties: bool = True) -> tuple[Scalar, Scalar]:
    """The largest value, with the largest error among those that could be it."""
    if len(values) > 1 and watch_ties:
        values = guard_tie(values, contenders(values, errors).sum() > 1)
    top = jnp.argmax(values)
    widest = jnp.max(jnp.where(contenders(values, errors), errors, errors[top]))
    return values[top], jax.lax.stop_gradient(widest)


def contenders(values: ByBlock, errors: ByBlock) -> Bool[Array, " blocks"]:
    """Which of the values could be the largest."""
    top = jnp.argmax(values)
    return values + DECISIVE_ERRORS * errors >= values[top] - DECISIVE_ERRORS * errors[top]


def weakest_method(pairs: list[tuple[Invasion, ChosenMethod]]) -> str:
    """The name under which a result that used all of these methods is reported."""
    return max((chosen.method for _, chosen in pairs), key=METHODS.index)


@jit
def method_for(model: Model, method: Method) -> str:
    """The method that `method` comes to for this model."""
    return weakest_method(chosen_methods(model, method))


def step_and_horizon(tables: list[Solution]) -> tuple[Scalar, Scalar]:
    """The shortest step and the longest horizon that Monte Carlo chose for any block."""
    dt = jnp.stack([jnp.min(table.dt) for table in tables]).min()
    return dt, jnp.stack([jnp.max(table.horizon) for table in tables]).max()


def with_step_and_horizon(method: Method, dt: Scalar, horizon: Scalar) -> Method:
    """The same choice of method, with the step and horizon of any Monte Carlo fixed."""
    if dt == jnp.inf:
        return method  # Whole sojourns are sampled, and there is no step.
    usual = FromStart() if follows_start(method) else MonteCarlo()
    given = method if isinstance(method, MonteCarlo) else usual
    return type(given)(given.paths, dt, horizon, given.max_steps, given.control_variates)
