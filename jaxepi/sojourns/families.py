"""The holding laws in NumPy, each set by its mean and its coefficient of variation."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special

from ..environments import Exponential, Gamma, LogNormal, Weibull
from ..environments.holding_times import AbstractHoldingLaw


@dataclasses.dataclass(frozen=True)
class Family:
    """A family of laws for a duration T. The functions of x also take the law's parameters.

    Attributes:
        law: its class.
        parameters: those of the law with a given mean and coefficient of variation.
        tails: P(T ≤ x) and P(T > x), each accurate when it is small.
        weighted_tail: E[T; T > x] / E[T].
    """

    law: Callable[..., AbstractHoldingLaw]
    parameters: Callable[[float, float], dict[str, float]]
    tails: Callable[..., tuple[np.ndarray, np.ndarray]]
    weighted_tail: Callable[..., np.ndarray]


def _gamma_tails(x: np.ndarray, rate: float, shape: float = 1) -> tuple[np.ndarray, np.ndarray]:
    return special.gammainc(shape, rate * x), special.gammaincc(shape, rate * x)


def _gamma_weighted_tail(x: np.ndarray, rate: float, shape: float = 1) -> np.ndarray:
    return special.gammaincc(shape + 1, rate * x)


def _weibull(mean: float, variation: float) -> dict[str, float]:
    def excess(power: float) -> float:
        second_moment = special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power)
        return second_moment - np.log1p(variation**2)

    power: Any = optimize.brentq(excess, 1e-5, 50, xtol=1e-15)
    return {"shape": 1 / power, "scale": mean / special.gamma(1 + power)}


def _weibull_tails(x: np.ndarray, shape: float, scale: float) -> tuple[np.ndarray, np.ndarray]:
    hazard = (x / scale) ** shape
    return -np.expm1(-hazard), np.exp(-hazard)


def _log_normal(mean: float, variation: float) -> dict[str, float]:
    variance = np.log1p(variation**2)
    return {"mu": np.log(mean) - variance / 2, "sigma": np.sqrt(variance)}


def _log_normal_tails(x: np.ndarray, mu: float, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    standard = (np.log(x) - mu) / sigma
    return special.ndtr(standard), special.ndtr(-standard)


FAMILIES = {
    "Exponential": Family(
        Exponential, lambda mean, _: {"rate": 1 / mean}, _gamma_tails, _gamma_weighted_tail
    ),
    "Gamma": Family(
        Gamma,
        lambda mean, variation: {"shape": variation**-2, "rate": variation**-2 / mean},
        _gamma_tails,
        _gamma_weighted_tail,
    ),
    "Weibull": Family(
        Weibull,
        _weibull,
        _weibull_tails,
        lambda x, shape, scale: special.gammaincc(1 + 1 / shape, (x / scale) ** shape),
    ),
    "LogNormal": Family(
        LogNormal,
        _log_normal,
        _log_normal_tails,
        lambda x, mu, sigma: special.ndtr(sigma - (np.log(x) - mu) / sigma),
    ),
}
