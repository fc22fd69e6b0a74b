import numpy as np
import pytest
import sympy
from assertions import assert_allclose
from common import TWO_REGIMES

import jaxepi as je

POINT = np.array([37.3966, 0.0033, 0.4464])


def mice(**parameters):
    return je.example("sirs-mice").with_parameters(**parameters)


def test_sirs_has_the_reference_determinant(precision):
    found = je.brackets(mice(), POINT, depth=1)
    assert found.weak.basis == ("F0", "F1", "[F0, F1]")
    digits = 1e-10 if precision == "float64" else 1e-5
    assert found.weak.determinant == pytest.approx(-9.55663562325e-10, rel=digits, abs=0)
    assert found.weak
    assert (found.strong.rank, bool(found.strong)) == (2, False)


@pytest.mark.slow
@pytest.mark.parametrize(("people", "time"), [(1, 1), (1e9, 1e-6), (1e-9, 1e6), (1e-20, 1e-20)])
def test_the_rank_does_not_depend_on_units(people, time):
    p = mice().parameters
    scaled = mice(
        Lambda=p["Lambda"] * people * time,
        beta=p["beta"] * time / people,
        a=p["a"] / people**2,
        **{name: p[name] * time for name in ("mu", "alpha", "delta", "waning")},
    )
    assert je.brackets(scaled, POINT * people).strong.holds
    assert je.brackets(scaled, POINT * people, depth=1).weak.holds

    # Li et al. give the determinant a factor μ δ (Λ / μ − S − I − R) − α (μ + λ) R.
    I, R = 1.7, 2.3
    S = 55 - I - R - 0.06 * 0.027 * R / (0.006 * 0.04)
    assert je.brackets(scaled, np.array([S, I, R]) * people, depth=1).weak.rank == 2
    assert je.brackets(scaled, np.array([S + 1e-7, I, R]) * people, depth=1).weak.rank == 3


@pytest.mark.slow
def test_degenerate_systems_fall_short():
    alike = je.brackets(mice(beta=[0.003, 0.003]), POINT, depth=2)
    assert (alike.weak.rank, alike.strong.rank) == (1, 0)
    assert je.brackets(mice(), [30, 0, 4], depth=2).weak.rank == 1
    # Without deaths from the disease, no regime can move the total off its own course.
    harmless = je.brackets(mice(alpha=0), POINT, depth=2)
    assert (harmless.weak.rank, harmless.strong.rank, harmless.strong.dimension) == (3, 2, 3)
    assert "not met, rank 2 of 3" in repr(harmless)


@pytest.mark.slow
def test_a_regime_that_only_runs_faster_adds_no_direction():
    model = je.Model(
        initial={"S": 9e6, "I": 1e6, "R": 0},
        flows=["S -> I: b * S * I / (S + I + R)", "I -> R: g * I", "R -> S: w * R"],
        parameters={"b": [0.7, 2.1], "g": [0.1, 0.3], "w": [0.01, 0.03]},
        environment=je.Markov(TWO_REGIMES),
    )
    point = {"S": 5e6, "I": 1e6, "R": 4e6}
    found = je.brackets(model, point, depth=2)
    assert (found.weak.rank, found.strong.rank, found.weak.dimension) == (1, 1, 2)
    assert found.totals == {"S + I + R": 1e7}
    assert je.brackets(model.with_parameters(w=0.01), point).strong.holds


@pytest.mark.slow
def test_dengue_meets_the_strong_condition_within_its_totals():
    S, I, V = point = 0.77380952381, 0.00370804059329, 0.0146153846154
    found = je.brackets(je.example("dengue-reversal"), [S, I, 1 - S - I, 1 - V, V])
    assert found.strong.holds
    assert list(found.totals) == ["S_H + I_H + R_H", "S_V + I_V"]

    # The paper's own three equations, differentiated symbolically.
    s, i, v = x = sympy.Matrix(sympy.symbols("s i v"))
    first, second = (
        sympy.Matrix([0.005 * (1 - s) - b * s * v, b * s * v - 0.305 * i, c * (1 - v) * i - v / 40])
        for b, c in ((0.15, 0.05), (0.05, 0.15))
    )
    deep = second
    for _ in range(2):
        deep = deep.jacobian(x) * first - first.jacobian(x) * deep
    expected = np.array(deep.subs(dict(zip(x, point, strict=True))), float).ravel()
    assert_allclose(found.vectors["[F0, [F0, F1]]"][[0, 1, 4]], expected, rtol=1e-9)


@pytest.mark.slow
def test_noise_and_seasons_enter_as_in_hormanders_condition():
    model = je.Model(
        initial={"X": 1, "Y": 1},
        flows=["-> X: 1", "-> Y: k * X * sin(t)^2", "Y -> : Y"],
        noise=["X: 0.5 * X"],
        parameters={"k": 1},
        period=np.pi,
    )
    found = je.brackets(model, [2, 3], time=np.pi / 2)
    assert found.strong.basis == ("W0", "[F0, W0]")
    assert_allclose(found.vectors["F0"], [1 - 0.25 * 2 / 2, 2 - 3])
    assert_allclose(found.vectors["[F0, W0]"], [0.5, -1])
    # At t = 0 the coupling and its first derivative in time both vanish.
    assert je.brackets(model, [2, 3], time=0).depth == 3
    assert not je.brackets(model.with_parameters(k=0), [2, 3]).strong


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ([1, 2], "one number for each"),
        ({"S": 1, "I": 1, "r": 1}, "Did you mean 'R'"),
        ([1, -2, 3], "I < 0"),
        ([1, np.nan, 3], "finite"),
    ],
)
def test_bad_points_are_named(point, message):
    with pytest.raises(ValueError, match=message):
        je.brackets(mice(), point)


def test_a_filtered_model_is_refused():
    with pytest.raises(je.ModelError, match="with_environment"):
        je.brackets(je.example("hidden-persistence"), [1, 1])
