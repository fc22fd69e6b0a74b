"""The fifteen examples, from the generic engine."""

import jax
import numpy as np
import pytest
from assertions import assert_allclose, assert_covers, assert_mean
from common import slow_except
from reference import REFERENCE, ROUNDING

import jaxepi as je


def having(field):
    return [name for name, values in REFERENCE.items() if field in values]


def test_every_example_has_a_reference():
    assert list(je.examples()) == list(REFERENCE)
    with pytest.raises(je.ModelError, match="Did you mean 'dengue-nets'"):
        je.example("dengue-net")


@pytest.mark.parametrize("name", slow_except(["svirs-extinction", "svirs-saturated"], REFERENCE))
def test_thresholds(name):
    found, truth = je.threshold(je.example(name)), REFERENCE[name]["threshold"]
    assert found.method != "monte-carlo"
    assert_covers(found, truth, ROUNDING, max_error=1e-8)
    assert found.verdict == ("extinction" if truth < 0 else "persistence")


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in REFERENCE if name != "svirs-persistence"])
def test_the_error_covers_the_truth_in_single_precision(name, float32):
    found = je.threshold(je.example(name))
    assert found.value.dtype == np.float32
    assert_covers(found, REFERENCE[name]["threshold"], max_error=5e-4)
    assert found.verdict != "undecided"


@pytest.mark.slow
@pytest.mark.parametrize("name", having("threshold_by_regime"))
def test_each_regime_alone(name):
    found = [je.threshold(je.example(name).in_regime(k)).value for k in range(2)]
    assert_allclose(found, REFERENCE[name]["threshold_by_regime"], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", having("r0"))
def test_r0(name):
    found = je.r0(je.example(name))
    assert_covers(found, REFERENCE[name]["r0"], ROUNDING)


@pytest.mark.slow
@pytest.mark.parametrize("name", having("averaged_r0_squared"))
def test_the_r0_of_the_average_model(name):
    found = je.r0(je.example(name).averaged())
    assert found.value**2 == pytest.approx(REFERENCE[name]["averaged_r0_squared"], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", having("gradient"))
def test_gradients(name):
    found, truth = je.sensitivity(je.example(name)), REFERENCE[name]
    for parameter, slope in truth["gradient"].items():
        assert found[parameter].value.shape == np.shape(slope)
        assert_covers(found[parameter], slope, ROUNDING)
    if "gradient_switching_rates" in truth:
        onwards, back = truth["gradient_switching_rates"]
        assert_covers(found["generator"], np.array([[0, onwards], [back, 0]]), ROUNDING)


@pytest.mark.slow
def test_jax_grad_simply_works():
    model, truth = je.example("svirs-extinction"), REFERENCE["svirs-extinction"]["gradient"]
    controls = {name: model.parameters[name] for name in "qp"}
    found = jax.grad(lambda c: je.threshold(model.with_parameters(**c)).value)(controls)
    for name in "qp":
        assert_allclose(found[name], truth[name], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "paths"),
    [
        ("vector-host-extinction", 64),
        ("hidden-extinction", 64),
        ("sairs-extinction", 1024),
        ("sairs-eigenvalue", 64),
    ],
)
def test_the_full_model_dies_out_at_the_rate_lambda(name, paths):
    run = je.simulate(je.example(name), [0, 1000, 2000], key=0, paths=paths)
    logs, rate = run.log(run.model.infected[-1]), REFERENCE[name]["threshold"]
    assert_mean((logs[:, 2] - logs[:, 1]) / 1000, rate, max_error=0.03 * abs(rate))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dengue-nets", "sairs-persistence"])
def test_the_full_model_persists(name):
    run = je.simulate(je.example(name), [0, 1000, 2000], key=0, paths=64)
    logs = run.log(run.model.infected[-1])
    assert_mean(logs[:, 2] - logs[:, 1], 0, max_error=0.25)
    assert np.median(logs[:, 2]) > np.log(1e-4)


@pytest.mark.slow
def test_a_guessed_regime_is_judged_against_the_true_threshold():
    model = je.example("hidden-extinction")
    assert [je.judge_guess(model, k).verdict for k in range(2)] == ["incautious", "overcautious"]
    assert je.judge_guess(model.with_parameters(m1=1, alpha=1), 0).verdict == "undecided"
