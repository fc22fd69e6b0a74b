"""Text to expressions. The text is parsed and inspected, and never run."""

import ast
import dataclasses
import functools
import operator
import re
from collections.abc import Callable, Collection, Mapping
from typing import NoReturn

import sympy
from sympy import Expr
from sympy.core.symbol import Str

from ..errors import ModelError, suggestion
from .arithmetic import BUILT_IN, TOO_DEEP, bounded, power
from .limits import MOST_CHARACTERS, MOST_DEPTH
from .places import excerpt
from .spelling import NAME, canonical, has_superscript, is_name, plain, raised_point
from .symbols import TIME, Call, Covariate, covariate_at, mentions

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf"\s*(?:(?P<number>{_NUMBER})|(?P<name>{NAME})|(?P<sign>\*\*|\S))")
_SIGNS = {sign: sign for sign in ("+", "-", "*", "/", "**", "(", ")", ",")} | {"^": "**"}
_CONSTANTS: dict[str, Expr] = {"t": TIME, "pi": sympy.pi, "π": sympy.pi}


def parse(
    text: str,
    where: str,
    values: Mapping[str, Expr],
    functions: Collection[str] = (),
    *,
    after: str = "",
    unknown: Callable[[str], str] | None = None,
) -> Expr:
    """Read an arithmetic expression.

    Args:
        text: the expression.
        where: its place in the model, for messages.
        values: what each declared name stands for. These hide `t` and `pi`.
        functions: the names of the user's functions. These hide the built-in ones.
        after: a sign that ends a heading before the expression.
        unknown: the message for a name that is not declared.
    """
    spellings = {canonical(name): name for name in functions}
    return _Reader(where, values, spellings, unknown).read(text, after)


