"""The moments and the quantiles of many samples, in a bounded size and in parts that add up."""

from collections.abc import Iterable, Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from .._numerics.types import Count

# Samples are kept whole up to the last of these, and then thinned to the second. A part that is to
# be stored or sent is thinned to the first.
PART_POINTS, _KEPT_POINTS, MOST_POINTS = 1024, 4096, 16_384

_Rows = Float[np.ndarray, " rows"]
_Points = Float[np.ndarray, " points"]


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
    def merged(cls, parts: Iterable["QuantileSketch"]) -> "QuantileSketch":
        """The sketch of all their samples, by the update of Chan, Golub and LeVeque."""
        parts = iter(parts)
        total = next(parts)
        blocks = [total]

        def joined() -> QuantileSketch:
            points = np.concatenate([block.points for block in blocks], axis=1)
            return total._replace(points=points, weights=np.hstack([b.weights for b in blocks]))

        for part in parts:
            if sum(len(block.weights) for block in blocks) >= MOST_POINTS:
                blocks = [joined().thinned(_KEPT_POINTS)]
            size, gap = total.size + part.size, part.mean - total.mean
            total = total._replace(
                size=size,
                bottomless=total.bottomless + part.bottomless,
                mean=total.mean + gap * (part.size / size),
                squares=total.squares + part.squares + gap**2 * (total.size / size * part.size),
            )
            blocks.append(part)
        return joined()

    def moments(self) -> tuple[_Rows, _Rows]:
        """The mean and the standard deviation."""
        spread = np.sqrt(self.squares / (self.size - 1))
        spread = np.where(self.bottomless % self.size > 0, np.inf, spread)
        return np.where(self.bottomless > 0, -np.inf, self.mean), spread

    def quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "levels rows"]:
        """Until samples are thinned, these are NumPy's."""
        found = np.empty((len(levels), len(self.mean)))
        wanted = np.asarray(levels) * (self.size - 1) + 0.5
        for at, (points, ends, weights) in enumerate(self._sorted() if len(levels) else ()):
            place = np.interp(wanted, ends - weights / 2, np.arange(len(points)))
            low, high = (points[side(place).astype(int)] for side in (np.floor, np.ceil))
            rise = np.subtract(high, low, out=np.zeros_like(low), where=low > -np.inf)
            found[:, at] = low + place % 1 * rise
        return found

    def thinned(self, most: int) -> "QuantileSketch":
        """The same with at `most` so many points in a row."""
        if len(self.weights) <= most:
            return self
        ranks, weights = _cells(np, int(self.size), most)
        thinned = np.empty((len(self.points), most), self.points.dtype)
        for at, (points, ends, _) in enumerate(self._sorted()):
            thinned[at] = points[np.searchsorted(ends, ranks)]
        return self._replace(points=thinned, weights=weights)

    def _sorted(self) -> Iterator[tuple[_Points, _Points, _Points]]:
        """Each row's points in order, with the running sum of their weights, and those."""
        # Sorting values is much faster than finding their order, unless they come in runs.
        single = self.weights == 1
        if single.all():
            ends = np.cumsum(self.weights)
            yield from ((np.sort(points), ends, self.weights) for points in self.points)
            return
        weights = np.concatenate([self.weights[single], self.weights[~single]])
        for row in self.points:
            points = np.concatenate([np.sort(row[single]), row[~single]])
            order = np.argsort(points, kind="stable")
            yield points[order], np.cumsum(weights[order]), weights[order]


class Reduction(NamedTuple):
    """A sketch as a device computes it: in its own precision, and with shapes that are fixed."""

    size: Int[Array, ""]
    bottomless: Int[Array, "*rows"]
    centre: Float[Array, "*rows"]
    unit: Float[Array, "*rows"]
    """The largest deviation from the centre, whose own square may be beyond single precision."""
    deviations: Float[Array, "*rows"]
    squares: Float[Array, "*rows"]
    """The sums of the deviations and of their squares, in that unit."""
    points: Float[Array, "*rows points"]
    weights: Float[Array, " points"]

    @classmethod
    def of(
        cls, samples: Float[Array, "*rows samples"], counts: Bool[Array, " samples"], most: int
    ) -> "Reduction":
        """That of the first samples, as far as each `counts`, with at `most` so many points."""
        size, bottomless = counts.sum(), jnp.isneginf(samples) & counts
        finite = jnp.where(counts & ~bottomless, samples, 0)
        centre = jnp.sum(finite / size, axis=-1)
        deviations = jnp.where(counts, finite - centre[..., None], 0)
        unit = jnp.abs(deviations).max(-1)
        deviations /= jnp.where(unit > 0, unit, 1)[..., None]
        points, weights = samples[..., :most], counts[:most].astype(float)
        if 0 < most < len(counts):
            ranks, weights = _cells(jnp, jnp.maximum(size, most), most)
            ordered = jnp.sort(jnp.where(counts, samples, jnp.inf), stable=False)
            points, weights = ordered[..., ranks.astype(int)], jnp.where(ranks < size, weights, 0)
        sums = deviations.sum(-1), jnp.sum(deviations**2, axis=-1)
        return cls(size, bottomless.sum(-1), centre, unit, *sums, points, weights)

    def as_sketch(self, rows: int) -> QuantileSketch:
        """On the host, that of the first so many rows."""
        bottomless, centre, unit, deviations, squares = (
            np.asarray(x, float).ravel()[:rows] for x in self[1:6]
        )
        size, kept = np.array(int(self.size)), np.count_nonzero(self.weights)
        return QuantileSketch(
            size=size,
            bottomless=bottomless.astype(int),
            mean=centre + unit * (deviations / size),
            squares=unit**2 * np.maximum(squares - deviations**2 / size, 0),
            points=np.asarray(self.points).reshape(self.centre.size, len(self.weights))[
                :rows, :kept
            ],
            weights=np.asarray(self.weights, float)[:kept],
        )


def _cells(arrays: ModuleType, size: Count | int, most: int) -> tuple[Any, Any]:
    """The middle rank and the size of cells that tile the ranks.

    Each cell is as wide as the same share of a quantile's standard error, so those in the tails are
    single samples. An odd size makes the middle a sample too.
    """
    numbers = np.arange(most + 1)
    shares = np.sin(np.pi / 2 * numbers / most) ** 2
    spare = (size - most) // 2
    edges = numbers + 2 * arrays.round(shares * spare)
    edges += (numbers >= most // 2) * (size - edges[-1])
    return (edges[:-1] + edges[1:]) / 2, arrays.diff(edges)
