import copy
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_allclose
from common import TWO_REGIMES, noisy_sis, sis

import jaxepi as je


def rates(model, time=0.0):
    flows = [flow.rate for flow in model.equations.flows]
    return np.array(model.evaluate(flows, time, model.initial, 0))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flows": ["I -> S: gama * I"]}, "unknown name 'gama'. Did you mean 'gamma'"),
        ({"flows": ["I -> s: gamma * I"]}, "unknown compartment 's'. Did you mean 'S'"),
        ({"flows": ["I -> S: exq(gamma)"]}, "unknown function 'exq'. Did you mean 'exp'"),
        ({"flows": ["I, S: gamma"]}, "a flow is written as"),
        ({"flows": ["I -> I: gamma"]}, "must differ"),
        ({"flows": "I -> S: gamma"}, "flows must be a list"),
        ({"noise": ["J: gamma"]}, "noise term 'J: gamma': unknown compartment 'J'"),
        ({"infected": ["II"]}, "infected: unknown compartment 'II'. Did you mean 'I'"),
        ({"initial": {"S": -1, "I": 1}}, "initial value of 'S' is negative"),
        ({"initial": {"S": np.nan, "I": 1}}, "initial value of 'S' must be finite"),
        ({"initial": {"S": [1, 2], "I": 1}}, "initial value of 'S' must be a single number"),
        ({"parameters": {"beta": np.nan, "gamma": 1}}, "'beta' must be finite"),
        ({"parameters": {"beta": "high", "gamma": 1}}, "'beta' must be made of real numbers"),
        ({"parameters": {"beta": 1, "gamma": -0.4}}, r"I -> S.*negative rate.*gamma = -0.4"),
        ({"parameters": {"beta": 1, "gamma": -1}, "initial": {"S": 1, "I": 0}}, "gamma = -1"),
        ({"flows": ["-> S: beta - 1"]}, "negative rate"),
        ({"flows": ["S -> I: log(gamma - 1)"]}, "undefined rate"),
        ({"flows": ["S -> I: 1 + 2 * cos(2 * pi * t)"], "period": 1}, "negative rate"),
        ({"parameters": {"beta": [1, 2], "gamma": 1}}, "'beta' is a list of 2.*no environment"),
        (
            {"parameters": {"beta": [1, 2, 3], "gamma": 1}, "environment": je.Markov(TWO_REGIMES)},
            "'beta' has 3 values, but the environment has 2 regimes",
        ),
        ({"parameters": {"beta": 1, "gamma": 1, "S": 1}}, "'S' is declared both"),
        ({"definitions": {"N": "M", "M": "N + 1"}}, "circular"),
        ({"environment": TWO_REGIMES}, "environment must be a Markov"),
        ({"period": 0}, "period must be positive"),
        ({"functions": {"g": 3}}, "'g' must be callable"),
        ({"functions": {"g": np.exp}, "flows": ["S -> I: g(I)"]}, "'g' failed.*jax.numpy"),
    ],
)
def test_a_bad_declaration_names_its_offender(changes, message):
    with pytest.raises(je.ModelError, match=message):
        sis(**changes)


def test_changed_copies_are_checked_too():
    model = noisy_sis()
    with pytest.raises(je.ModelError, match="Did you mean 'beta'"):
        model.with_parameters(betta=1)
    with pytest.raises(je.ModelError, match=r"in regime 1, with beta = -2"):
        model.with_parameters(beta=[1, -2])
    with pytest.raises(je.ModelError, match="'I' is negative"):
        model.with_initial(I=-1)
    with pytest.raises(je.ModelError, match="no regime 2"):
        model.in_regime(2)
    with pytest.raises(Exception, match="negative or undefined rate"):
        eqx.filter_jit(lambda gamma: model.with_parameters(gamma=gamma))(jnp.array(-1.0))


def test_a_name_means_what_was_declared():
    values = {"lambda": 2, "β": 3, "E": 5, "gamma": 7, "pi": 11, "t": 13, "q̃": 17, "exp": 19}
    model = je.Model({"I": 1}, [f"I -> : {' * '.join(values)} * I"], parameters=values)
    assert rates(model) == np.prod(list(values.values()))


def test_changing_a_number_never_retraces():
    traces = []

    @jax.jit
    def total(model):
        traces.append(None)
        return model.parameters["beta"].sum() + model.initial["I"]

    model = noisy_sis()
    assert total(model) == pytest.approx(11)
    assert total(model.with_parameters(beta=3).with_initial(I=0)) == pytest.approx(6)
    assert total(noisy_sis().with_environment(je.Markov([[-5, 5], [1, -1]]))) == pytest.approx(11)
    assert len(traces) == 1
    assert len(jax.tree.leaves(model)) == 2 + 3 + 1


def test_freezing_and_averaging():
    model = noisy_sis().with_environment(je.Markov(TWO_REGIMES, names=["wet", "dry"]))
    assert model.in_regime("dry").parameters["beta"] == 0.2
    assert model.averaged().parameters["beta"] == pytest.approx(0.6)


def test_averaging_takes_the_mean_of_rates_and_not_of_parameters():
    model = je.Model(
        {"X": 1},
        ["-> X: a * b", "X -> : a * cos(pi * t)^2"],
        parameters={"a": [1, 4], "b": [2, 5]},
        environment=je.Markov(TWO_REGIMES),
        period=1,
    )
    assert_allclose(rates(model.averaged()), [(2 * 2 + 20) / 3, 1])


def test_a_model_shows_its_equations():
    model = noisy_sis()
    latex = model._repr_latex_()
    assert (
        r"\frac{\beta S I}{N} - \gamma I\right)\,\mathrm{d}t + \sigma I\,\mathrm{d}W_{1}" in latex
    )
    assert "N &= S + I" in latex
    assert "S -> I: beta * S * I / N" in repr(model)


def test_names_stay_text_in_equations():
    model = je.Model({"warm": 1}, noise=["warm: local_2 * _"], parameters={"local_2": 1, "_": 1})
    assert all(name in model._repr_latex_() for name in ("warm", "local_{2}", r"\_"))
    for name in ("<b>", r"\frac", "a$"):
        with pytest.raises(je.ModelError, match="not a valid name"):
            je.Model({name: 1})


def soft(value):
    return jnp.tanh(value)


def test_a_model_survives_copying_and_pickling():
    model = sis(flows=["S -> I: min(beta, g(I)) * S"], functions={"g": soft})
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert twin.equations == model.equations
        assert rates(twin) == rates(model)


def test_a_term_is_cut_off_outside_the_states_named():
    (flow,) = je.Model({"S": 1, "I": 1}, ["S -> I: S * I"]).equations.flows
    cut = flow.within(["I"])
    assert (type(cut), cut.source, cut.target, cut.rate) == (type(flow), None, "I", flow.rate)
    assert flow.within(["S", "I"]) == flow
