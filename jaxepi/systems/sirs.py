"""SIRS with nonlinear incidence (Li, Liu and Cui 2017)."""

from ..environments import AbstractEnvironment
from ..model import Model
from .incidence import Incidence, Initial, ParameterLike, SystemBuilder

_FAMILIES = {
    "linear": "I",
    "saturated": "I / (1 + a * I)",
    "non-monotone": "I / (1 + a * I^2)",
    "media-exponential": "I * exp(-m * I)",
    "media-saturating": "(1 - beta_tilde / beta * I / (m + I)) * I",
}


def sirs(
    *,
    G: Incidence = "linear",
    environment: AbstractEnvironment | None = None,
    initial: Initial | None = None,
    **parameters: ParameterLike,
) -> Model:
    """Susceptible, infected and recovered, with incidence beta S G(I) and no Brownian noise.

    Args:
        G: "linear" (I), "saturated" (I / (1 + a I)), "non-monotone" (I / (1 + a I²)), the media
            coverage forms "media-exponential" (I exp(−m I)) and "media-saturating"
            (beta G = (beta − beta_tilde I / (m + I)) I), an expression, or a function G(I).
        environment: what switches the regimes.
        initial: initial values, where they differ from S = 50, I = 1, R = 0.
        **parameters: `Lambda` (births), `mu` (natural deaths), `alpha` (deaths from the disease),
            `delta` (recovery), `waning` (loss of immunity, the paper's λ), `beta`, and those of
            `G`.
    """
    builder = SystemBuilder()
    force = builder.choose("G", G, ("I",), _FAMILIES)
    return builder.model(
        {"S": 50, "I": 1, "R": 0},
        initial,
        parameters,
        infected=["I"],
        flows=[
            "-> S: Lambda",
            f"S -> I: beta * S * {force}",
            "I -> R: delta * I",
            "R -> S: waning * R",
            "S -> : mu * S",
            "I -> : (mu + alpha) * I",
            "R -> : mu * R",
        ],
        environment=environment,
    )
