"""Finds the jumps and kinks in a user's own function of time, by reading its jaxpr.

The function is run again operation by operation. Each comparison, rounding or look-up that depends
on time is a site, whose outcome is then read from a mode.
"""

import abc
import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jaxtyping import Bool, Float, Shaped

from .._backends.compiling import traced_once
from .._numerics.types import Scalar
from ..compat import subjaxprs
from ..environments import Series

_MOST_SITES = 64
# The many slight kinks and bends of a neural network are left to the solver's error control.
_MOST_AT_ONCE = 12
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"}
_COMPARISONS = {"ge": (1, True), "lt": (1, False), "le": (-1, True), "gt": (-1, False)}
_KINKS = {"max", "min", "abs", "clamp"}
_SHARP = {"exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "atan", "cosh"}
_JUMPS = {*_COMPARISONS, "floor", "ceil", "round", "rem", "sign", "sort", "argmax", "argmin"}
# JAX writes these with comparisons, but their branches meet.
_CONTINUOUS = frozenset(
    "_interp celu elu fmax fmin hard_tanh hypot leaky_relu selu sparse_plus".split()  # noqa: SIM905
)
_LINEAR = frozenset(
    """
    add add_any broadcast_in_dim concatenate convert_element_type copy dynamic_slice gather neg
    reduce_sum reshape select_n slice squeeze stack sub transpose
    """.split()  # noqa: SIM905
)


class Site(NamedTuple):
    """A discontinuity of a function."""

    jumps: bool
    is_linear: bool
    """Whether what decides it is linear in the function's arguments."""


class Bounds(NamedTuple):
    """The parts of a `Guard`, evaluated."""

    argument: Scalar
    lower: Scalar
    upper: Scalar
    cell: Scalar


_Reading = tuple[list[Bounds], list[Scalar]]


class Piecewise(eqx.Module):
    """A function that is smooth in time while the mode at each of its `sites` stays the same."""

    sites: eqx.AbstractVar[tuple[Site, ...]]
    is_constant: eqx.AbstractVar[bool]
    """Whether its value depends on the modes alone."""
    exponent_count: eqx.AbstractVar[int]
    """How many arguments of `exp` and the like within it change with time alone."""

    @abc.abstractmethod
    def value(self, arguments: Sequence[Scalar], modes: Sequence[Scalar]) -> Scalar:
        """The function, on the branches of these modes."""

    @abc.abstractmethod
    def read(self, arguments: Sequence[Scalar], modes: Sequence[Scalar]) -> _Reading:
        """Each site's bounds, which depend on its mode and the earlier ones, and the exponents."""


class Part(eqx.Module):
    """The value of a `Piecewise`, a site's bound or an exponent, as a function for expressions."""

    piecewise: Piecewise
    arity: int = eqx.field(static=True)
    which: tuple[int, str] | None = eqx.field(static=True)

    def __call__(self, *given: Scalar) -> Scalar:
        arguments, modes = given[: self.arity], given[self.arity :]
        if self.which is None:
            return self.piecewise.value(arguments, modes)
        unused = (jnp.zeros(()),) * (len(self.piecewise.sites) - len(modes))
        site, part = self.which
        bounds, exponents = self.piecewise.read(arguments, (*modes, *unused))
        return exponents[site] if part == "exponent" else getattr(bounds[site], part)


class PiecewiseSeries(Piecewise):
    """A covariate, whose mode is the number of its piece."""

    sites: tuple[Site, ...] = eqx.field(static=True)
    is_constant: bool = eqx.field(static=True)
    exponent_count: int = eqx.field(static=True)
    series: Series

    def __init__(self, series: Series, is_timed: bool) -> None:
        self.series, self.is_constant = series, series.interpolation == "constant"
        self.sites = (Site(jumps=self.is_constant, is_linear=True),) * is_timed
        self.exponent_count = 0

    def value(self, arguments: Sequence[Scalar], modes: Sequence[Scalar]) -> Scalar:
        return self.series(*arguments, *modes)

    def read(self, arguments: Sequence[Scalar], modes: Sequence[Scalar]) -> _Reading:
        series, (time,), (piece,) = self.series, arguments, modes
        ends = series.piece_start(piece), series.piece_start(piece + 1)
        return [Bounds(time, *ends, series.piece_at(time))], []


class _Dependence(enum.IntEnum):
    """How a value changes within a step, while the modes are fixed."""

    CONSTANT = 0
    LINEAR = 1
    SMOOTH = 2
    UNKNOWN = 3
    """It follows the state."""


class PiecewiseFunction(Piecewise):
    """A user's function. `obstacle` names any operation that may hide a discontinuity."""

    sites: tuple[Site, ...] = eqx.field(static=True)
    is_constant: bool = eqx.field(static=True)
    exponent_count: int = eqx.field(static=True)
    function: Callable
    dependences: tuple[_Dependence, ...] = eqx.field(static=True)
    obstacle: str | None = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable, timed: Sequence[bool], hidden: Sequence[bool]) -> Self:
        """Analyse a function, some of whose arguments follow time, and some the state."""
        kinds = tuple(_Dependence(3 if h else int(t)) for t, h in zip(timed, hidden, strict=True))
        if not any(timed):
            return cls((), False, 0, function, kinds, None)
        reader = _Interpreter.after_tracing(function, kinds)
        if len(reader.sites) > _MOST_SITES:
            return cls((), False, 0, function, kinds, f"over {_MOST_SITES} comparisons")
        sites, is_constant = tuple(reader.sites), reader.result == _Dependence.CONSTANT
        return cls(sites, is_constant, len(reader.exponents), function, kinds, reader.obstacle)

    def value(self, arguments: Sequence[Scalar], modes: Sequence[Scalar]) -> Scalar:
        def fixed(*arguments: Scalar) -> Scalar:
            return _Interpreter(modes, False).call(self.function, arguments, self.dependences)

        if self.is_constant:
            return fixed(*arguments)
        # Rounding may put the time just off its branch, where a ramp is negative or a root NaN.
        root_eps = jnp.finfo(jnp.result_type(float)).eps ** 0.5
        nudges = [
            root_eps * (1 + jnp.abs(x)) * (kind == _Dependence.LINEAR)
            for x, kind in zip(arguments, self.dependences, strict=True)
        ]
        value, change = jax.jvp(fixed, tuple(arguments), tuple(nudges))
        written = jnp.asarray(self.function(*arguments), float)
        strays = jnp.isnan(value) | ((value < 0) & (written >= 0) & (-value < jnp.abs(change)))
        return jnp.where(strays, written, value)

    @traced_once
    def read(self, arguments: Sequence[Scalar], modes: Sequence[Scalar]) -> _Reading:
        reader = _Interpreter(modes, fixes_kinks=True)
        reader.call(self.function, arguments, self.dependences)
        return reader.bounds, reader.exponents


