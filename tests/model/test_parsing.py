import math

import jax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import Symbol

import jaxepi as je
from jaxepi.expressions.evaluation import evaluate
from jaxepi.expressions.parsing import parse
from jaxepi.model.declaration import Declaration, read

NAMES = {"x": Symbol("x"), "y": Symbol("y")}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 * x^2 + 1", 19),
        ("-x^2", -9),
        ("2^x^2", 512),
        ("x**-1 / y", 1 / 1.5),
        ("1/(60*365) + 1e-3 + .5 + 07", 1 / 21900 + 7.501),
        ("min(x, y, 2) + max(x, y) + abs(y - x)", 6),
        ("exp(y) * log(x) * sqrt(x) * sin(pi * y)", math.exp(0.5) * math.log(3) * math.sqrt(3)),
        ("mod(10 * x, 7) + floor(y + 1) + step(x - 3) + step(-y) + log10(100)", 6),
        ("tan(y) + tanh(y) + atan(y)", math.tan(0.5) + math.tanh(0.5) + math.atan(0.5)),
        ("2·x² − x × y⁻¹ + 3·10⁻¹ + 1e−1 + 2·365 + cos(π)", 18 - 6 + 0.4 + 730 - 1),
        ("mod(-7, pi) + abs(1 - pi) + step(0) + floor(7/2)", -7 % math.pi + math.pi + 3),
        (f"max({', '.join(f'x * {k % 23}' for k in range(40))})", 66),
        ("(" * 30 + "1/3" + ")^16" * 30, 0),
        (" + ".join(["x"] * 500), 1500),
    ],
    ids=lambda value: str(value)[:20],
)
def test_arithmetic(text, expected):
    (value,) = evaluate([parse(text, "here", NAMES)], {NAMES["x"]: 3.0, NAMES["y"]: 0.5}, {})
    assert value == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        *("x.real", "x[0]", "x if y else 1", "lambda: 1", "x < y", "x % 2", "x // 2", "(x, y)", ""),
        *("x y", "2x", "x (y)", "0,5 * x", "exp", "exp()", "exp(x, y)", "min(x)", "exp(*x)", "x +"),
        *("1 / 0", "x / 0", "sqrt(-1)", "log(0)", "1e999", "9**9**9", "exp(exp(exp(99)))", "1j"),
        "(" * 10_000 + "x" + ")" * 10_000,
        *("xʸ", "0·5", "12·5", "exp(2000000000 * log(3))", "(3^(999 * 999 * t))^(999 / t)"),
        "tanh(" * 20 + "t" + ")" * 20,
        "(" * 9 + "x" + ")^16" * 9,
        "2^mod(1, " * 7 + "x" + ")" * 7,
        "-" * 5000 + "x",
    ],
    ids=lambda text: text[:20],
)
def test_anything_but_plain_arithmetic_is_refused(text):
    with pytest.raises(je.ModelError, match="In here"):
        parse(text, "here", NAMES)


def test_nothing_is_executed(tmp_path):
    witness = tmp_path / "ran"
    with pytest.raises(je.ModelError, match="not plain arithmetic"):
        je.Model({"S": 1}, [f"S -> : open({str(witness)!r}, 'w')"])
    assert not witness.exists()


PIECES = [*NAMES, *"+-*/^(),0129.e ", "t", "pi", "exp(", "log(", "min(", "sqrt(", "mod(", "abs("]


@settings(max_examples=500)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=8))
def test_any_text_gives_an_expression_or_our_own_error(text):
    try:
        expression = parse(text, "here", NAMES)
    except je.ModelError:
        return
    assert {str(symbol) for symbol in expression.free_symbols} <= {"x", "y", "t"}


FLOW_PIECES = [*PIECES, *"→−·²:>S\n\u00a0", "->", "S -> I:", "-> S:"]


@settings(max_examples=300)
@given(st.sampled_from(["", "S → I:"]), st.lists(st.sampled_from(FLOW_PIECES), max_size=6))
def test_any_flow_is_refused_or_reads_back_the_same(head, pieces):
    declaration = Declaration(("S", "I"), (), ("x", "y"), (), (), (head + "".join(pieces),), (), ())
    try:
        equations = read(declaration)
    except je.ModelError:
        return
    assert read(Declaration.of(equations)) == equations


def test_a_superscript_is_a_power_and_a_subscript_is_part_of_a_name():
    x, x2 = Symbol("x"), Symbol("x2")
    assert parse("x² + x₂", "here", {"x": x, "x2": x2}) == x**2 + x2
    with pytest.raises(je.ModelError, match="without superscripts"):
        je.Model({"I²": 1})


def test_hyperbolic_functions_have_their_values_and_slopes():
    expression = parse("sinh(x) + 2 * cosh(x) + 3 * tanh(x) + cosh(y - y) + sinh(1)", "here", NAMES)
    found = evaluate([expression, expression.diff(NAMES["x"])], {NAMES["x"]: 0.5}, {})
    s, c = math.sinh(0.5), math.cosh(0.5)
    assert found == pytest.approx([s + 2 * c + 3 * s / c + 1 + math.sinh(1), c + 2 * s + 3 / c**2])


def test_a_fractional_power_of_an_empty_compartment_leaves_other_derivatives_finite():
    def rate(y):
        return evaluate(
            [parse("y * x^0.9 + y", "here", NAMES)], {NAMES["x"]: 0 * y, NAMES["y"]: y}, {}
        )[0]

    assert jax.jacfwd(rate)(2.0) == 1
