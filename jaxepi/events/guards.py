"""Finds the discontinuities in expressions, and makes each branch a mode of the path.

Within a step every mode is held fixed, so the solver sees smooth rates. A pulse such as
`step(mod(t, 365) - 100) * step(100 + w - mod(t, 365))` then has three guards that are each linear
in time, and so it is found however short it is. Conditions and the times of events are written with
the same `step` and `floor`, and need nothing more.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, cast

import sympy
from sympy import Expr, Symbol
from sympy.core.symbol import Str

from ..environments import Series
from ..expressions.arithmetic import Floor
from ..expressions.symbols import (
    CLOCK,
    TIME,
    ZERO,
    Bracketed,
    Call,
    Choice,
    cosh,
    is_linear_in_time,
    mentions,
    symbols_in,
    tanh,
)
from .functions import Part, Piecewise, PiecewiseFunction, PiecewiseSeries

SHARP = (sympy.exp, sympy.atan, tanh, cosh)
"""The functions from which smooth pulses and switches are made."""
RELAXATION = Symbol("rate of return to a threshold")


@dataclasses.dataclass(frozen=True)
class Guard:
    """A whole-number `mode` holds while `lower` ≤ `argument` < `upper`, and then moves by one."""

    mode: Symbol
    argument: Expr
    lower: Expr
    upper: Expr
    cell: Expr
    """The mode that the argument calls for."""
    jumps: bool
    """Whether a value jumps there, and not just its slope."""
    is_linear: bool
    """Whether the argument is linear in time."""
    on_state: bool = False
    """Whether it moves with the state, and so is known only once a step is taken."""
    slope: Expr = ZERO
    """The rate of change of the argument."""
    pull: Expr | None = None
    """The first or second derivative of the argument, if the mode acts back on that."""
    order: int = 0
    """Which of the two it is."""
    restoring: Expr = ZERO
    """Added to the pull while a path slides along `upper`, so that errors do not build up."""

    @property
    def follows_clock(self) -> bool:
        """Whether nothing but a crossing can put it into another cell."""
        return self.is_linear and symbols_in(self.argument) <= {TIME, CLOCK}

    @property
    def name(self) -> str:
        """That of its mode."""
        return self.mode.name


def is_jump(node: Expr) -> bool:
    """Whether a node is a `step`, a comparison or a `floor`, unlike the kink of `min` or `abs`."""
    return isinstance(node, Floor) or (isinstance(node, Choice) and set(node.args[2:]) == {0, 1})


class GuardFinder:
    """Rewrites expressions in terms of modes, and gathers the `guards` of those, inner ones first.

    Args:
        functions: the user's functions and covariates.
        tracked: the states that change smoothly, and whose thresholds can be found.
        untracked: the other symbols that change within a step, as under noise.
    """

    def __init__(
        self,
        functions: Mapping[str, Callable],
        tracked: Collection[Symbol] = (),
        untracked: Collection[Symbol] = (),
    ) -> None:
        self.functions, self.tracked, self.untracked = dict(functions), set(tracked), set(untracked)
        self.guards: list[Guard] = []
        self.exponents: dict[Expr, None] = {}
        """The arguments of `exp` and the like that change with time alone."""
        self._first = 0
        self._rewritten = functools.cache(self._rewrite)
        self._modes = functools.cache(self._modes_of)

    def rewritten(self, expression: Expr, kind: str = "jumps") -> Expr:
        """The expression with its jumps read from modes.

        Args:
            kind: "jumps" leaves a kink as written, so that rounding cannot take `max(0, x)` below
                zero, while "kinks" fixes its branch too. "calls" looks only into functions, and
                "state" leaves time alone.
        """
        return self._rewritten(expression, kind)

    def rewritten_apart(self, expression: Expr) -> Expr:
        """The same with guards of its own, which are crossed after all the earlier ones."""
        own = GuardFinder(self.functions, self.tracked, self.untracked)
        own.guards, own._first = self.guards, len(self.guards)
        rewritten = own.rewritten(expression)
        self.functions |= own.functions
        return rewritten

    def with_slopes(self, drift: Callable[[str], Expr], clock: Symbol = TIME) -> tuple[Guard, ...]:
        """The guards, with how they move under the `drift` of each state, on this `clock`."""

        def change(expression: Expr) -> Expr:
            moving = (s for s in sorted(self.tracked, key=str) if mentions([expression], [s]))
            parts = (expression.diff(state) * drift(state.name) for state in moving)
            return sympy.Add(expression.diff(clock), *parts)

        def completed(guard: Guard) -> Guard:
            parts = ("argument", "lower", "upper", "cell")
            fields = {part: getattr(guard, part).xreplace({TIME: clock}) for part in parts}
            gap, slope = fields["argument"] - fields["upper"], change(fields["argument"])
            if guard.on_state and mentions([slope], [guard.mode]):
                fields |= {"order": 1, "pull": slope, "restoring": RELAXATION * gap}
            elif guard.on_state and mentions([curvature := change(slope)], [guard.mode]):
                restoring = RELAXATION * (2 * slope + RELAXATION * gap)
                fields |= {"order": 2, "pull": curvature, "restoring": restoring}
            return dataclasses.replace(guard, slope=slope, **fields)

        return tuple(map(completed, self.guards))

    def _rewrite(self, node: Expr, kind: str) -> Any:
        if not node.args or not mentions([node], {TIME, *self.tracked}):
            return node
        parts: Any = [self._rewritten(part, kind) for part in node.args]
        if isinstance(node, Call):
            rewritten = None if kind == "state" else self._call(node, parts)
        else:
            is_branch = isinstance(node, Floor | Choice) and kind != "calls"
            rewritten = self._branch(node, parts, kind) if is_branch else None
        if rewritten is not None:
            return rewritten
        is_sharp = isinstance(node, SHARP) and kind == "jumps" and mentions(parts, [TIME])
        if is_sharp and not mentions(parts, self.tracked | self.untracked):
            self.exponents[parts[0]] = None
        if node.is_Add and (grouped := _grouped(node, parts)) is not None:
            return grouped
        return node if tuple(parts) == node.args else node.func(*parts)

    def _branch(self, node: Any, parts: Sequence[Any], kind: str) -> Any:
        written = node.args[0] if isinstance(node, Floor) else node.args[0] - node.args[1]
        if mentions([written], self.untracked) or (kind == "state" and mentions([written], [TIME])):
            return None
        argument: Any = self._rewritten(written, "kinks")
        on_state = mentions([argument], self.tracked)
        if not (is_jump(node) if on_state else mentions([argument], [TIME])):
            return None
        if isinstance(node, Floor):
            return self._mode(argument, True, lambda mode: (mode, mode + 1, Floor(argument)))
        low, high = parts[2:]
        if on_state and any(guard.argument == -argument for guard in self.guards):
            # A path can slide along a threshold only if both sides of it share one mode.
            argument, low, high = -argument, high, low
        mode = self._mode(argument, is_jump(node), functools.partial(_sides, argument))
        return Choice(mode, sympy.S.Half, low, high) if is_jump(node) or kind == "kinks" else None

    def _mode(
        self, argument: Expr, jumps: bool, cells: Callable[[Any], Any], linear: bool | None = None
    ) -> Symbol:
        for at, guard in enumerate(self.guards[self._first :], self._first):
            if (guard.argument, guard.lower, guard.upper, guard.cell) == (
                argument,
                *cells(guard.mode),
            ):
                self.guards[at] = dataclasses.replace(guard, jumps=jumps or guard.jumps)
                return guard.mode
        mode, on_state = Symbol(f"mode {len(self.guards)}"), mentions([argument], self.tracked)
        linear = is_linear_in_time(argument) if linear is None else linear
        lower, upper, cell = cells(mode)
        self.guards.append(
            Guard(mode, argument, lower, upper, cell, jumps, linear and not on_state, on_state)
        )
        return mode

    def _call(self, node: Expr, parts: Sequence[Any]) -> Any:
        name, orders, *arguments = parts
        piecewise, modes = self._modes(str(name), node.args[2:])
        if not modes:
            return None
        if piecewise.is_constant:
            arguments = [argument.xreplace({TIME: ZERO}) for argument in arguments]
        called = self._declared(f"{name} in modes {modes}", Part(piecewise, len(arguments), None))
        return Call(called, sympy.Tuple(*orders, *[0] * len(modes)), *arguments, *modes)

    def _modes_of(self, name: str, written: Sequence[Any]) -> tuple[Piecewise, list[Symbol]]:
        """A function's form in pieces, and the mode of each of its discontinuities in time."""
        hidden = [mentions([each], self.tracked | self.untracked) for each in written]
        arguments = [
            sympy.S.One if unknown else self._rewritten(each, "kinks")
            for each, unknown in zip(written, hidden, strict=True)
        ]
        timed = [mentions([each], [TIME]) for each in arguments]
        function = self.functions[name]
        if isinstance(function, Series):
            piecewise = PiecewiseSeries(function, any(timed))
        else:
            piecewise = PiecewiseFunction.of(function, timed, hidden)
        modes: list[Symbol] = []
        for at, site in enumerate(piecewise.sites):

            def part(which: str, *own: Any, at: int = at) -> Any:
                function = Part(piecewise, len(arguments), (at, which))
                called = self._declared(f"{which} {at} of {name} {timed} {hidden}", function)
                # A bound does not move with time, and showing that spares it a derivative.
                fixed = which in ("lower", "upper")
                given = [a.xreplace({TIME: ZERO}) if fixed else a for a in arguments]
                return Call(
                    called, sympy.Tuple(*[0] * (len(given) + at + len(own))), *given, *modes, *own
                )

            def cells(mode: Symbol, part: Callable[..., Any] = part) -> tuple[Any, ...]:
                return part("lower", mode), part("upper", mode), part("cell")

            linear = site.is_linear and all(map(is_linear_in_time, arguments))
            modes.append(self._mode(part("argument"), site.jumps, cells, linear))
        for at in range(piecewise.exponent_count):
            function = Part(piecewise, len(arguments), (at, "exponent"))
            called = self._declared(f"exponent {at} of {name} {timed} {hidden}", function)
            given = (*arguments, *modes)
            self.exponents[cast(Expr, Call(called, sympy.Tuple(*[0] * len(given)), *given))] = None
        return piecewise, modes

    def _declared(self, name: str, function: Callable) -> Str:
        self.functions[name] = function
        return Str(name)


def _grouped(node: Expr, parts: Sequence[Any]) -> Expr | None:
    """A sum that has t − period × floor(t / period) in it, with that exact part done first."""
    terms = sympy.Add.make_args(sympy.Add(*parts))
    cycles = [
        new
        for old, new in zip(node.args, parts, strict=True)
        if old.has(Floor) and not mentions([new], [TIME])
    ]
    if TIME not in terms or len(cycles) != 1 or cycles[0] not in terms:
        return None
    rest = (term for term in terms if term not in (TIME, cycles[0]))
    return sympy.Add(cast(Expr, Bracketed(TIME + cycles[0])), *rest)


def _sides(argument: Expr, mode: Symbol) -> tuple[Any, Any, Any]:
    """Mode 0 is below zero, and mode 1 at or above it."""
    half = sympy.S.Half
    return (
        Choice(mode, half, -sympy.oo, ZERO),
        Choice(mode, half, ZERO, sympy.oo),
        Choice(argument, ZERO, ZERO, sympy.S.One),
    )
