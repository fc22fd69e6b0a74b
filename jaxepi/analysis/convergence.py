"""Whether paths have forgotten where they started."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import special

from .accumulators import Accumulators

# The chance that a run which has converged is said not to have, were the averages normal.
_FALSE_ALARM = 1e-4
# The share of the variance that may lie between paths. It is about 1 / (independent samples).
_MOST_UNMIXED = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Convergence:
    """The outcome of the check. It is true if nothing is amiss.

    Attributes:
        problems: a phrase for each sign that the distribution has not been reached.
        means: for each quantity, its time mean over the paths from each start.
    """

    problems: tuple[str, ...]
    means: dict[str, np.ndarray]

    def __bool__(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        if self.problems:
            return f"NOT CONVERGED: {'; '.join(self.problems)}."
        starts = len(next(iter(self.means.values())))
        agree = f"{starts} starting points agree" if starts > 1 else "one starting point"
        return f"Converged: {agree}, no mean drifts, and the paths mix."


def check(
    accumulators: Accumulators, names: Sequence[str], starts: int, negligible: np.ndarray
) -> Convergence:
    """Compare starts, halves of the window, and paths. Path k began at start k mod `starts`.

    Differences in a quantity that are `negligible` are passed over, however significant.
    """
    paths, samples = len(accumulators.path_sums), accumulators.counts.sum()
    halves, ranks = (
        sums * 2 * paths / samples for sums in (accumulators.path_sums, accumulators.path_ranks)
    )
    means, origin = halves.mean(1), np.arange(paths) % starts
    variance = accumulators.squares.sum((0, 1)) / samples - means.mean(0) ** 2
    by_start = np.array([means[origin == start].mean(0) for start in range(starts)])
    # A cycle that the window cuts short leaves a trace that no number of paths averages out.
    slight = np.maximum(negligible, 0.005 * np.sqrt(np.maximum(variance, 0)))
    level = _FALSE_ALARM / (4 * len(names))

    differ = np.minimum(_alike(means, origin), _alike(ranks.mean(1), origin)) < level
    drifts = np.minimum(_steady(halves), _steady(ranks)) < level
    shares_by_bin = [
        quantile_edges.sum((0, 1)) / samples for quantile_edges in accumulators.quantile_counts
    ]
    rank_variance = np.array([_variance_of_index(shares) for shares in shares_by_bin])
    unmixed = ranks.mean(1).var(0) > _MOST_UNMIXED * rank_variance
    signs = {
        "depends on the starting point": differ & (np.ptp(by_start, axis=0) > slight),
        "is still drifting": drifts & (np.abs(np.diff(halves.mean(0), axis=0)[0]) > slight),
        "varies too much from path to path": unmixed & (means.std(0) > slight),
    }
    problems = tuple(
        f"the time mean of {', '.join(np.array(names)[found])} {sign}"
        for sign, found in signs.items()
        if found.any()
    )
    return Convergence(problems, dict(zip(names, (by_start + accumulators.centres).T, strict=True)))


def _alike(means: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """The p-value of an analysis of variance between the starts."""
    starts = origin.max() + 1
    if starts == 1:
        return np.ones(means.shape[1])
    fitted = np.array([means[origin == start].mean(0) for start in range(starts)])[origin]
    return _f_test(fitted - means.mean(0), starts - 1, means - fitted, len(means) - starts)


def _steady(halves: np.ndarray) -> np.ndarray:
    """The p-value of a paired test between the halves of the window."""
    changes = halves[:, 1] - halves[:, 0]
    trend = np.broadcast_to(changes.mean(0), changes.shape)
    return _f_test(trend, 1, changes - trend, len(changes) - 1)


def _f_test(fitted: np.ndarray, used: int, residuals: np.ndarray, left: int) -> np.ndarray:
    explained, unexplained = (fitted**2).sum(0), (residuals**2).sum(0)
    total = explained + unexplained
    share = np.divide(unexplained, total, out=np.ones_like(total), where=total > 0)
    return special.betainc(left / 2, used / 2, share)


def _variance_of_index(shares: np.ndarray) -> float:
    index = np.arange(len(shares))
    return float(shares @ (index - shares @ index) ** 2)
