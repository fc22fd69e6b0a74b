"""Histograms as densities."""

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..errors import AccuracyWarning
from .windows import Window

if TYPE_CHECKING:
    import xarray

# Bins that were chosen automatically are expected to miss less mass than this.
_MOST_OUTSIDE = 0.01


def density_of(
    window: Window, axes: Mapping[str, int], pooled: Callable[[np.ndarray], np.ndarray]
) -> "xarray.DataArray":
    """The density of the quantities with these names and numbers, over the `pooled` regimes."""
    import xarray

    names, numbers = list(axes), tuple(axes.values())
    key, count = tuple(sorted(numbers)), len(axes)
    if key not in window.accumulators.histograms:
        raise ValueError(
            f"The joint density of {names} was not accumulated. Ask for it with "
            f"stationary(..., pairs=[{tuple(names)}])."
        )
    shares, errors = window.estimate(
        lambda accumulators: [pooled(accumulators.histograms[key])],
        lambda counts: counts / counts.sum(tuple(range(1, count + 1)), keepdims=True),
    )
    if key != numbers:
        shares, errors = shares.T, errors.T
    inner, grids = (slice(1, -1),) * count, [window.accumulators.grids[at] for at in numbers]
    outside = float(np.sum(shares - np.pad(shares[inner], 1)))
    if outside > _MOST_OUTSIDE and all(grid.automatic for grid in grids):
        warnings.warn(
            f"{outside:.1%} of the mass lies beyond the bins. Pass ranges=... to stationary.",
            AccuracyWarning,
            stacklevel=3,
        )

    coordinates: dict[str, object] = {}
    volume = 1.0
    for name, grid in zip(names, grids, strict=True):
        edges = grid.edges[::count]
        width = float(edges[-1] - edges[0]) / (len(edges) - 1)
        coordinates[name] = (name, (edges[1:] + edges[:-1]) / 2, {"width": width})
        volume *= width
    coordinates["error" + "_" * ("error" in names)] = (names, errors[inner] / volume)
    return xarray.DataArray(
        shares[inner] / volume, coordinates, names, "density", {"outside": outside}
    )
