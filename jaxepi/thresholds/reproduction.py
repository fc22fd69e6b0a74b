"""R0, for any environment."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int
from sympy import Symbol

from .._backends.compiling import is_transformed, jit
from .._numerics import linalg
from .._numerics.random import Stream, as_stream
from .._numerics.types import Key, Scalar, ScalarLike
from ..expressions.symbols import mentions
from ..model import Model
from ..modules import stop_gradient
from .differentiability import guard_derivative
from .disease_free import equilibrium
from .estimate import Estimate
from .faults import Fault, flag, raise_faults
from .host_loops import arrays, as_argument, at_each
from .invasion import invasions
from .linearisation import INFECTIVITY, blocks
from .method_choice import Method, follows_start
from .perron import leading_eigenvalue
from .refinement import average_until
from .roots import Root, find_root, implicit, open_bracket
from .shapes import Faults, Matrix, Measurement, Vector
from .solving import (
    Problem,
    Tabulation,
    chosen_methods,
    combined,
    compiled,
    largest_estimate,
    method_for,
    prepared,
    tabulate,
    with_fallback,
)

Tabulator = Callable[[Model, Method, Stream, ScalarLike], Tabulation]
"""What does the work of `tabulate`."""


def r0(
    model: Model, *, method: Method = "auto", key: Key = 0, target_error: float | None = None
) -> Estimate:
    """The basic reproduction number R0, in a constant, periodic or random environment.

    R0 is the factor by which the rates of new infections must be divided to make λ = 0, so R0 > 1
    just when λ > 0. New infections are the model's `infections`, or else all the flows that enter
    the infected set from outside it. The amplitude of any noise on them is left as it is.

    In a constant environment without noise, this is the spectral radius of the next-generation
    matrix at the disease-free equilibrium, R0 = ρ(F V⁻¹) (van den Driessche and Watmough, 2002).

    Args:
        model, method, key, target_error: as for `threshold`.

    Returns:
        An `Estimate` of R0, with its `value`, `error` and `method`.

    Raises:
        ThresholdError: as for `threshold`, or if R0 is infinite because the infected do not decline
            even without new infections.

    Examples:
        >>> sis = je.Model(
        ...     {"S": 0.99, "I": 0.01},
        ...     ["S -> I: beta * S * I", "I -> S: gamma * I"],
        ...     infected=["I"],
        ...     parameters={"beta": [0.1, 0.5], "gamma": 0.2},
        ...     environment=je.Markov([[-1, 1], [1, -1]]),
        ... )
        >>> print(f"{je.r0(sis):.3f}")
        1.500
    """
    model, stream = prepared(model), as_stream(key)

    def run(stream: Stream) -> Estimate:
        traced = is_transformed((model, method, stream))

        def solve(method: Method) -> tuple[Estimate, Faults]:
            solver = compiled(solve_r0, model, method) if traced else solve_r0
            return solver(model, method, stream)

        return raise_faults(*with_fallback(solve, model, method))

    return run(stream) if target_error is None else average_until(run, stream, target_error)


def solve_r0(
    model: Model, method: Method, stream: Stream, tabulator: Tabulator = tabulate
) -> tuple[Estimate, Faults]:
    """R0, and the bits of any faults."""
    count = len(blocks(model.equations, follows_start(method)))
    found = [_of_block(at, Problem(model, method, stream), tabulator) for at in range(count)]
    return largest_estimate(found, method_for(model, method))


def _of_block(at: int, inputs: Problem, tabulator: Tabulator) -> Measurement:
    def growth(inputs: Problem, factor: ScalarLike) -> Measurement:
        tables, whole, _ = tabulator(*inputs, factor)
        rate, faults = combined([tables[at]], whole.method)
        return rate.value, rate.error, faults

    model, method, _ = inputs
    block = blocks(model.equations, follows_start(method))[at]
    if not mentions(block.expressions, [Symbol(INFECTIVITY)]):
        value, _, faults = growth(inputs, 1.0)
        return jnp.zeros(()), jnp.zeros(()), faults | flag(value > 0, Fault.SELF_SUSTAINING)
    in_jumps = mentions((action.rate for action in block.actions), [Symbol(INFECTIVITY)])
    if block.size(block.infected) == 1 and not in_jumps:
        return _by_ratio(*at_each(functools.partial(growth, inputs), as_argument([0, 1])))
    if _is_constant(model, method, at):
        return _by_next_generation(model, at, growth(inputs, 1.0)[2])

    fixed, exp = stop_gradient(inputs), arrays().exp
    root = find_root(lambda log: growth(fixed, exp(log)), open_bracket())
    log = arrays().where(root.found, root.point, 0)
    log = implicit(inputs, log, function=lambda log, inputs: growth(inputs, jnp.exp(log))[0])
    return _by_root(root, log)


@jit
def _is_constant(model: Model, method: Method, at: int) -> bool:
    invasion, chosen = chosen_methods(model, method)[at]
    is_constant = model.environment is None and not invasion.is_seasonal
    return chosen.method == "exact" and is_constant and not invasion.is_wide


@jit
def _by_root(root: Root, log: Scalar) -> Measurement:
    value = jnp.where(root.found, jnp.exp(-log), 0)
    error = jnp.where(root.found, jax.lax.stop_gradient(value) * root.error, jnp.exp(-root.point))
    return value, error, root.faults | flag(~root.found & (root.point < 0), Fault.SELF_SUSTAINING)


@jit
def _by_ratio(values: Vector, errors: Vector, faults: Int[Array, " n"]) -> Measurement:
    """With one infected compartment, λ is affine in the factor on new infections."""
    loss, (without, actual) = -values[0], jax.lax.stop_gradient(values)
    error = (errors[1] + jnp.abs(actual / without) * errors[0]) / jnp.abs(without)
    value = 1 + values[1] / loss
    return value, error, faults[0] | faults[1] | flag(loss <= 0, Fault.SELF_SUSTAINING)


@jit
def _by_next_generation(model: Model, at: int, faults: Faults) -> Measurement:
    """The spectral radius of F V⁻¹, which is differentiable even where nothing is transmitted."""
    invasion = guard_derivative(invasions(model)[at])
    dfe = equilibrium(invasion)

    def matrix(infectivity: Scalar) -> Matrix:
        return invasion.with_infectivity(infectivity).matrices(dfe.state)[0]

    progression = matrix(jnp.zeros(()))
    infection = jax.jvp(matrix, (jnp.ones(()),), (jnp.ones(()),))[1]
    residence = linalg.inverse(-progression)
    # Only the compartments that new infections enter matter, and the others would add zeros.
    equations, infected = invasion.model.equations, invasion.model.infected
    is_entered = [mentions([equations.drift(name)], [Symbol(INFECTIVITY)]) for name in infected]
    entered = np.flatnonzero(np.repeat(is_entered, [equations.size([name]) for name in infected]))
    value, error, _ = leading_eigenvalue((infection @ residence)[np.ix_(entered, entered)])
    decay = leading_eigenvalue(jax.lax.stop_gradient(progression)).value
    conditioning = jnp.abs(jnp.diag(residence) * jnp.diag(progression)).sum()
    error += jax.lax.stop_gradient(dfe.precision * conditioning * value)
    return value, error, faults | flag(decay >= 0, Fault.SELF_SUSTAINING)
