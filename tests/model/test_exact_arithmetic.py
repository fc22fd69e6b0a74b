"""Expressions on which exact arithmetic would stall."""

import jax
import pytest
import sympy

import jaxepi as je
from jaxepi.expressions.parsing import parse
from jaxepi.expressions.symbols import at_zero

X = sympy.Symbol("x")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 / 700^(1/999983)", 700 ** (-1 / 999983)),
        ("(x / 700)^(1/999983)", (3 / 700) ** (1 / 999983)),
        ("1 / exp(log(700 * x) / 999983)", 2100 ** (-1 / 999983)),
        ("1 / " + "sqrt(" * 25 + "700" + ")" * 25, 700 ** -(2.0**-25)),
        (
            "1 / (" + " * ".join(f"700^(1/{k})" for k in (7, 9, 11, 13, 16)) + ")",
            700 ** -sum(1 / k for k in (7, 9, 11, 13, 16)),
        ),
    ],
    ids=lambda value: str(value)[:20],
)
def test_high_roots_are_taken_in_floating_point(text, expected):
    assert float(parse(text, "here", {"x": X}).subs(X, 3)) == pytest.approx(expected, rel=1e-14)


def test_an_empty_compartment_may_leave_an_astronomical_argument():
    def emptied(text):
        return at_zero(parse(text, "here", {"x": X}), ["x"])

    assert emptied("cos(exp((x + 1e9)^2e9))") is sympy.nan
    assert float(emptied("exp(-(x + 1e9)^2e9)")) == 0
    assert float(emptied("log(1 + exp(1000 - x))")) == 1000
    assert emptied("sqrt(2 + x) - sqrt(2) * cos(x)") == 0


def test_a_model_with_no_parameters_can_be_made_under_a_trace():
    made = jax.eval_shape(lambda first: je.Model({"I": first}, ["I -> : I"]).initial["I"], 2.0)
    assert made.shape == ()
