"""Running sums and histograms of samples, in memory that does not grow with their number.

Unlike a `QuantileSketch`, these have their bins fixed in advance. So they can be subtracted as well
as added, which a jackknife over groups of paths needs, and cost little for each regime.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from .ensemble import Samples, resolution

GROUPS = 32
"""Paths are pooled into this many independent groups, whose scatter gives the errors."""

_LEVELS = expit(np.linspace(-9, 9, 513))


class Grid(NamedTuple):
    """The bins of one quantity. Each set has one more bin beyond either end."""

    centre: float
    """Moments are taken about this, so that a large mean does not swamp a small spread."""
    quantile_edges: Float[np.ndarray, " _edges"]
    """Edges that follow the mass, for quantiles."""
    edges: Float[np.ndarray, " bins+1"]
    """Even edges, for densities."""
    automatic: bool
    """Whether those were chosen from earlier values, and not by the user."""


def grid_for(
    pilot: Float[np.ndarray, "paths samples"], bins: int, span: tuple[float, float] | None
) -> Grid:
    """Bins that suit earlier values of a quantity."""
    pilot = np.sort(pilot, axis=None)
    steps, repeats = np.unique(pilot[(_LEVELS * len(pilot)).astype(int)], return_counts=True)
    # A value that is taken with positive probability gets a bin to itself.
    quantile_edges = np.union1d(steps, np.nextafter(steps[repeats > 1], np.inf))
    least, low, centre, high, most = np.quantile(pilot, [0, 0.001, 0.5, 0.999, 1])
    automatic = span is None
    if span is None:
        # A long tail is cut off and counted, since it would leave few bins for the rest.
        width = max(high - low, 100 * resolution() * abs(centre), 1e-30)
        below = max(least - width / 20, low - width / 4)
        above = min(most + width / 20, high + width / 4)
        is_share = least >= 0 and low < most <= 1
        span = (max(below, 0) if least >= 0 else below, min(above, 1) if is_share else above)
    return Grid(centre, quantile_edges, np.linspace(*span, bins + 1), automatic)


class Accumulators:
    """What is kept of the samples. Arrays start with the axes (groups, regimes) or (paths, 2)."""

    def __init__(
        self, grids: Sequence[Grid], paths: int, regimes: int, pairs: Sequence[tuple[int, int]]
    ) -> None:
        shape, count = (GROUPS, regimes), len(grids)
        self.grids, self.centres = grids, np.array([grid.centre for grid in grids])
        self.counts = np.zeros(shape)
        self.sums = np.zeros((*shape, count))
        self.squares = np.zeros((*shape, count))
        self.least, self.most = np.full(count, np.inf), np.full(count, -np.inf)
        self.quantile_counts = [np.zeros((*shape, len(grid.quantile_edges) + 1)) for grid in grids]
        self.histograms: dict[tuple[int, ...], np.ndarray] = {
            (at,): np.zeros((*shape, len(grid.edges) + 1)) for at, grid in enumerate(grids)
        }
        side = len(grids[0].edges) // 2 + 2
        self.histograms |= {pair: np.zeros((*shape, side, side), np.uint32) for pair in pairs}
        self.path_sums = np.zeros((paths, 2, count))
        """The sums over each half of the window, for the convergence check."""
        self.path_ranks = np.zeros((paths, 2, count))
        """The same for the ranks among the quantile bins, which are bounded whatever the tails."""

    def add(self, samples: Samples, half: int) -> None:
        """Count a block of samples from the first or second half of the window."""
        values, regimes = samples
        cells = np.arange(len(values))[:, None] % GROUPS * self.counts.shape[1] + regimes
        _count(self.counts, cells)
        self.least = np.minimum(self.least, values.min((0, 1)))
        self.most = np.maximum(self.most, values.max((0, 1)))
        bins: dict[int, np.ndarray] = {}
        for at, grid in enumerate(self.grids):
            value = values[..., at]
            offset, rank = (
                value - grid.centre,
                np.searchsorted(grid.quantile_edges, value, side="right"),
            )
            for sums, terms in ((self.sums, offset), (self.squares, offset**2)):
                total = np.bincount(cells.ravel(), terms.ravel(), self.counts.size)
                sums[..., at] += total.reshape(self.counts.shape)
            self.path_sums[:, half, at] += offset.sum(1)
            self.path_ranks[:, half, at] += rank.sum(1)
            _count(self.quantile_counts[at], cells, rank)
            bins[at] = _bin_of(value, grid.edges)
        self._add_to_histograms(cells, bins)

    def _add_to_histograms(self, cells: np.ndarray, bins: Mapping[int, np.ndarray]) -> None:
        merged = {at: (number + 1) // 2 for at, number in bins.items()}
        for axes, histogram in self.histograms.items():
            _count(histogram, cells, *((bins if len(axes) == 1 else merged)[at] for at in axes))


def _bin_of(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Bins count from 1, with 0 below the first edge. The last edge belongs to the last bin."""
    count = len(edges) - 1
    position = (np.clip(values, edges[0], edges[-1]) - edges[0]) / (edges[-1] - edges[0])
    inside = np.minimum((position * count).astype(int) + 1, count)
    return inside - (values < edges[0]) + (values > edges[-1])


def _count(histogram: np.ndarray, cells: np.ndarray, *bins: np.ndarray) -> None:
    for size, number in zip(histogram.shape[2:], bins, strict=True):
        cells = cells * size + number
    np.add.at(histogram.reshape(-1), cells.ravel(), histogram.dtype.type(1))
