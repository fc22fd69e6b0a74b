"""JAX's transformations over λ and R0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_allclose, assert_covers
from common import TWO_REGIMES, noisy_sis, seir, sis

import jaxepi as je
from jaxepi._backends.compiling import jit


def differences(function, point, step=1e-4):
    """The first and second derivatives, by a five-point stencil."""
    values = np.array([function(point + shift * step) for shift in range(-2, 3)])
    return values @ [1, -8, 0, 8, -1] / (12 * step), values @ [-1, 16, -30, 16, -1] / (12 * step**2)


def switching_births(sigma):
    return sis(
        flows=["-> S: A", "S -> : S", "S -> I: S * I / (1 + S)", "I -> : I"],
        noise=["S: sigma * S"],
        parameters={"A": [1, 2], "sigma": sigma},
        environment=je.Markov(TWO_REGIMES),
    )


def semi_markov(shape):
    return seir(
        [0.9, 0.05], je.SemiMarkov([[0, 1], [1, 0]], [je.Gamma(shape, 1), je.LogNormal(0, 1)])
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda x: je.threshold(seir(x)).value,
        lambda x: je.r0(semi_markov(x)).value,
        lambda x: je.threshold(je.example("hidden-extinction").with_parameters(sigma1=x)).value,
        lambda x: je.threshold(switching_births(x)).value,
    ],
    ids=["eigenvalue", "root of a collocation", "quadrature", "Poisson equation"],
)
def test_first_and_second_derivatives(function):
    def both(x):
        return jax.jvp(jax.grad(function), (x,), (1.0,))

    assert_allclose(jit(both)(jnp.array(0.7)), differences(function, 0.7, 1e-2), rtol=1e-5)


@pytest.mark.slow
def test_vmap_over_enough_points_for_lapack_to_use_its_threads():
    betas = np.linspace(0, 2, 20_000)
    found = jit(jax.vmap(lambda beta: je.threshold(seir(beta))))(betas)
    assert_allclose(found.value, np.sqrt(0.125**2 + betas / 2) - 0.375, atol=1e-12)
    assert found.verdict[[0, -1]].tolist() == ["extinction", "persistence"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["svirs-extinction", "svirs-saturated"])
def test_gradients_at_the_edges(name):
    quiet = je.example(name).with_parameters(sigma1=0, sigma2=0, sigma3=0).with_initial(S=0, I=0)
    for edge, inwards in [(quiet.with_parameters(q=0, p=0), 1), (quiet.with_parameters(q=1), -1)]:
        found = je.sensitivity(edge, ["q", "sigma1"])
        nudged = edge.with_parameters(q=edge.parameters["q"] + inwards * 1e-6)
        slope = (
            inwards
            * (je.sensitivity(nudged, ["q", "sigma1"]).threshold.value - found.threshold.value)
            / 1e-6
        )
        assert found["q"].value.sum() == pytest.approx(float(slope), rel=1e-4)
        assert np.all(found["q"].error < 1e-6)
        assert np.all(np.abs(found["sigma1"].value) < 1e-9)


@pytest.mark.slow
def test_a_closed_population_carries_derivatives_in_its_totals_and_their_split():
    model = je.Model(
        {"S": 90, "I": 10, "V": 0, "W": 0},
        ["S -> V: a * S", "S -> W: b * S", "V -> I: 0.01 * V * I", "I -> : I"],
        infected=["I"],
        parameters={"a": 1, "b": 3},
    )
    found = je.sensitivity(model, ["a", "initial.S", "initial.I"])
    assert found.threshold.value == pytest.approx(0.01 * (10 + 90 / 4) - 1)
    expected = {"a": 0.9 * 3 / 16, "initial.S": 0.01 / 4, "initial.I": 0.01}
    assert {name: float(slope) for name, slope in found.items()} == pytest.approx(expected)


@pytest.mark.slow
def test_r0_has_a_gradient_without_transmission():
    assert jax.grad(lambda beta: je.r0(seir(beta)).value)(0.0) == pytest.approx(4)
    assert jax.grad(lambda beta: je.r0(sis().with_parameters(beta=beta)).value)(
        0.0
    ) == pytest.approx(2.5)


def test_elasticities_the_table_and_the_plot():
    found, rate = je.sensitivity(noisy_sis()), 0.195
    assert list(found) == ["beta", "gamma", "sigma", "generator", "speed"]
    assert_covers(found["generator"], np.array([[0, -0.6 * 2 / 9], [0.6 / 9, 0]]), 1e-15)
    assert_covers(found.elasticities()["beta"], np.array([0.8 * 2 / 3, 0.2 / 3]) / rate, 1e-15)
    table = found.table()
    assert list(table.index[:2]) == ["beta[0]", "gamma"]
    assert table.loc["gamma", "elasticity"] == pytest.approx(-0.4 / rate)
    assert [bar.get_width() for bar in found.plot(most=2).patches] == pytest.approx([1.6 / 3, -0.4])
    with pytest.raises(KeyError, match="Did you mean 'beta'"):
        found["betta"]
    with pytest.raises(je.ModelError, match="Did you mean 'gamma'"):
        je.sensitivity(noisy_sis(), ["gama"])


@pytest.mark.slow
def test_a_switching_rate_through_jax_grad():
    def rate(onwards):
        generator = jnp.array(TWO_REGIMES, float).at[0].set(onwards * jnp.array([-1, 1]))
        return je.threshold(noisy_sis().with_environment(je.Markov(generator))).value

    assert jax.grad(rate)(1.0) == pytest.approx(-0.6 * 2 / 9)
