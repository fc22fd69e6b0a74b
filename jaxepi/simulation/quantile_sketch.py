"""The moments and the quantiles of many samples, in a bounded size and in parts that add up."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# Samples are kept whole up to the last of these, and then thinned to the second. A part that is to
# be stored or sent is thinned to the first.
PART_POINTS, _KEPT_POINTS, MOST_POINTS = 1024, 4096, 16_384

_Rows = Float[np.ndarray, " rows"]


class QuantileSketch(NamedTuple):
    """A summary of each row of a table, whose columns are samples. A sample may be −∞."""

    size: Int[np.ndarray, ""]
    """The number of samples."""
    bottomless: Int[np.ndarray, " rows"]
    """How many of them are −∞. In the moments, those count as zero."""
    mean: _Rows
    squares: _Rows
    """The sum of squared deviations from the mean."""
    points: Float[np.ndarray, "rows points"]
    """Samples that stand for the rest."""
    weights: Float[np.ndarray, " points"]
    """How many samples each column of `points` stands for."""

    @classmethod
    def of(
        cls, samples: Float[np.ndarray, "rows samples"], most: int = PART_POINTS
    ) -> "QuantileSketch":
        """The sketch of a table, with at `most` so many points in a row."""
        size, bottomless = samples.shape[1], np.isneginf(samples)
        finite = np.where(bottomless, 0, samples).astype(float, copy=False)
        mean = finite.mean(1)
        finite -= mean[:, None]
        points, weights = samples[:, :most], np.ones(min(size, most))
        if 0 < most < size:
            ranks, weights = _cells(size, most)
            points = np.sort(samples, axis=1)[:, ranks.astype(int)]
        squares = np.einsum("ij,ij->i", finite, finite)
        return cls(np.array(size), bottomless.sum(1), mean, squares, points.copy(), weights)

    def plus(self, other: "QuantileSketch") -> "QuantileSketch":
        """The sketch of both sets of samples, by the update of Chan, Golub and LeVeque."""
        size, gap = self.size + other.size, other.mean - self.mean
        earlier = self._thinned() if len(self.weights) >= MOST_POINTS else self
        return QuantileSketch(
            size=size,
            bottomless=self.bottomless + other.bottomless,
            mean=self.mean + gap * (other.size / size),
            squares=self.squares + other.squares + gap**2 * (self.size / size * other.size),
            points=np.concatenate([earlier.points, other.points], axis=1),
            weights=np.concatenate([earlier.weights, other.weights]),
        )

    def moments(self) -> tuple[_Rows, _Rows]:
        """The mean and the standard deviation."""
        spread = np.sqrt(self.squares / (self.size - 1))
        spread = np.where(self.bottomless % self.size > 0, np.inf, spread)
        return np.where(self.bottomless > 0, -np.inf, self.mean), spread

    def quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "levels rows"]:
        """Until samples are thinned, these are NumPy's."""
        found = np.empty((len(levels), len(self.mean)))
        wanted = np.asarray(levels) * (self.size - 1) + 0.5
        for at, points in enumerate(self.points if len(levels) else ()):
            order = np.argsort(points)
            middles = np.cumsum(self.weights[order]) - self.weights[order] / 2
            place = np.interp(wanted, middles, np.arange(len(order)))
            low, high = (points[order[side(place).astype(int)]] for side in (np.floor, np.ceil))
            rise = np.subtract(high, low, out=np.zeros_like(low), where=low > -np.inf)
            found[:, at] = low + place % 1 * rise
        return found

    def _thinned(self) -> "QuantileSketch":
        ranks, weights = _cells(int(self.size), _KEPT_POINTS)
        thinned = np.empty((len(self.points), len(ranks)), self.points.dtype)
        for at, points in enumerate(self.points):
            order = np.argsort(points)
            thinned[at] = points[order[np.searchsorted(np.cumsum(self.weights[order]), ranks)]]
        return self._replace(points=thinned, weights=weights)


def _cells(size: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The middle rank and the size of cells that tile the ranks.

    Each cell is as wide as the same share of a quantile's standard error, so those in the tails are
    single samples. An odd size makes the middle a sample too.
    """
    numbers = np.arange(most + 1)
    shares = np.sin(np.pi / 2 * numbers / most) ** 2
    spare = (size - most) // 2
    edges = numbers + 2 * np.round(shares * spare)
    edges[most // 2 :] += size - edges[-1]
    return (edges[:-1] + edges[1:]) / 2, np.diff(edges)
