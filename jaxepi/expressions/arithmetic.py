"""The operations that an expression may use, kept from SymPy's unbounded exact arithmetic."""

import functools
import math
from collections.abc import Callable

import sympy
from sympy import Expr

from ..errors import ModelError
from .limits import (
    HIGHEST_POWER,
    MOST_DEPTH,
    MOST_LAYERS,
    MOST_NODES,
    MOST_NODES_IN_EXPONENT,
    extent,
)
from .symbols import ZERO, Choice, Function, cosh, factors_of, sinh, tanh

TOO_DEEP = f"an expression, with its definitions, may be nested at most {MOST_DEPTH} deep."
# Past these, a constant is held as a float.
_EXACT_BITS, _EXACT_DEPTH, _EXACT_POWER, _EXACT_EXPONENT = 64, 2, 16, 1_000


def choice(a: Expr, b: Expr, low: Expr, high: Expr) -> Expr:
    if extent(a).is_constant and extent(b).is_constant:
        return low if float(a) < float(b) else high
    return Choice(a, b, low, high)


def _extreme(*values: Expr, least: bool) -> Expr:
    # A choice holds each side twice, so a chain of them would double with every value.
    if len(values) == 1:
        return values[0]
    half = (len(values) + 1) // 2
    a, b = _extreme(*values[:half], least=least), _extreme(*values[half:], least=least)
    return choice(a, b, a, b) if least else choice(a, b, b, a)


class Floor(Function):
    """Rounds down, with the derivative that holds almost everywhere."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return ZERO


def _floor(value: Expr) -> Expr:
    if not extent(value).is_constant:
        return Floor(value)
    return sympy.Integer(math.floor(value if value.is_Rational else complex(value).real))


# Each built-in function, with its number of arguments; None is two or more.
BUILT_IN: dict[str, tuple[Callable[..., Expr], int | None]] = {
    **{name: (getattr(sympy, name), 1) for name in ("log", "sqrt", "sin", "cos", "tan", "atan")},
    **{function.__name__: (function, 1) for function in (sinh, cosh, tanh)},
    "exp": (lambda x: sympy.exp(_rounded(x)), 1),
    "ln": (sympy.log, 1),
    "log10": (lambda x: sympy.log(x) / math.log(10), 1),
    "abs": (lambda x: choice(x, ZERO, -x, x), 1),
    "step": (lambda x: choice(x, ZERO, ZERO, sympy.S.One), 1),
    "floor": (_floor, 1),
    "mod": (lambda x, period: x - period * _floor(x / period), 2),
    "min": (functools.partial(_extreme, least=True), None),
    "max": (functools.partial(_extreme, least=False), None),
}


def power(base: Expr, exponent: Expr) -> Expr:
    """The base to the exponent."""
    if extent(exponent).nodes > MOST_NODES_IN_EXPONENT:
        raise ModelError(
            f"an exponent may have at most {MOST_NODES_IN_EXPONENT} numbers, names and operations. "
            "Write a^b as exp(b * log(a))."
        )
    if exponent.is_Float and float(exponent) == 0.5:
        exponent = sympy.S.Half
    return base ** _rounded(_short(exponent))


def bounded(result: Expr) -> Expr:
    """The result of one operation, if it is within the limits, with any long constant rounded."""
    size = extent(result)
    if size.layers > MOST_LAYERS:
        raise ModelError(f"functions and powers may be nested at most {MOST_LAYERS} deep.")
    if size.depth > MOST_DEPTH:
        raise ModelError(TOO_DEEP)
    if size.nodes > MOST_NODES:
        raise ModelError(
            f"with its definitions written out, an expression may have at most {MOST_NODES:,} "
            "numbers, names and operations. Simplify it."
        )
    factors = factors_of(result)
    for exponent in (factor.as_base_exp()[1] for factor in factors if factor.args):
        scale = exponent.as_coeff_Mul()[0]
        if scale.is_Rational and abs(scale) > HIGHEST_POWER:
            raise ModelError(f"repeated powers may reach at most the power {HIGHEST_POWER:,}.")
    constants = [factor for factor in factors if extent(factor).is_constant]
    constant = sympy.Mul(*constants)
    if not constants:
        return result
    value = complex(sympy.nan if constant.has(sympy.zoo) else constant)
    if value.imag or not math.isfinite(value.real):
        raise ModelError("a part of this expression is not a finite real number.")
    long = any(max(abs(r.p), r.q) >> _EXACT_BITS for r in constant.atoms(sympy.Rational))
    # Roots of roots, and products of roots, would soon have a denominator that `_short` forbids.
    long |= any(
        isinstance(p.exp, sympy.Rational) and p.exp.q > 3 for p in constant.atoms(sympy.Pow)
    )
    if long or extent(constant).depth > _EXACT_DEPTH or (constant and not value):
        return sympy.Mul(value.real, *(f for f in factors if f not in constants))
    return result


def _short(exponent: Expr) -> Expr:
    """As a float if SymPy would need huge integers for it, as in 9**9**9 or 1 / 700^(1/9999)."""
    is_long = isinstance(exponent, sympy.Rational) and max(abs(exponent), exponent.q) > _EXACT_POWER
    return sympy.Float(exponent) if is_long else exponent


@functools.lru_cache(maxsize=2**14)
def _rounded(exponent: Expr) -> Expr:
    """With its large coefficients as floats, since SymPy takes exp(n log 3) to be 3ⁿ exactly."""
    if exponent.is_Rational and abs(exponent) > _EXACT_EXPONENT:
        return sympy.Float(exponent)
    if not (exponent.is_Add or exponent.is_Mul):
        return exponent
    parts = map(_rounded, exponent.args)
    return exponent.func(*(map(_short, parts) if exponent.has(sympy.log) else parts))
