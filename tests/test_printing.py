"""What a user builds prints as the call that builds it again."""

import equinox as eqx
import pytest
from common import TWO_REGIMES

import jaxepi as je

DISTRIBUTIONS = [
    je.Exponential(2),
    je.Gamma(2, 0.5),
    je.Weibull(1.5, 3),
    je.LogNormal(-1, 2),
    je.Fixed(4),
]
BUILT = [
    *DISTRIBUTIONS,
    *(je.SemiMarkov([[0, 1], [1, 0]], [law, law], start=1) for law in DISTRIBUTIONS),
    je.Markov(TWO_REGIMES, start="dry", names=["wet", "dry"]),
    je.Schedule([1, 2.5], [0, 1, 0]),
    je.Schedule([1], [0, 1], names=["term", "holiday"], period=3),
    je.Filtered(je.Markov(TWO_REGIMES), [0, 1.5]),
    je.MonteCarlo(paths=512, dt=0.25),
]


@pytest.mark.parametrize("built", BUILT, ids=lambda built: type(built).__name__)
def test_the_text_builds_it_again(built):
    assert eqx.tree_equal(
        eval(repr(built), {name: getattr(je, name) for name in je.__all__}), built
    )
