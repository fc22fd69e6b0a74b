import equinox as eqx
import jax
import jax.numpy as jnp
import pytest
from assertions import assert_allclose
from common import TWO_REGIMES, sis

import jaxepi as je
from jaxepi.model.identity import identity
from jaxepi.model.references import checked, set_parameters


def derived(beta=("R0 * gamma", "gamma^2")):
    return sis(
        initial={"S": "size - 10", "I": 10},
        parameters={"beta": beta, "gamma": "1 / days", "R0": 3, "days": "10/4", "size": 1000},
        environment=je.Markov(TWO_REGIMES),
    )


def infection(model):
    return model.evaluate([model.equations.flows[0].rate], 0.0, {"S": 2.0, "I": 2.0}, 0)[0]


def test_numbers_follow_the_parameters_that_define_them():
    model = derived()
    assert_allclose(model.parameters["beta"], [1.2, 0.16])
    changes = {"days": 2, "size": 50}
    for each in (model.with_parameters(**changes), checked(set_parameters(model, changes))):
        assert_allclose(each.parameters["beta"], [1.5, 0.25])
        assert (each.initial["S"], each.formulas) == (40, model.formulas)


def test_a_number_that_is_set_loses_its_formula():
    model = derived().with_parameters(gamma=2).with_initial(S=7).with_parameters(days=9, size=20)
    assert (model.parameters["beta"].tolist(), model.initial["S"]) == ([6, 4], 7)


@pytest.mark.slow
def test_derivatives_pass_through_formulas():
    # λ = (2 R0 γ + γ²) / 3 − γ, with γ = 1 / days.
    slopes = je.sensitivity(derived())
    assert list(slopes) == ["R0", "days", "size", "generator", "speed"]
    assert slopes["R0"].value == pytest.approx(2 * 0.4 / 3)
    assert slopes["days"].value == pytest.approx(-(0.4**2) * (2 + 0.8 / 3 - 1))
    assert eqx.filter_grad(infection)(derived()).parameters["R0"] == pytest.approx(0.4)


@pytest.mark.slow
def test_frozen_and_averaged_models_still_follow():
    model = derived()
    assert infection(model.in_regime(1).with_parameters(days=2)) == pytest.approx(0.25)
    assert infection(model.averaged().with_parameters(days=2)) == pytest.approx(3.25 / 3)
    frozen = jax.vmap(lambda k: infection(set_parameters(model.in_regime(k), {"days": 2})))(
        jnp.arange(2)
    )
    assert_allclose(frozen, [1.5, 0.25])


def test_what_cannot_follow_is_refused():
    model = derived()
    for attempt, message in [
        (lambda: set_parameters(model, {"gamma": 1}), "defined as 1 / days. Vary days"),
        (lambda: set_parameters(model, {"initial.S": 1}), "Vary size"),
        (lambda: model.with_parameters(size=5), "'S' is negative"),
        (lambda: model.with_parameters(days=0), "must be finite"),
        (lambda: model.with_parameters(days="1 / gamma"), "circular"),
        (lambda: model.with_parameters(R0=[1, 2, 3]), "3 values"),
        (lambda: derived("R0 * S"), "Move beta to the definitions"),
    ]:
        with pytest.raises(je.ModelError, match=message):
            attempt()


def test_a_store_tells_a_formula_from_its_value():
    model = derived()
    assert identity(model) != identity(model.with_parameters(gamma=model.parameters["gamma"]))
