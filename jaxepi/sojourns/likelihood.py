"""A distribution fitted to the sojourns of one regime, which are known only in whole steps.

A sojourn's number of steps is K = ⌈T⌉, with T from the family. An exponential T then gives a
geometric K, which is just what a Markov chain gives, so rounding is no evidence against one.
T is about half a step short of K, and that time was spent in the regime too. The reported
distribution therefore has the mean of K, and the standard deviation of T.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from scipy import optimize

from ..environments.holding_times import AbstractFamily, Exponential, Gamma, LogNormal, Weibull

Family = type[AbstractFamily]
FAMILIES: dict[str, Family] = {f.__name__: f for f in (Exponential, Gamma, Weibull, LogNormal)}

# A tail of K is summed up to this many steps, and integrated from there on.
_TERMS = 200
# A search that comes near these limits of the coefficient of variation has found no maximum.
_LOG_VARIATION = (np.log(1e-3), np.log(1e3))
_DIFFERENCE = 1e-3


class HoldingFit(NamedTuple):
    """A fitted distribution, in the model's unit of time."""

    estimates: dict[str, float]
    """Its "mean" and "sd", and then its parameters."""
    errors: dict[str, float]
    log_likelihood: float

    @property
    def parameters(self) -> dict[str, float]:
        return {name: value for name, value in self.estimates.items() if name not in ("mean", "sd")}

    @property
    def aic(self) -> float:
        return 2 * len(self.parameters) - 2 * self.log_likelihood


class Durations(NamedTuple):
    """The different sojourns of a regime, and how often each was seen."""

    steps: Int[np.ndarray, " kinds"]
    start_seen: Bool[np.ndarray, " kinds"]
    end_seen: Bool[np.ndarray, " kinds"]
    counts: Int[np.ndarray, " kinds"]


def count_durations(sojourns: pd.DataFrame) -> Durations:
    kinds = sojourns[["steps", "start_seen", "end_seen"]].to_numpy(int)
    kinds, counts = np.unique(kinds, axis=0, return_counts=True)
    return Durations(kinds[:, 0], kinds[:, 1] == 1, kinds[:, 2] == 1, counts)


def log_likelihood(
    family: Family, mean: float, variation: float, sojourns: Durations, shift: float = 0
) -> float:
    """Of the sojourns, when T has this mean and coefficient of variation, in steps.

    A sojourn of k steps has chance P(K = k), or P(K ≥ k) if its end was not seen. One that was
    already under way tends to be long: what is left of it is j steps with chance P(K ≥ j) / E[K].
    With a `shift` of 1/2, K is instead the whole number nearest to T, and at least 1.
    """
    steps, start_seen, end_seen, counts = sojourns
    parameters = family.match_moments(mean, variation)
    with np.errstate(divide="ignore", over="ignore"):
        below, above, _ = family.tails(_shifted(np.stack([steps - 1, steps]), shift), parameters)
        exactly = np.where(below[1] < 0.5, below[1] - below[0], above[0] - above[1])
        chances = np.where(start_seen & end_seen, exactly, above[0])
        unbounded = ~start_seen & ~end_seen
        beyond = _steps_beyond(family, mean, parameters, np.append(0, steps[unbounded] - 1), shift)
        chances[unbounded] = beyond[1:]
        chances[~start_seen] /= beyond[0]
        return float(counts @ np.log(np.maximum(chances, 0)))


def _steps_beyond(
    family: Family, mean: float, parameters: dict[str, float], starts: np.ndarray, shift: float = 0
) -> np.ndarray:
    """E[max(K − n, 0)], which is the sum of P(T > i) over i ≥ n, for each n in `starts`."""
    edge = np.maximum(starts, _TERMS) - 0.5
    with np.errstate(divide="ignore", over="ignore"):
        backwards = family.tails(_shifted(np.arange(_TERMS)[::-1], shift), parameters)[1]
        summed = np.append(0, backwards.cumsum())[np.maximum(_TERMS - starts, 0).astype(int)]
        tail = mean * family.tails(edge, parameters)[2]
        return summed + tail - edge * family.tails(edge + shift, parameters)[1]


def _shifted(steps: np.ndarray, shift: float) -> np.ndarray:
    return np.where(steps > 0, steps + shift, 0)


def fit_exponential(sojourns: Durations, step: float) -> HoldingFit:
    """K is geometric, and so the rate is the number of exits over the time at risk."""
    exits = int(sojourns.counts @ sojourns.end_seen)
    stays = int(sojourns.counts @ (sojourns.steps - 1))
    chance = exits / (exits + stays)
    value = exits * np.log(chance) + (stays * np.log1p(-chance) if stays else 0)
    estimates = {"mean": step / chance, "sd": step / chance, "rate": chance / step}
    relative = np.sqrt((1 - chance) / exits)
    return HoldingFit(estimates, {name: x * relative for name, x in estimates.items()}, value)


def fit_two_parameters(name: str, sojourns: Durations, step: float) -> HoldingFit | None:
    """The member of this family with the highest likelihood, or None if there is no maximum."""
    family, complete = FAMILIES[name], sojourns.steps[sojourns.start_seen & sojourns.end_seen]
    # Any distribution narrow enough fits one length, or two neighbouring ones, equally well.
    if not len(complete) or np.ptp(complete) < 2:
        return None

    def cost(logs: np.ndarray, shift: float = 0) -> float:
        return -log_likelihood(family, np.exp(logs[0]), np.exp(logs[1]), sojourns, shift)

    def estimates(logs: np.ndarray) -> dict[str, float]:
        mean, variation = np.exp(logs)
        steps = _steps_beyond(family, mean, family.match_moments(mean, variation), np.zeros(1))[0]
        spread = mean * variation
        moments = {"mean": steps * step, "sd": spread * step}
        return moments | family.match_moments(steps * step, spread / steps)

    start = np.log([np.average(sojourns.steps - 0.5, weights=sojourns.counts), 1.0])
    if not np.isfinite(cost(start)):
        start[1] = np.log(10)
    found = optimize.minimize(
        cost,
        start,
        method="Nelder-Mead",
        bounds=[(start[0] - 12, start[0] + 12), _LOG_VARIATION],
        options={
            "initial_simplex": start + 0.3 * np.tri(3, 2, -1),
            "xatol": 1e-5,
            "fatol": 1e-8,
            "maxfev": 1000,
        },
    )
    if not found.success or abs(found.x[1]) > _LOG_VARIATION[1] - 1:
        return None
    information = _slopes(lambda logs: _slopes(cost, logs), found.x)
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information).min() < 1e-3:
        return None
    jacobian = _slopes(lambda logs: np.array([*estimates(logs).values()]), found.x)
    errors = np.sqrt(np.sum(jacobian * np.linalg.solve(information, jacobian), axis=0))
    best = estimates(found.x)
    # A switch may fall anywhere in its step. One Newton step shows how that could move the spread.
    reported = np.log([best["mean"] / step, best["sd"] / best["mean"]])
    score = _slopes(lambda logs: cost(logs, shift=0.5), reported)
    errors = np.hypot(errors, np.linalg.solve(information, score)[1] * jacobian[1])
    return HoldingFit(best, dict(zip(best, errors, strict=True)), -found.fun)


def _slopes(function: Callable[[np.ndarray], float | np.ndarray], point: np.ndarray) -> np.ndarray:
    """Central differences, with the first axis for the coordinate that moves."""
    shifts = _DIFFERENCE * np.eye(len(point))
    changes = [function(point + shift) - function(point - shift) for shift in shifts]
    return np.array(changes) / (2 * _DIFFERENCE)
