"""Stationary densities and reachable sets."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, PowerNorm
from matplotlib.lines import Line2D

from .results import ReachableLike
from .style import axes, colour, escaped

if TYPE_CHECKING:
    import xarray


# Less mass than this beyond the bins is not worth a remark on the figure.
_NEGLIGIBLE_MASS = 1e-3


def plot_density(
    density: "xarray.DataArray",
    *,
    ax: Axes | None = None,
    log: bool = False,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """A density from `StationaryLaw.density`: a line within two standard errors, or a map.

    Args:
        density: of one quantity or two.
        ax: where to draw.
        log: whether the density is on a logarithmic scale. Otherwise a map's colours follow its
            square root, so that a sharp peak does not hide the rest.
        colorbar: whether a map gets one.
        **style: passed to Matplotlib's `plot` or `pcolormesh`.
    """
    ax, names, regime = axes(ax), density.dims, density.attrs.get("regime")
    centres, values = [density[name].values for name in names], density.values
    given = "" if regime is None else f"regime {escaped(regime)}"
    if len(names) == 1:
        error = density["error" + "_" * ("error" in names)].values
        style = {"color": colour(len(ax.lines)), "label": given or "overall"} | style
        (line,) = ax.plot(centres[0], values, **style)
        band = np.maximum(values - 2 * error, 0), values + 2 * error
        ax.fill_between(centres[0], *band, color=line.get_color(), alpha=0.25, linewidth=0)
        ax.set(xlabel=escaped(names[0]), ylabel="density", yscale="log" if log else "linear")
        if given or len(ax.get_legend_handles_labels()[0]) > 1:
            ax.legend(frameon=False)
    else:
        if not values.any():
            raise ValueError("All the mass lies beyond the bins. Pass wider ranges to stationary.")
        norm = LogNorm() if log else PowerNorm(0.5, vmin=0)
        style = {"cmap": "viridis_r", "norm": norm, "rasterized": True} | style
        mesh = ax.pcolormesh(*centres, np.ma.masked_equal(values.T, 0), shading="nearest", **style)
        ax.set(xlabel=escaped(names[0]), ylabel=escaped(names[1]))
        if colorbar:
            ax.figure.colorbar(mesh, ax=ax, label=f"density in {given}" if given else "density")
    if (outside := density.attrs["outside"]) > _NEGLIGIBLE_MASS:
        remark = f"{outside:.1%} beyond the bins" + f" in {given}" * bool(given)
        earlier = ax.get_title("right")
        ax.set_title(f"{earlier}\n{remark}".strip(), loc="right", fontsize="small")
    return ax


def plot_reachable(reachable: ReachableLike, x: str, y: str, *, ax: Axes | None = None) -> Axes:
    """The points of a reachable set, coloured by the regime that led to them, and its start."""
    ax, regimes = axes(ax), reachable.model.regimes
    colours = np.array([colour(at) for at in range(len(regimes))])
    # In the order of the paths, the last regime drawn would hide the others.
    order = np.random.default_rng(0).permutation(reachable.regime.size)
    across, up, regime = (a.ravel()[order] for a in (reachable[x], reachable[y], reachable.regime))
    ax.scatter(across, up, s=1, c=colours[regime].tolist(), linewidths=0, rasterized=True)
    handles = ax.plot(reachable.start[x], reachable.start[y], "k*", markersize=9, label="start")
    if reachable.model.switches:
        handles += [
            Line2D([], [], color=each, marker="o", linestyle="", label=f"regime {escaped(name)}")
            for each, name in zip(colours, regimes, strict=True)
        ]
    ax.legend(handles=handles, frameon=False, loc="upper right")
    ax.set(xlabel=escaped(x), ylabel=escaped(y))
    return ax
