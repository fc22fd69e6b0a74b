"""Showing which regime holds."""

import itertools
import warnings

import numpy as np
from jaxtyping import Int
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_hex

from ..errors import AccuracyWarning
from ..model import Model
from .results import RunLike
from .selection import times_reached
from .style import COLOURS, legend_label

# With this many switches between outputs, about a fifth of exponential sojourns go unseen.
_MOST_SWITCHES = 0.5


def regime_colours(model: Model) -> list[str]:
    """A colour for each regime: from the palette, or along a ramp if there are too many."""
    count = len(model.regimes)
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return [to_hex(colormaps["cividis"](share)) for share in np.linspace(0, 1, count)]


def regime_title(name: str) -> str:
    """What a regime is called in a plot, where a bare number would say nothing."""
    return f"regime {name}" if name.isdigit() or not name.strip() else name


def regime_labels(model: Model) -> list[str]:
    """A legend entry for each regime. Along a ramp, only a few are listed."""
    count = len(model.regimes)
    listed = range(count) if count <= len(COLOURS) else np.linspace(0, count - 1, 4).round()
    names = (legend_label(regime_title(name)) for name in model.regimes)
    return [name if at in listed else f"_{name}" for at, name in enumerate(names)]


def seen_regimes(run: RunLike, path: int) -> Int[np.ndarray, " reached"]:
    """The regime of a path at each time it reached, with a warning if sojourns fall between."""
    environment, ts = run.model.environment, np.asarray(run.ts)
    rate = 0.0 if environment is None else float(environment.switching_rate())
    # A long gap counts for as much of the picture as it covers.
    switches = rate * np.average(np.diff(ts), weights=np.diff(ts))
    if switches > _MOST_SWITCHES:
        warnings.warn(
            f"The regime switches about {switches:.2g} times from one output time to the next, so "
            f"the sojourns drawn are not the true ones. Space ts by {0.1 / rate:.1g} or less.",
            AccuracyWarning,
            stacklevel=3,
        )
    return np.asarray(run.regime)[path, : times_reached(run, path)]


def shade_regimes(run: RunLike, regimes: Int[np.ndarray, " reached"], ax: Axes) -> None:
    """Shade each sojourn, from white for the first regime to grey for the last.

    Greys leave the colours to the lines. A switch is put midway between two output times.
    """
    ts = np.asarray(run.ts, float)[: len(regimes)]
    firsts = np.flatnonzero(np.diff(regimes, prepend=-1))
    edges = np.concatenate([ts[:1], (ts[firsts[1:] - 1] + ts[firsts[1:]]) / 2, ts[-1:]])
    bands = np.array([[(a, 0), (a, 1), (b, 1), (b, 0)] for a, b in itertools.pairwise(edges)])
    labels = regime_labels(run.model)
    greys = np.linspace(1, 0.87 if len(labels) == 2 else 0.7, len(labels))
    for regime in np.unique(regimes):
        shading = PolyCollection(
            list(bands[regimes[firsts] == regime]),
            transform=ax.get_xaxis_transform(),
            facecolor=f"{greys[regime]:.3f}",
            linewidth=0,
            zorder=0,
            label=labels[regime],
        )
        # Some versions of Matplotlib would take the heights, 0 and 1, for data.
        ax.add_collection(shading, autolim=False)
