"""Which flows R0 counts as new infections."""

import equinox as eqx
import pytest
from assertions import assert_covers
from common import TWO_REGIMES, sis

import jaxepi as je
from jaxepi.io.model_files import from_text, to_text


def virus(**changes):
    flows = ["-> x: 1e5", "x -> : 0.1 * x", "x -> y: k * x * v", "y -> : 0.5 * y"]
    declaration = {
        "initial": {"x": 1e6, "y": 0, "v": 1},
        "flows": [*flows, "-> v: 100 * y", "v -> : 5 * v"],
        "infected": ["y", "v"],
        "parameters": {"k": 2e-7},
    }
    return je.Model(**declaration | changes)


def test_the_within_host_model_has_its_usual_r0():
    assert_covers(je.r0(virus()), 8**0.5)
    assert_covers(je.r0(virus(infections=["x -> y"])), 8)
    assert je.threshold(virus(infections=["x → y"])).value == je.threshold(virus()).value


@pytest.mark.slow
def test_under_switching_r0_is_the_factor_on_the_named_flows_alone():
    switching = {"parameters": {"k": [3e-7, 1e-8]}, "environment": je.Markov(TWO_REGIMES)}
    model = virus(**switching, infections=["x -> y"])
    found = je.r0(model)
    assert_covers(
        je.threshold(model.with_parameters(k=model.parameters["k"] / found.value)), 0, 1e-11
    )
    assert_covers(found, je.r0(virus(**switching)).value ** 2, 1e-10)


@pytest.mark.slow
def test_a_rate_picks_one_of_two_flows_with_the_same_ends():
    flows = ["S -> I: beta * S * I / N", "S -> I: 0.1 * I", "I -> S: gamma * I"]
    assert_covers(je.r0(sis(flows=flows, infections=["S -> I"])), 0.9 / 0.4)
    assert_covers(je.r0(sis(flows=flows, infections=["S->I: beta*S*I/N"])), 0.8 / 0.3)
    with pytest.raises(je.ThresholdError, match="lists every route"):
        je.r0(sis(flows=flows, infections=[flows[1]]))


def test_they_are_kept_by_files_and_copies_and_are_shown():
    model = virus(infections=["x -> y"])
    assert eqx.tree_equal(from_text(to_text(model)), model)
    assert 'infections = ["x -> y"]' in to_text(model.with_observations({"load": "poisson(v)"}))
    assert "infections   x -> y" in repr(model)


def test_a_file_may_still_use_the_word_as_a_name():
    text = to_text(virus())
    assert from_text(f"{text}infections = 3\n", warn=False).parameters["infections"] == 3
    with pytest.raises(je.ModelError, match="Move it to the top"):
        from_text(f'{text}infections = ["x -> y"]\n')


@pytest.mark.parametrize(
    ("infections", "message"),
    [
        ("x -> y", "list of strings"),
        ([], "must name a flow"),
        (["y"], 'written as "S -> I"'),
        (["x -> Y"], "Did you mean 'y'"),
        (["y -> v"], "from outside them"),
        (["-> x"], "must enter the infected"),
        (["x -> v"], "no such flow.*x -> y"),
        (["x -> y: k"], "no such flow"),
    ],
)
def test_a_bad_entry_is_named(infections, message):
    with pytest.raises(je.ModelError, match=message):
        virus(infections=infections)
