"""SIR with hidden states (Du, Hening, Nguyen and Yin)."""

from ..environments import AbstractEnvironment
from ..model import Model
from .incidence import Incidence, Initial, ParameterLike, SystemBuilder


def _families(rate: str, first: str, second: str) -> dict[str, str]:
    return {
        "bilinear": f"{rate} * S",
        "holling": f"{rate} * S / ({first} + S)",
        "beddington-deangelis": f"{rate} * S / (1 + {first} * S + {second} * I)",
        "saturated": f"{rate} * S / (1 + S + I)",
    }


def hidden_sir(
    *,
    f: Incidence = "bilinear",
    h: Incidence = "saturated",
    environment: AbstractEnvironment | None = None,
    initial: Initial | None = None,
    **parameters: ParameterLike,
) -> Model:
    """Susceptible and infected, where a share `alpha` of people of unknown status also transmit.

    New infections arise at the rate I (f + alpha h). In a `Markov` environment this is the true
    system, under `Filtered` the one that an observer can run, and `in_regime(k)` is a fixed guess.

    Args:
        f: "bilinear" (m1 S), "holling" (m1 S / (k1 + S)), "beddington-deangelis"
            (m1 S / (1 + k1 S + k2 I)), "saturated" (m1 S / (1 + S + I)), an expression, or a
            function f(alpha, S, I).
        h: likewise, with `m2`, `k3` and `k4`.
        environment: what switches the regimes.
        initial: initial values, where they differ from S = I = 1.
        **parameters: `a1` (births), `b1` and `b2` (removal of S and I), `sigma1` and `sigma2`
            (noise on them), `alpha`, and those of `f` and `h`.
    """
    builder = SystemBuilder()
    known = builder.choose("f", f, ("alpha", "S", "I"), _families("m1", "k1", "k2"))
    hidden = builder.choose("h", h, ("alpha", "S", "I"), _families("m2", "k3", "k4"))
    return builder.model(
        {"S": 1, "I": 1},
        initial,
        parameters,
        infected=["I"],
        flows=[
            "-> S: a1",
            f"S -> I: I * ({known} + alpha * {hidden})",
            "S -> : b1 * S",
            "I -> : b2 * I",
        ],
        noise=["S: sigma1 * S", "I: sigma2 * I"],
        environment=environment,
    )
