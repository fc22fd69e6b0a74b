"""Expressions to JAX arrays."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import sympy
from jax import Array
from sympy import Expr, Symbol

from ..errors import ModelError
from .arithmetic import Floor
from .mixing import Mixing, mixings
from .symbols import Bracketed, Call, Choice, Faint, at_zero, cosh, mentions, sinh, tanh

_ELEMENTARY: dict[type, Callable[..., Array]] = {
    sympy.exp: jnp.exp,
    sympy.log: jnp.log,
    sympy.sin: jnp.sin,
    sympy.cos: jnp.cos,
    sympy.tan: jnp.tan,
    sympy.cot: lambda x: 1 / jnp.tan(x),
    sinh: jnp.sinh,
    cosh: jnp.cosh,
    tanh: jnp.tanh,
    sympy.atan: jnp.arctan,
    sympy.Abs: jnp.abs,
    sympy.sign: jnp.sign,
    Floor: jnp.floor,
    Choice: lambda a, b, low, high: jnp.where(a < b, low, high),
    Bracketed: lambda value: value,
    Faint: lambda part, total: _faint(part, total),
}


def evaluate(
    expressions: Sequence[Expr],
    values: Mapping[Any, Any],
    functions: Mapping[str, Callable],
    compartments: frozenset[Symbol] = frozenset(),
    may_be_empty: frozenset[Symbol] = frozenset(),
) -> list[Array]:
    """Evaluate expressions at scalar `values` of their symbols, computing shared parts once.

    Where the divisor is a population that `may_be_empty`, 0 / 0 is 0.
    """
    known, products = dict(values), mixings(tuple(expressions), compartments)

    def value(node: Any) -> Any:
        if node not in known:
            known[node] = compute(node)
        return known[node]

    def compute(node: Any) -> Any:
        if node.is_Atom:
            return float("inf") if node is sympy.zoo else float(node)
        if (mixing := products.get(node)) is not None:
            at = mixing.sums.index(node)
            return value(mixing.factors[at]) * mixed(mixing)[at]
        if (rewritten := _without_cancellation(node)) is not None:
            function, factor, argument = rewritten
            return float(factor) * function(value(argument))
        if isinstance(node, sympy.Add):
            return functools.reduce(operator.add, map(value, node.args))
        if isinstance(node, sympy.Mul | sympy.Pow):
            return product(sympy.Mul.make_args(node))
        if isinstance(node, Call):
            name, orders, *arguments = node.args
            function = scalar_function(str(name), functions[str(name)], orders.args)
            return function(*(jnp.asarray(value(argument), float) for argument in arguments))
        return _ELEMENTARY[type(node)](*map(value, node.args))

    @functools.cache
    def mixed(mixing: Mixing) -> tuple[Array, ...]:
        weights = _stacked([value(weight) for row in mixing.weights for weight in row])
        parts = _stacked(list(map(value, mixing.parts)))
        return jnp.unstack(weights.reshape(-1, len(parts)) @ parts)

    def product(factors: Sequence[Any]) -> Any:
        above, below = [], []
        for factor in factors:
            base, exponent = factor.args if factor.is_Pow else (factor, sympy.S.One)
            if exponent.is_Number and exponent < 0:
                below.append((base, power(value(base), -exponent)))
            else:
                above.append(power(value(base), exponent))
        result = functools.reduce(operator.mul, above) if above else 1.0
        for base, divisor in below:
            if _vanishes_with(base, may_be_empty):
                divisor = jnp.where((divisor == 0) & (result == 0), 1, divisor)
            result = divide(result, divisor)
        return result

    def power(base: Any, exponent: Any) -> Any:
        if exponent.is_Integer:
            return base if exponent == 1 else base ** int(exponent)
        return root(base) if exponent == sympy.S.Half else _power(base, value(exponent))

    return [jnp.asarray(value(expression), float) for expression in expressions]


@functools.lru_cache(maxsize=2**12)
def _vanishes_with(divisor: Expr, symbols: frozenset[Symbol]) -> bool:
    return mentions([divisor], symbols) and at_zero(divisor, map(str, symbols)) == 0


def _without_cancellation(node: Any) -> tuple[Callable, Any, Any] | None:
    """c (exp(x) − 1) or log(1 + x) as a function, c and x. As written, a small x would be lost."""
    if isinstance(node, sympy.log):
        constant, rest = node.args[0].as_coeff_Add()
        return (jnp.log1p, 1, rest) if float(constant) == 1 else None
    if isinstance(node, sympy.Add) and len(node.args) == 2:
        constant, rest = node.as_coeff_Add()
        factor, power = rest.as_coeff_Mul()
        if isinstance(power, sympy.exp) and float(constant + factor) == 0:
            return jnp.expm1, factor, power.args[0]
    return None


def _stacked(values: list[Any]) -> Array:
    if all(isinstance(value, float) for value in values):
        return jnp.asarray(values, float)
    return jnp.stack(values, dtype=float)


@jax.custom_jvp
def divide(numerator: Any, denominator: Any) -> Array:
    """A quotient whose derivative does not square the denominator, which could underflow."""
    return jnp.divide(numerator, denominator)


@divide.defjvp
def _divide_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    quotient = divide(*primals)
    return quotient, divide(tangents[0] - quotient * tangents[1], primals[1])


def _faint(part: Any, total: Any) -> Array:
    """With nothing to share out any ratio will do, since it multiplies an empty compartment."""
    empty = total == 0
    share = divide(jnp.where(empty, 1, part), jnp.where(empty, 1, total))
    return share * float(jnp.finfo(jnp.result_type(float)).eps) ** 1.5


def root(value: Any) -> Array:
    """A square root whose derivative at an empty compartment is zero rather than NaN."""
    empty = value == 0
    return jnp.where(empty, 0, jnp.sqrt(jnp.where(empty, 1, value)))


def _power(base: Any, exponent: Any) -> Array:
    """A power with the same care at zero as `root`."""
    empty = base == 0
    at_zero = jnp.where(exponent == 1, base, jnp.power(0.0, jax.lax.stop_gradient(exponent)))
    return jnp.where(empty, at_zero, jnp.power(jnp.where(empty, 1.0, base), exponent))


def scalar_function(name: str, function: Callable, orders: Sequence[Any] = ()) -> Callable:
    """A user's function with checks, differentiated so many times in each argument."""

    def scalar(*arguments: Array) -> Array:
        try:
            result = jnp.asarray(function(*arguments), float)
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"The function {name!r} failed when called with {len(arguments)} scalar(s). It "
                f"must be written with jax.numpy. It said: {error}"
            ) from error
        if result.size != 1:
            raise ModelError(f"The function {name!r} must return one number, not {result.shape}.")
        return result.reshape(())

    derivative: Callable = scalar
    for argument, order in enumerate(orders):
        for _ in range(int(order)):
            derivative = jax.jacfwd(derivative, argument)
    return derivative
