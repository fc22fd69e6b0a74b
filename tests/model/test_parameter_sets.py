import pytest

import jaxepi as je


def test_a_formula_is_checked_in_a_middle_row():
    model = je.Model(
        {"S": "100 * (a - 1)^2 - 1", "I": 5},
        ["S -> I: S * I / 100", "I -> S: a * I"],
        infected=["I"],
        parameters={"a": 3},
    )
    rows, message = {"a": [0, 1, 3]}, "At a = 1: The initial value of 'S' is negative"
    with pytest.raises(je.ModelError, match=message):
        je.simulate(model, [0, 1], key=0, over=rows)
    with pytest.raises(je.ModelError, match=message):
        je.sweep(model, rows)
