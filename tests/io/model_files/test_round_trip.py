from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_allclose
from common import TWO_REGIMES, noisy_sis, sis

import jaxepi as je
from jaxepi.io.model_files import from_text, read_file, to_text

SAMPLE = Path(__file__).with_name("format-1.toml")
SWAP = [[0, 1], [1, 0]]
NAMES = ['wet "season" \\ é', "<b>$\\frac$"]
ENVIRONMENTS = [
    lambda: je.Markov([[-1 / 3, 1 / 3], [np.pi, -np.pi]], start=0),
    lambda: je.Markov(TWO_REGIMES, start=1, names=NAMES),
    lambda: je.Markov(TWO_REGIMES, start="0", names=["1", "0"]),
    lambda: je.SemiMarkov(SWAP, [je.Exponential(1 / 7), je.Gamma(2.1, 0.3)], start=1),
    lambda: je.SemiMarkov(SWAP, [je.Weibull(1.1, 9), je.LogNormal(-0.0, 0.7)], names=NAMES),
    lambda: je.SemiMarkov(SWAP, [je.Fixed(1e-30), je.Fixed(1e22)]),
    lambda: je.Schedule([], [0]),
    lambda: je.Schedule([0.1, 200], [NAMES[1], *NAMES], names=NAMES, period=365.25),
    lambda: je.Filtered(je.Markov(TWO_REGIMES, start=1, names=NAMES), [-0.1, 1 / 3]),
]


def assert_comes_back(model):
    text = to_text(model)
    twin = from_text(text)
    assert jax.tree.structure(twin) == jax.tree.structure(model)
    for ours, theirs in zip(jax.tree.leaves(twin), jax.tree.leaves(model), strict=True):
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        assert np.asarray(ours).tobytes() == np.asarray(theirs).tobytes()
    assert to_text(twin) == text


@pytest.fixture
def unprobed(monkeypatch):
    """Checking the rates compiles every structure, and has no bearing on what is written."""
    monkeypatch.setattr("jaxepi.model.model.with_rates_checked", lambda m: m.parameter_values)


@pytest.mark.usefixtures("precision", "unprobed")
def test_every_example_comes_back():
    for name in je.examples():
        assert_comes_back(je.example(name))


@pytest.mark.usefixtures("precision", "unprobed")
def test_every_environment_comes_back():
    for environment in ENVIRONMENTS:
        assert_comes_back(noisy_sis().with_environment(environment()))


@pytest.mark.usefixtures("precision", "unprobed")
def test_formulas_and_averages_come_back():
    model = je.load(SAMPLE)
    for each in (model, model.with_parameters(gamma=0.3), model.averaged(), model.in_regime(0)):
        assert_comes_back(each)


@pytest.mark.usefixtures("precision", "unprobed")
def test_awkward_names_and_numbers_come_back():
    # The last float32 is one whose shortest decimal rounds the other way through a float64.
    numbers = [*np.exp(np.random.default_rng(0).uniform(-80, 80, 20)), 7.038531e-26]
    numbers += [np.nextafter(np.float32(numbers[-1]), np.float32(way)) for way in (0, 1)]
    parameters = {f"β{at}": number for at, number in enumerate(numbers)} | {"noise": 1}
    flows = [f"é -> : {' + '.join(parameters)}"]
    assert_comes_back(je.Model({"é": 1, "period": 2}, flows, parameters=parameters))


def test_a_file_of_format_1_keeps_its_meaning():
    model, title, time_unit = read_file(SAMPLE)
    assert (title, time_unit, model.infected, model.period) == ("Seasonal SIS", "days", ("I",), 365)
    assert model.initial == {"S": 990, "I": 10}
    numbers = {name: value.tolist() for name, value in model.parameters.items()}
    assert numbers == {"size": 1000, "beta": [0.5, 0.2], "gamma": 0.25, "sigma": 0.1, "rho": 0.5}
    rates = model.evaluate(model.equations.expressions, 0.0, model.initial, 0)
    assert_allclose(rates, [0.5 * 1.25 * 9.9, 2.5, 1])
    assert [(seen.name, seen.distribution) for seen in model.equations.observations] == [
        ("cases", "poisson")
    ]
    expected = je.SemiMarkov(SWAP, [je.Gamma(2, 0.5), je.Fixed(30)], 1, ["wet", "dry"])
    assert eqx.tree_equal(model.environment, expected)


def test_saving_replaces_the_file_whole_or_not_at_all(tmp_path):
    path = tmp_path / "sis.toml"
    sis().save(path, title='“A” <b> "β"', time_unit="weeks")
    with pytest.raises(je.ModelError, match=r"Python functions \['g'\] cannot be saved"):
        sis(flows=[], functions={"g": jnp.tanh}).save(path)
    with pytest.raises(je.ModelError, match="Cannot write"):
        sis().save(tmp_path / "absent" / "sis.toml")
    assert list(tmp_path.iterdir()) == [path]
    model, *words = read_file(str(path))
    assert eqx.tree_equal(model, sis())
    assert words == ['“A” <b> "β"', "weeks"]


def test_a_number_that_has_left_its_formula_is_not_saved_as_the_formula():
    edited = eqx.tree_at(lambda model: model.initial_values[0], je.load(SAMPLE), jnp.array(5.0))
    with pytest.raises(je.ModelError, match="no longer agree"):
        to_text(edited)
