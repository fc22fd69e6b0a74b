"""The second opinion on λ."""

import json

import jax
import jax.numpy as jnp
import pytest
from assertions import assert_covers
from common import sis
from reference import REFERENCE, ROUNDING

import jaxepi as je
from jaxepi.cli import main


def test_a_tiny_infection_grows_at_the_rate_that_it_should(precision):
    check = je.verify(sis(), key=0)
    assert_covers(check.slope, 0.4, max_error=1e-4)
    assert check.slope.value.dtype == precision
    assert check.agrees
    assert "agrees with λ" in repr(check)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["svirs-extinction", "sairs-eigenvalue", "hidden-extinction"])
def test_examples(name):
    check = je.verify(je.example(name))
    assert_covers(check.slope, REFERENCE[name]["threshold"], ROUNDING, max_error=0.025)
    assert check.agrees


@pytest.mark.slow
def test_the_simulation_waits_for_slow_demography_and_a_late_campaign():
    mu = 1 / (70 * 365)
    flows = ["-> S: mu", "S -> : (mu + v) * S", "S -> I: S * (1 - exp(-I))", "I -> : I / 5"]
    model = je.Model(
        {"S": 1, "I": 0}, flows, infected=["I"], parameters={"mu": mu, "v": [0, 1e-4]},
        environment=je.Schedule([2e4], [0, 1]),
    )  # fmt: skip
    assert_covers(je.verify(model).slope, mu / (mu + 1e-4) - 0.2, max_error=1e-4)


def deceptive():
    """Its function hides a part of its slope from differentiation, and so from λ."""
    flows = ["S -> I: f(I) * S / N", "I -> S: gamma * I"]
    functions = {"f": lambda x: 0.2 * x + 0.6 * jax.lax.stop_gradient(x)}
    return sis(flows=flows, functions=functions, parameters={"gamma": 0.4})


@pytest.mark.slow
def test_a_wrong_lambda_is_caught_and_heads_the_report(tmp_path):
    findings = je.write_report(deceptive(), tmp_path / "page.html", progress=False)
    assert_covers(findings.threshold, -0.2)
    assert_covers(findings.verification.slope, 0.4, max_error=1e-4)
    assert not findings.verification.agrees
    assert repr(findings).startswith("Warning: In a simulation of the full model")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert page.index("disagrees with λ") < page.index("A rare infection dies out")


def test_the_command_fails_on_a_disagreement(tmp_path, capsys, monkeypatch):
    sis().save(path := tmp_path / "model.toml")
    assert main(["verify", str(path), "--json", "--no-cache"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["agrees"]
    assert found["slope"]["value"] == pytest.approx(0.4, abs=1e-4)

    wrong = je.Threshold(jnp.array(0.3), jnp.array(1e-3), "exact")
    check = je.Verification(je.verify(sis()).slope, wrong)
    monkeypatch.setattr(je, "verify", lambda *_, **__: check)
    assert main(["verify", str(path), "--no-cache"]) == 1
    assert "do not rely on λ" in capsys.readouterr().out