_Operand = Shaped[Array, "..."]
_Reals = Float[Array, "*shape"]
_Value = tuple[_Operand, _Dependence]
_Values = list[_Value]


class _Interpreter:
    """Evaluates a jaxpr in given modes, and notes each site that it meets."""

    def __init__(self, modes: Sequence[Scalar] | None, fixes_kinks: bool) -> None:
        self.modes, self.fixes_kinks = modes, fixes_kinks
        self.sites: list[Site] = []
        self.bounds: list[Bounds] = []
        self.exponents: list[Scalar] = []
        self.obstacle: str | None = None
        self.result = _Dependence.UNKNOWN

    @classmethod
    def after_tracing(cls, function: Callable, kinds: Sequence[_Dependence]) -> Self:
        reader = cls(None, fixes_kinks=True)
        jax.eval_shape(lambda: reader.call(function, [jnp.zeros(())] * len(kinds), kinds))
        return reader

    def call(
        self, function: Callable, arguments: Sequence[Scalar], kinds: Sequence[_Dependence]
    ) -> Scalar:
        closed = jax.make_jaxpr(lambda *given: jnp.asarray(function(*given), float))(*arguments)
        self.debug_info = closed.jaxpr.debug_info
        ((value, self.result),) = self.run(closed, list(zip(arguments, kinds, strict=True)))
        return jnp.asarray(value)

    def run(self, closed: ClosedJaxpr, inputs: _Values) -> _Values:
        jaxpr, constant = closed.jaxpr, _Dependence.CONSTANT
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        known |= {
            name: (x, constant) for name, x in zip(jaxpr.constvars, closed.consts, strict=True)
        }

        def read(names: Sequence[Var | Literal]) -> _Values:
            return [(n.val, constant) if isinstance(n, Literal) else known[n] for n in names]

        for equation in jaxpr.eqns:
            outputs = self.apply(equation, read(equation.invars))
            known.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    def apply(self, equation: JaxprEqn, inputs: _Values) -> _Values:
        name, values = equation.primitive.name, [value for value, _ in inputs]
        kinds = [kind for _, kind in inputs]
        kind = max(kinds, default=_Dependence.CONSTANT)
        if not {_Dependence.LINEAR, _Dependence.SMOOTH}.intersection(kinds):
            return [(value, kind) for value in self.bind(equation, values)]
        called = equation.params.get("name") if name in _CALLS else name
        if kind != _Dependence.UNKNOWN and (result := self.site(called, equation, inputs, kind)):
            like = equation.outvars[0].aval
            assert isinstance(like, ShapedArray)
            return [(jnp.broadcast_to(result[0], like.shape).astype(like.dtype), result[1])]
        if name in _SHARP and kind != _Dependence.UNKNOWN and jnp.size(values[0]) <= _MOST_AT_ONCE:
            self.exponents += [*jnp.ravel(values[0])]
        breaks = any(map(_hides_jump, subjaxprs(self.alone(equation))))
        inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
        if name in _CALLS and isinstance(inner, ClosedJaxpr):
            found = self.run(inner, inputs)
            # A rule for a derivative is kept, unless a branch has to be fixed behind it.
            if breaks or self.fixes_kinks or "custom" not in name:
                return found
            return [
                (x, own) for x, (_, own) in zip(self.bind(equation, values), found, strict=True)
            ]
        if breaks or (kind != _Dependence.UNKNOWN and _is_opaque(equation)):
            self.obstacle = name
        if name not in _LINEAR and not _is_scaling(name, kinds):
            kind = max(kind, _Dependence.SMOOTH)
        return [(value, kind) for value in self.bind(equation, values)]

    def alone(self, equation: JaxprEqn) -> Jaxpr:
        names = dict.fromkeys(name for name in equation.invars if not isinstance(name, Literal))
        return Jaxpr([], [*names], equation.outvars, [equation], equation.effects, self.debug_info)

    def bind(self, equation: JaxprEqn, values: Sequence[_Operand]) -> list[_Operand]:
        pairs = zip(equation.invars, values, strict=True)
        given = {name: value for name, value in pairs if not isinstance(name, Literal)}
        return jaxpr_as_fun(ClosedJaxpr(self.alone(equation), []))(*given.values())

    def site(
        self, name: str | None, equation: JaxprEqn, inputs: _Values, kind: _Dependence
    ) -> _Value | None:
        """The result of an operation that has a discontinuity, or None for any other."""
        values, constant = [jnp.asarray(value) for value, _ in inputs], _Dependence.CONSTANT
        x, y = values[0], values[-1]
        if name in _KINKS:
            return self.kink(name, equation, values, kind)
        if name in _COMPARISONS and jnp.issubdtype(x.dtype, jnp.floating):
            sign, holds = _COMPARISONS[name]
            return self.is_positive(sign * (x - y), kind) == holds, constant
        if name in ("rem", "remainder", "floor_divide") and len(values) == 2:
            whole = self.floor(x / y, kind if inputs[1][1] == constant else _Dependence.SMOOTH)
            whole += (name == "rem") & (whole < 0)
            return (whole, constant) if name == "floor_divide" else (x - y * whole, kind)
        if name == "searchsorted" and len(values) == 2 and inputs[0][1] == constant:
            knots = jnp.concatenate([jnp.array([-jnp.inf]), x, jnp.array([jnp.inf])])
            passed = self.mode(y, jnp.searchsorted(x, y, side="right"), kind, True, knots)
            return passed, constant
        if name == "sign":
            return 2 * self.is_positive(x, kind) - 1, constant
        if name == "ceil":
            return -self.floor(-x, kind), constant
        if name in ("floor", "round"):
            return self.floor(x + (name == "round") / 2, kind), constant
        if name == "convert_element_type" and _truncates(equation):
            whole = self.floor(x, kind)
            return whole + (whole < 0), constant
        return None

    def kink(
        self, name: str, equation: JaxprEqn, values: list[_Operand], kind: _Dependence
    ) -> _Value | None:
        if np.broadcast(*(np.empty(v.shape) for v in values)).size > _MOST_AT_ONCE:
            return None

        def larger(a: _Operand, b: _Operand) -> _Operand:
            return jnp.where(self.is_positive(a - b, kind, jumps=False), a, b)

        if name == "clamp":
            fixed = -larger(-larger(values[1], values[0]), -values[2])
        else:
            x, y = values[0], values[-1]
            fixed = -larger(-x, -y) if name == "min" else larger(x, -x if name == "abs" else y)
        return fixed if self.fixes_kinks else self.bind(equation, values)[0], kind

    def is_positive(
        self, x: _Reals, kind: _Dependence, jumps: bool = True
    ) -> Bool[Array, "*shape"]:
        return self.mode(x, x >= 0, kind, jumps, jnp.array([-jnp.inf, 0, jnp.inf])) > 0.5

    def floor(self, x: _Reals, kind: _Dependence) -> _Reals:
        return self.mode(x, jnp.floor(x), kind, True, None)

    def mode(
        self, x: _Reals, cell: _Operand, kind: _Dependence, jumps: bool, edges: _Operand | None
    ) -> _Reals:
        """Note a site for each entry of `x`, whose cells lie between `edges` or whole numbers."""
        first = len(self.sites)
        self.sites += [Site(jumps, kind == _Dependence.LINEAR)] * x.size
        if self.modes is None:
            return cell.astype(float)
        modes = self.modes[first : len(self.sites)]
        for argument, own, mode in zip(x.ravel(), cell.ravel(), modes, strict=True):
            ends = mode + jnp.arange(2)
            lower, upper = ends if edges is None else edges[ends.astype(jnp.int32)]
            self.bounds.append(Bounds(argument, lower, upper, own.astype(float)))
        return jnp.stack(modes).reshape(x.shape)