@dataclasses.dataclass
class _Reader:
    where: str
    declared: Mapping[str, Expr]
    functions: dict[str, str]
    unknown: Callable[[str], str] | None
    text: str = ""
    words: list[str] = dataclasses.field(default_factory=list)

    @functools.cached_property
    def values(self) -> dict[str, Expr]:
        return _CONSTANTS | {canonical(name): value for name, value in self.declared.items()}

    def fail(self, problem: str) -> NoReturn:
        raise ModelError(f"In {self.where}: {problem}") from None

    def fail_at_comma(self, problem: str) -> NoReturn:
        comma = re.search(r"(?<![\w.])\d+,\d+", self.text)
        self.fail(f"{problem} {decimal_comma(comma[0])}" if comma else problem)

    def read(self, text: str, after: str) -> Expr:
        if len(text) > MOST_CHARACTERS:
            self.fail(f"an expression may have at most {MOST_CHARACTERS:,} characters.")
        if sides := raised_point(text):
            self.fail(
                f"{'·'.join(sides)} can be read in two ways. Write {'.'.join(sides)} or "
                f"{' * '.join(sides)}."
            )
        self.text = plain(text).partition(after)[2] if after else plain(text)
        if {"if", "else"} <= set(re.findall(NAME, self.text)) - self.values.keys():
            self.fail(
                "there is no `a if c else b`. Use step(x), which is 1 for x >= 0 and 0 below: "
                "`a if x >= y else b` is b + (a - b) * step(x - y). For a change that lasts, let "
                'an event set a variable, as in "when I > 100: lock = 1".'
            )
        try:
            tree = ast.parse(self.with_placeholders(), mode="eval")
        except (SyntaxError, RecursionError, MemoryError):
            self.fail("this is not a complete arithmetic expression. Check brackets and signs.")
        return self.convert(tree.body, depth=0)

    def with_placeholders(self) -> str:
        """The text with each name and number replaced, so that Python accepts `lambda` and `07`."""
        pieces, previous, depth = [], None, 0
        for token in _TOKEN.finditer(self.text.rstrip()):
            word, sign = token["number"] or token["name"], token["sign"]
            if sign is not None and sign in "<>≤≥":
                self.fail(f"{sign!r} is not plain arithmetic. Write x >= y as step(x - y).")
            if sign is not None and sign not in _SIGNS:
                self.fail(
                    f"{sign!r} is not plain arithmetic. Use numbers, names, + - * / ^, brackets "
                    "and functions."
                )
            depth += (sign == "(") - (sign == ")")
            if depth > MOST_DEPTH:
                self.fail(TOO_DEEP)
            if word and has_superscript(word):
                self.fail(f"{excerpt(word)} has a raised letter. Write a power with ^.")
            if word and previous:
                self.fail(f"an operator such as * is missing between {previous!r} and {word!r}.")
            pieces.append(f"w{len(self.words)}" if word else _SIGNS[token["sign"]])
            if word:
                self.words.append(word)
            previous = word
        return " ".join(pieces)

    def convert(self, node: ast.expr, depth: int) -> Expr:
        if depth > MOST_DEPTH:
            self.fail(TOO_DEEP)
        inner = functools.partial(self.convert, depth=depth + 1)
        match node:
            case ast.Name(id=placeholder):
                result = self.value(self.words[int(placeholder[1:])])
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                result = -inner(operand) if isinstance(sign, ast.USub) else inner(operand)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                result = sympy.Add(*_summands(node, inner))
            case ast.BinOp(left=left, op=ast.Mult() | ast.Div() as sign, right=right):
                combine = operator.mul if isinstance(sign, ast.Mult) else operator.truediv
                result = self.apply(combine, inner(left), inner(right))
            case ast.BinOp(left=left, op=ast.Pow(), right=right):
                result = self.apply(power, inner(left), inner(right))
            case ast.Call(func=ast.Name(id=placeholder), args=arguments, keywords=[]):
                result = self.call(self.words[int(placeholder[1:])], list(map(inner, arguments)))
            case _:
                self.fail_at_comma(
                    "this is not plain arithmetic. Check for a stray comma or a missing *."
                )
        return self.checked(result)

    def apply(self, function: Callable[..., Expr], *arguments: Expr) -> Expr:
        try:
            return function(*arguments)
        except ModelError as error:
            self.fail(str(error))
        except (ArithmeticError, ValueError):
            return sympy.nan

    def checked(self, result: Expr) -> Expr:
        try:
            return bounded(result)
        except ModelError as error:
            self.fail(str(error))

    def value(self, word: str) -> Expr:
        if re.fullmatch(_NUMBER, word):
            number = float(word)
            whole = number.is_integer() and number <= 2**31
            return sympy.Integer(int(number)) if whole else sympy.Float(number)
        if word in self.declared:
            return self.declared[word]
        name = canonical(word)
        if name in self.values:
            return self.values[name]
        if self.unknown:
            raise ModelError(self.unknown(word))
        if name in self.functions or name in BUILT_IN:
            self.fail(f"{word!r} is a function, and needs arguments in brackets.")
        if all(letter in self.values for letter in name):
            self.fail(f"unknown name {excerpt(word)}. To multiply, write {' * '.join(name[:9])}.")
        self.fail(
            f"unknown name {excerpt(word)}. {suggestion(name, self.values)} Declare it as a "
            "compartment, a parameter or a definition if it is new."
        )

    def call(self, word: str, arguments: list[Expr]) -> Expr:
        name = canonical(word)
        if name in self.functions:
            return Call(Str(self.functions[name]), sympy.Tuple(*[0] * len(arguments)), *arguments)
        if name not in BUILT_IN:
            if isinstance(self.values.get(name), Covariate) or (
                name in self.values and mentions(arguments, [TIME])
            ):
                return self.at_another_time(word, arguments)
            if name in self.values or not is_name(word):
                self.fail(f"{word!r} is not a function. To multiply, write {word} * (...).")
            known = [*self.functions, *BUILT_IN]
            self.fail(f"unknown function {word!r}. {suggestion(name, known)}")
        function, count = BUILT_IN[name]
        if len(arguments) < 2 if count is None else len(arguments) != count:
            self.fail_at_comma(
                f"{word} takes {count or '2 or more'} argument(s), not {len(arguments)}."
            )
        return self.apply(function, *arguments)

    def at_another_time(self, word: str, arguments: list[Expr]) -> Expr:
        """A covariate with a lag, as in rain(t - 14)."""
        value, (time, *others) = self.values[canonical(word)], arguments
        if isinstance(value, Covariate) and value.arguments == (TIME,) and not others:
            return covariate_at(value.callee, time)
        if time == TIME and not others:
            self.fail(f"{word!r} is not a function. Write {word} for its value at the time t.")
        self.fail(
            f"{word!r} is not a function, and only a covariate can be read at another time. For a "
            "delay, pass through a chain of compartments, such as E1 -> E2 -> E3. To multiply, "
            f"write {word} * (...)."
        )


def decimal_comma(number: str) -> str:
    """The remedy for a number such as 0,8."""
    point = f"If {number} has a decimal comma, write {number.replace(',', '.')} with a point"
    grouped = re.fullmatch(r"[1-9]\d{0,2},\d{3}", number)
    return f"{point}; if it counts thousands, leave the comma out." if grouped else f"{point}."


def _summands(node: ast.expr, convert: Callable[[ast.expr], Expr]) -> list[Expr]:
    """The terms of a sum, found without recursion so that long sums do not count as deep."""
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        term = convert(node.right)
        terms.append(-term if isinstance(node.op, ast.Sub) else term)
        node = node.left
    return [convert(node), *terms]
