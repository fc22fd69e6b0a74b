"""What all plots share. Nothing here changes Matplotlib's global configuration."""

from matplotlib.axes import Axes

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#000000")
FALLING, RISING = COLOURS[0], COLOURS[2]

_NO_WIDTH = "\N{ZERO WIDTH SPACE}"


def colour(index: int) -> str:
    """The colour of the series with this number."""
    return COLOURS[index % len(COLOURS)]


def dashes(index: int) -> str:
    """The line style of the series with this number, which changes as the colours run out."""
    return ("-", ":", "-.", "--")[index // len(COLOURS) % 4]


def escaped(text: object) -> str:
    """Text that Matplotlib shows as it is, and does not read as mathematics."""
    return str(text).replace("$", r"\$")


def legend_label(text: object) -> str:
    """The same for a legend, which would leave out a label that starts with an underscore."""
    return _NO_WIDTH * str(text).startswith("_") + escaped(text)


def axes(ax: Axes | None, is_3d: bool = False) -> Axes:
    """The axes given, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained").add_subplot(projection="3d" if is_3d else None)
    if not isinstance(ax, Axes):
        raise ValueError(f"ax must be one Matplotlib Axes, not a {type(ax).__name__}.")
    if (ax.name == "3d") != is_3d:
        needed = 'with projection="3d"' if is_3d else "in two dimensions"
        raise ValueError(f"This plot needs axes {needed}.")
    return ax


def legend(ax: Axes) -> None:
    """A legend, once there is more than one thing to tell apart. It lists each label once."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if len(entries) < 2:
        return
    # Naming the place that is the default keeps Matplotlib from warning about long paths.
    box = ax.legend(
        entries.values(), entries.keys(), loc="best", ncols=1 + len(entries) // 9, edgecolor="none"
    )
    for swatch in box.get_patches():
        swatch.set(edgecolor="0.5", linewidth=0.5)