class _JumpDetector(_Interpreter):
    """Passes over the functions that are known to be continuous."""

    def apply(self, equation: JaxprEqn, inputs: _Values) -> _Values:
        if equation.params.get("name") not in _CONTINUOUS:
            return super().apply(equation, inputs)
        values, kinds = zip(*inputs, strict=True)
        return [(value, max(kinds)) for value in self.bind(equation, values)]


def may_jump(function: Callable, varying: Sequence[bool]) -> bool:
    """Whether a function compares, rounds or looks up anything that follows these arguments."""
    kinds = [_Dependence.SMOOTH if varies else _Dependence.CONSTANT for varies in varying]
    reader = _JumpDetector.after_tracing(function, kinds)
    return reader.obstacle is not None or any(site.jumps for site in reader.sites)


def _is_scaling(name: str, kinds: Sequence[_Dependence]) -> bool:
    factors = kinds if name in ("mul", "dot_general") else kinds[1:] if name == "div" else ()
    return _Dependence.CONSTANT in factors


def _has_dtype(name: Var | Literal, kind: type) -> bool:
    return isinstance(name.aval, ShapedArray) and jnp.issubdtype(name.aval.dtype, kind)


def _truncates(equation: JaxprEqn) -> bool:
    (before,), (after,) = equation.invars, equation.outvars
    return _has_dtype(before, jnp.floating) and _has_dtype(after, jnp.integer)


def _is_opaque(equation: JaxprEqn) -> bool:
    """Whether an operation that is not known here may turn a time into a discrete value."""
    name = equation.primitive.name
    takes_real = any(_has_dtype(each, jnp.inexact) for each in equation.invars)
    discretises = takes_real and not all(_has_dtype(each, jnp.inexact) for each in equation.outvars)
    return "callback" in name or (discretises and name not in ("eq", "ne", "is_finite"))


def _hides_jump(jaxpr: Jaxpr) -> bool:
    """Whether a part that is not read operation by operation has a discontinuity in it."""
    return any(map(_is_opaque_or_jump, jaxpr.eqns)) or any(map(_hides_jump, subjaxprs(jaxpr)))


def _is_opaque_or_jump(equation: JaxprEqn) -> bool:
    real = any(_has_dtype(each, jnp.floating) for each in equation.invars)
    return _is_opaque(equation) or (real and equation.primitive.name in _JUMPS)
