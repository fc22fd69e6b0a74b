import numpy as np
import pytest
from assertions import assert_allclose
from common import TWO_REGIMES

import jaxepi as je


def states(found):
    return np.array([list(each.state.values()) for each in found])


def test_sirs_has_the_reference_equilibrium():
    found = je.equilibria(je.example("sirs-mice"))
    (endemic,) = found.endemic(0)
    assert_allclose(states([endemic])[0], [19.0852935161, 2.87743939189, 4.26287317316], rtol=1e-10)
    assert endemic.stable
    assert found.endemic(1) == []
    assert [found.disease_free(k)[0].stability for k in (0, 1)] == ["unstable", "stable"]
    (free,) = found.disease_free()
    assert_allclose(free.eigenvalues, [0.092497260274, -0.006, -0.027], rtol=1e-10)
    assert "regime 0  endemic       19.0853" in repr(found)
    assert found.table().shape == (5, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected", "in_first_regime"),
    [
        ("dengue-nets", [0.531746031746, 0.00767629456154, 0.0440298507463], 1),
        ("dengue-reversal", [0.77380952381, 0.00370804059329, 0.0146153846154], 0),
    ],
)
def test_dengue_has_the_reference_averaged_equilibrium(name, expected, in_first_regime):
    found = je.equilibria(je.example(name), starts=64)
    (endemic,) = found.endemic()
    assert_allclose([endemic[n] for n in ("S_H", "I_H", "I_V")], expected, rtol=1e-10)
    assert len(found.endemic(0)) == in_first_regime


def two_strains(size=1.0, **parameters):
    return je.Model(
        initial={"S": 0.5 * size, "A": 0.25 * size, "B": 0.25 * size},
        infected=["A", "B"],
        flows=[
            "S -> A: a * S * A / N * (1 + boost * A / N)",
            "S -> B: b * S * B / N",
            "A -> B: takeover * A * B / N",
            "A -> S: A",
            "B -> S: B",
        ],
        definitions={"N": "S + A + B"},
        parameters={"a": 6, "b": 1.25, "boost": 0, "takeover": 3} | parameters,
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 1e7])
def test_two_strains_coexist_within_their_total(size):
    found = je.equilibria(two_strains(size))
    both = np.linalg.solve([[6, 0, -3], [1.25, 3, 0], [1, 1, 1]], [1, 1, 1])
    expected = [[1, 0, 0], [1 / 6, 5 / 6, 0], [0.8, 0, 0.2], both]
    assert_allclose(states(found) / size, expected, rtol=1e-12)
    assert [each.stable for each in found] == [False, False, False, True]
    # The total's own zero eigenvalue is not among them.
    assert_allclose(found.disease_free()[0].eigenvalues, [5, 0.25])


@pytest.mark.slow
def test_a_backward_bifurcation_has_two_endemic_states():
    found = je.equilibria(two_strains(a=0.5, b=0.25, boost=8, takeover=0))
    shares = np.sort(np.roots([-8, 7, -1]))
    assert_allclose([each["A"] for each in found], [0, *shares], rtol=1e-12)
    assert [each.stability for each in found] == ["stable", "unstable", "stable"]


@pytest.mark.slow
def test_an_endemic_state_is_found_just_above_the_threshold_and_not_at_it():
    (faint,) = je.equilibria(two_strains(a=1 + 1e-6, b=0.5)).endemic()
    assert faint["A"] == pytest.approx(1 - 1 / (1 + 1e-6), rel=1e-8, abs=0)
    (free,) = je.equilibria(two_strains(a=1, b=0.5))
    assert free.stability == "undecided"


@pytest.mark.slow
def test_a_continuum_is_marked():
    found = je.equilibria(two_strains(a=2, b=2, takeover=0))
    (mixed,) = (each for each in found if len(each.infected) == 2)
    assert not mixed.isolated
    assert mixed["S"] == pytest.approx(0.5)
    assert "continuum" in repr(found)


@pytest.mark.slow
def test_rates_are_averaged_over_regimes_and_seasons_far_from_the_start():
    model = je.Model(
        initial={"S": 1, "I": 1, "D": 0},
        infected=["I"],
        flows=[
            "-> S: S * (1 - S / 1e7)",
            "S -> I: c * p * (1 + sin(t)) * S * I / 1e7",
            "I -> D: I",
        ],
        parameters={"c": [1, 4], "p": [2, 5]},
        environment=je.Markov(TWO_REGIMES),
        period=2 * np.pi,
    )
    found, mean = je.equilibria(model), (2 * 1 * 2 + 4 * 5) / 3
    assert_allclose(sorted(each["S"] for each in found.disease_free()), [0, 1e7])
    assert_allclose(states(found.endemic()), [[1e7 / mean, 1e7 * (1 - 1 / mean) / mean, 0]])
    assert "running counts that no rate depends on: D" in repr(found)
