"""The SymPy vocabulary in which rates are held, and questions about their structure."""

import functools
import math
import sys
from collections.abc import Iterable
from typing import Any, cast

import sympy
from jaxtyping import PyTree
from sympy import Basic, Expr, Symbol
from sympy.core.symbol import Str

# The assumption keeps time apart from a compartment or parameter that a user names "t".
TIME = Symbol("t", real=True)
CLOCK = Symbol("clock time", real=True)
"""The time again, where it must not be averaged over the seasons."""
ZERO: Expr = sympy.S.Zero


class Call(sympy.Function):
    """`Call(name, orders, *arguments)`: a user's function, differentiated `orders` times."""

    def fdiff(self, argindex: int = 1) -> Any:
        parts: Any = self.args
        name, orders, *arguments = parts
        raised = [order + int(at == argindex - 3) for at, order in enumerate(orders)]
        return Call(name, sympy.Tuple(*raised), *arguments)

    def _eval_derivative(self, s: Symbol) -> Expr:
        arguments: Any = self.args[2:]
        slopes = ((at, argument.diff(s)) for at, argument in enumerate(arguments, start=3))
        return sympy.Add(*(self.fdiff(at) * slope for at, slope in slopes if slope != 0))

    def _eval_is_commutative(self) -> bool:
        return True


class Covariate(Call):
    """A call of a series of data, at a time."""


def covariate_at(name: str, time: Expr) -> Expr:
    """The value of a covariate."""
    return cast(Expr, Covariate(Str(name), sympy.Tuple(0), time))


class Choice(sympy.Function):
    """`Choice(a, b, low, high)` is `low` where a < b and `high` elsewhere.

    It stands for min, max, abs and steps. SymPy's own versions are slow, and leave derivatives
    that cannot be evaluated at the kink.
    """

    @classmethod
    def eval(cls, *args: PyTree) -> Any:
        a, b, low, high = args
        if low == high:
            return low
        if a.is_Number and b.is_Number and a != b and sympy.nan not in (a, b):
            return low if a < b else high
        return None

    def _eval_derivative(self, s: Symbol) -> Any:
        parts: Any = self.args
        a, b, low, high = parts
        # At a tie, take the branch that holds as `s` grows: compartments leave zero upwards.
        tie = Choice(a.diff(s), b.diff(s), low.diff(s), high.diff(s))
        return Choice(a, b, low.diff(s), Choice(b, a, high.diff(s), tie))


class Faint(sympy.Function):
    """`Faint(part, total)` is their ratio, shrunk so far that no rate can tell it from zero."""

    @classmethod
    def eval(cls, *args: PyTree) -> Any:
        return ZERO if args[0] == 0 else None

    def fdiff(self, argindex: int = 1) -> Expr:
        parts: Any = self.args
        return Faint(parts[1], parts[1]) / parts[1] if argindex == 1 else -self / parts[1]


class Bracketed(sympy.Function):
    """Its argument, worked out before the sum or the product that it is part of."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.S.One


class _Hyperbolic(sympy.Function):
    """SymPy's own expand their argument to ask if they are real, which can take for ever."""

    @classmethod
    def eval(cls, *args: PyTree) -> Any:
        (value,) = args
        if not value.is_number:
            return None
        return getattr(sympy, cls.__name__)(value if value == 0 else value.evalf())


class sinh(_Hyperbolic):
    def fdiff(self, argindex: int = 1) -> Any:
        return cosh(*self.args)


class cosh(_Hyperbolic):
    def fdiff(self, argindex: int = 1) -> Any:
        return sinh(*self.args)


class tanh(_Hyperbolic):
    def fdiff(self, argindex: int = 1) -> Expr:
        return 1 - self**2


_PERIODIC = sympy.sin | sympy.cos | sympy.tan | sympy.cot
_BOUNDED = sympy.sin | sympy.cos | sympy.atan | tanh
_EXPONENTIAL = sympy.exp | sympy.Pow | _Hyperbolic


def symbols_of(names: Iterable[str]) -> set[Symbol]:
    """The symbols with these names."""
    return {Symbol(name) for name in names}


@functools.lru_cache(maxsize=2**14)
def symbols_in(expression: Any) -> frozenset[Symbol]:
    """`free_symbols`, which SymPy would work out afresh each time."""
    return frozenset(expression.free_symbols)


def mentions(expressions: Iterable[Basic], symbols: Iterable[Symbol]) -> bool:
    """Whether any of the expressions contains any of the symbols."""
    wanted = set(symbols)
    return any(wanted & symbols_in(expression) for expression in expressions)


def at_zero(expression: Expr, names: Iterable[str]) -> Expr:
    """The expression where the named compartments are empty."""
    empty = symbols_of(names)

    @functools.cache
    def emptied(node: Expr) -> Any:
        parts = list(map(emptied, node.args))
        if tuple(parts) == node.args:
            return ZERO if node in empty else node
        # SymPy would need π or ln 2 to as many digits as an astronomical argument has.
        if isinstance(node, _PERIODIC | _EXPONENTIAL) and _is_beyond_floats(parts[-1]):
            if isinstance(node, _PERIODIC):
                return sympy.nan
            parts[-1] = sympy.sign(parts[-1].evalf()) * sys.float_info.max
        return node.func(*parts)

    return emptied(expression)


