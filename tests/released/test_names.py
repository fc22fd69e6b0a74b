"""A name means what the user declared, whatever words the language of models has."""

from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
from assertions import assert_allclose
from common import TWO_REGIMES

import jaxepi as je

WORDS = ["sum", "at", "when", "every", "rate", "age"]


def sis_in_words():
    """λ = sum × mean(rate) / age − at − when − every, which is 0.2."""
    return je.Model(
        initial={"S": "100 * age - 10", "I": 10},
        infected=["I"],
        flows=["S -> I: sum * rate * S * I / (age * N)", "I -> S: at * I + (when + every) * I"],
        definitions={"N": "S + I"},
        parameters={
            "sum": 5,
            "at": 0.1,
            "when": 0.05,
            "every": 0.25,
            "rate": [1.6, 0.4],
            "age": 10,
        },
        environment=je.Markov(TWO_REGIMES),
        observations={"cases": "poisson(every * new(I))"},
    )


def test_the_threshold_and_its_derivatives():
    found = je.sensitivity(sis_in_words(), WORDS)
    assert found.threshold.value == pytest.approx(0.2, abs=1e-13)
    expected = {
        "sum": 0.12,
        "at": -1,
        "when": -1,
        "every": -1,
        "rate": [1 / 3, 1 / 6],
        "age": -0.06,
    }
    for name, slope in expected.items():
        assert_allclose(found[name].value, slope, rtol=1e-12)


@pytest.mark.slow
def test_paths_with_changed_parameters():
    model = sis_in_words().with_parameters(sum=4, at=0.2, when=0.1, every=0.1, rate=[2, 2])
    ts = np.array([0, 3, 20])
    run = je.simulate(model, ts, key=0, over={"age": [10, 8]})
    for infected, size, beta in zip(run["I"][:, 0], [1000, 800], [0.8, 1], strict=True):
        level = size * (1 - 0.4 / beta)
        logistic = level / (1 + (level / 10 - 1) * np.exp((0.4 - beta) * ts))
        assert_allclose(infected, logistic, rtol=1e-8)


def test_a_model_file_of_format_1(tmp_path):
    sis_in_words().save(tmp_path / "again.toml")
    for path in (Path(__file__).with_name("words.toml"), tmp_path / "again.toml"):
        assert eqx.tree_equal(je.load(path), sis_in_words())


@pytest.mark.parametrize("word", [*WORDS, "from", "regime", "uniform", "normal", "lognormal"])
def test_a_word_may_name_anything(word):
    as_compartment = je.Model({word: 3, "Y": 0}, [f"{word} -> Y: 2 * {word}"])
    as_parameter = je.Model({"X": 3}, [f"X -> : {word} * X"], parameters={word: 2})
    as_definition = je.Model({"X": 3}, [f"X -> : {word}"], definitions={word: "2 * X"})
    as_function = je.Model({"X": 3}, [f"X -> : {word}(X, 2)"], functions={word: lambda a, b: a * b})
    for model in (as_compartment, as_parameter, as_definition, as_function):
        assert model.evaluate(model.equations.expressions, 0.0, model.initial, 0) == [6]
