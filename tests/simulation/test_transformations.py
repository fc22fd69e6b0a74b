"""simulate under grad, jvp, jit and vmap."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_allclose
from common import noisy_sis, sis

import jaxepi as je

TS = np.array([0, 2, 5])


def central_differences(function, point, step=1e-6):
    shifts = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in shifts])


@pytest.mark.slow
def test_both_modes_match_finite_differences_inside_jit_and_vmap():
    def outcome(numbers):
        model = (
            noisy_sis()
            .with_parameters(beta=numbers[:2], sigma=numbers[2])
            .with_initial(I=numbers[3])
        )
        run = je.simulate(model, TS, key=0, paths=4)
        return run.log("I")[:, -1].mean() + run.new("S").mean()

    points = jnp.array([[0.8, 0.2, 0.1, 10], [0.5, 0.9, 0.0, 3]])
    expected = np.array([central_differences(jax.jit(outcome), point) for point in points])
    assert_allclose(jax.jit(jax.vmap(jax.grad(outcome)))(points), expected, rtol=1e-6)
    assert_allclose(jax.jacfwd(outcome)(points[0]), expected[0], rtol=1e-6)


@pytest.mark.slow
def test_gradients_below_underflow_and_at_an_empty_compartment(float32):
    def outcome(gamma, recovered):
        model = je.Model(
            {"I": 1, "R": recovered},
            ["I -> R: gamma * I"],
            infected=["I"],
            parameters={"gamma": gamma},
        )
        run = je.simulate(model, [0, 200], key=0)
        return run.log("I")[0, 1] + run["R"][0, 1]

    assert_allclose(jax.grad(outcome, (0, 1))(2.0, 0.0), [-200, 1], rtol=1e-4)


@pytest.mark.slow
def test_the_weights_of_a_module_stay_differentiable():
    class Saturating(eqx.Module):
        weight: jax.Array

        def __call__(self, amount):
            return amount / (1 + self.weight * amount)

    model = sis(
        flows=["S -> I: beta * S * g(I) / N", "I -> S: gamma * I"],
        noise=["I: 0.1 * I"],
        functions={"g": Saturating(jnp.array(0.02))},
        environment=je.Markov([[-1, 1], [1, -1]]),
    )

    def outcome(model):
        return je.simulate(model, TS, key=0, dt=0.1, max_steps=63)["I"][0, -1]

    def by_weight(weight):
        return outcome(
            eqx.tree_at(lambda m: m.functions["g"].weight, model, jnp.asarray(weight[0]))
        )

    with pytest.warns(je.AccuracyWarning, match="environment's own parameters"):
        gradient = eqx.filter_grad(outcome)(model)
    expected = central_differences(by_weight, np.array([0.02]))
    assert gradient.functions["g"].weight == pytest.approx(expected[0], rel=1e-6)


def test_a_derivative_in_a_switching_rate_is_refused():
    def outcome(rate):
        model = noisy_sis().with_environment(je.Markov([[-rate, rate], [1, -1]]))
        return je.simulate(model, TS, key=0)["I"].mean()

    with pytest.raises(ValueError, match="not differentiable in the environment"):
        jax.grad(outcome)(1.0)


@pytest.mark.slow
def test_a_run_can_leave_vmap_with_its_inflows():
    model = noisy_sis()
    batched = jax.vmap(lambda key: je.simulate(model, TS, key=key, paths=2))(jnp.arange(3))
    single = je.simulate(model, TS, key=2, paths=2)
    assert_allclose(batched["I"][2], single["I"], rtol=1e-12)
    assert_allclose(batched.new("I")[2], single.new("I"), rtol=1e-12)
    # S has no noise, so its balance closes exactly.
    assert_allclose(np.diff(single["S"]), (single.new("S") - single.new("I"))[:, 1:])
    assert single.to_xarray()["new_I"].sel(time=5).values.tolist() == single.new("I")[:, 2].tolist()


@pytest.mark.slow
def test_a_rejected_step_leaves_no_nan_in_a_gradient():
    flows = ["S -> I: beta * S * I^0.97 / 1000 + S * step(t - 2) / 1000", "I -> S: gamma * I"]
    model = sis(flows=flows, initial={"S": 1000, "I": 0})

    def outcome(beta):
        return je.simulate(model.with_parameters(beta=beta[0]), TS, key=0)["I"][0, -1]

    beta = np.array([0.5])
    assert_allclose(jax.grad(outcome)(beta), central_differences(outcome, beta), rtol=1e-5)