def _is_beyond_floats(value: Expr) -> bool:
    if not value.is_number:
        return False
    size = abs(value.evalf())
    return bool(size.is_Float and size > sys.float_info.max)


def slope(expression: Expr, name: str) -> Expr:
    """The partial derivative, with x**p / x merged so that it can be evaluated at x = 0."""
    # Setting the other factors aside spares SymPy the product rule on each of them.
    constant, varying = expression.as_independent(Symbol(name), as_Add=False)
    derivative = constant * varying.diff(Symbol(name))
    if any(not power.exp.is_Number for power in derivative.atoms(sympy.Pow)):
        return sympy.powsimp(derivative, combine="exp")
    return derivative


def per_capita(expression: Expr, name: str) -> Expr | None:
    """The expression divided by a compartment, if that is visibly one of its factors."""
    symbol = Symbol(name)
    if expression == symbol:
        return sympy.S.One
    if isinstance(expression, sympy.Pow):
        divisible = expression.base == symbol and expression.exp.is_Number and expression.exp > 1
        return expression / symbol if divisible else None
    if not isinstance(expression, sympy.Add | sympy.Mul) or symbol not in symbols_in(expression):
        return None
    parts: Any = expression.args
    quotients: list[Any] = [per_capita(part, name) for part in parts]
    if isinstance(expression, sympy.Add):
        return None if None in quotients else sympy.Add(*quotients)
    for at, quotient in enumerate(quotients):
        if quotient is not None:
            return sympy.Mul(*parts[:at], quotient, *parts[at + 1 :])
    return None


def degree(expression: Expr, names: Iterable[str]) -> float:
    """The visible degree of a polynomial in the named compartments, or else infinity."""
    variables = symbols_of(names)

    def of(node: Any) -> float:
        if not variables & symbols_in(node):
            return 0
        if isinstance(node, sympy.Add):
            return max(map(of, node.args))
        if isinstance(node, sympy.Mul):
            return sum(map(of, node.args))
        if isinstance(node, sympy.Pow) and node.exp.is_Integer and int(node.exp) > 0:
            return int(node.exp) * of(node.base)
        return 1 if node in variables else math.inf

    return of(expression)


def homogeneity(expression: Expr, names: Iterable[str]) -> Any:
    """The p for which scaling the named compartments by c visibly scales it by cᵖ, or None."""
    variables = symbols_of(names)

    def common(nodes: Iterable[Any]) -> Any:
        degrees = {of(node) for node in nodes if node != 0} or {0}
        return degrees.pop() if len(degrees) == 1 else None

    def of(node: Any) -> Any:
        if not variables & symbols_in(node):
            return 0
        if isinstance(node, sympy.Add):
            return common(node.args)
        if isinstance(node, Choice):
            return None if common(node.args[:2]) is None else common(node.args[2:])
        degrees = [of(part) for part in node.args]
        if None in degrees:
            return None
        if isinstance(node, sympy.Mul):
            return sum(degrees)
        if isinstance(node, sympy.Pow) and node.exp.is_Number:
            return degrees[0] * float(node.exp)
        return 1 if node in variables else None if any(degrees) else 0

    return of(expression)


def growth_order(expression: Expr, names: Iterable[str]) -> float:
    """A power of the named compartments that the expression visibly never outgrows."""
    variables = symbols_of(names)

    def of(node: Any) -> float:
        if not variables & symbols_in(node) or isinstance(node, _BOUNDED):
            return 0
        if isinstance(node, sympy.Add | Choice):
            return max(map(of, node.args[2:] if isinstance(node, Choice) else node.args))
        if isinstance(node, sympy.Mul):
            # A factor that is also a term of a denominator makes a share, as in S / (K + S).
            factors: Any = node.args
            below = (p.base for p in factors if p.is_Pow and p.exp == -1)
            terms = {t.as_independent(*variables)[1] for b in below for t in sympy.Add.make_args(b)}
            above = {factor.as_base_exp()[0] for factor in node.args if of(factor) >= 1}
            return sum(map(of, node.args)) - bool(terms & above)
        if isinstance(node, sympy.Pow) and node.exp.is_Number:
            return float(node.exp) * of(node.base) if node.exp > 0 else 0
        return 1 if node in variables else math.inf

    return of(expression)


@functools.lru_cache(maxsize=2**12)
def magnitude(expression: Expr) -> Expr:
    """The expression with no cancellation, which is the scale of its rounding error."""
    if isinstance(expression, sympy.Mul | sympy.Add):
        return expression.func(*map(magnitude, expression.args))
    return abs(expression) if expression.is_Number else sympy.Abs(expression, evaluate=False)


def is_linear_in_time(node: Any) -> bool:
    """Whether an expression is visibly a + b t, on each branch of a choice that is not t's."""
    timed = [part for part in node.args if mentions([part], [TIME])]
    if isinstance(node, Choice):
        return not mentions(node.args[:2], [TIME]) and all(map(is_linear_in_time, timed))
    combines = isinstance(node, sympy.Add | Bracketed) or (node.is_Mul and len(timed) == 1)
    return not timed or (combines and all(map(is_linear_in_time, timed)))


def is_affine(expression: Expr, names: Iterable[str]) -> bool:
    """Whether the expression is visibly affine in the named compartments."""
    return degree(expression, names) <= 1
