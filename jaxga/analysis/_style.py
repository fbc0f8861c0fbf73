"""What the plots share."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":", "-.")
_MOST_POINTS = 2000


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def words(name: str) -> str:
    """A variable's name as an axis label."""
    return literal(name.replace("one_", "one-").replace("_", " "))


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # It picks a back end, which the commands do not need.

    return plt.subplots(layout="constrained")[1]


def band(ax: Axes, x: Any, curve: xr.Dataset, label: str, **style: Any) -> None:
    """Draw a mean, and a band of one standard error, in the next free colour."""
    turn, colour = divmod(len(ax.lines), len(COLOURS))
    style = {"color": COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]} | style
    shown = np.unique(np.linspace(0, len(x) - 1, _MOST_POINTS).round().astype(int))
    x, mean, error = (np.asarray(values)[shown] for values in (x, curve["mean"], curve["error"]))
    ax.plot(x, mean, label=literal(label), linewidth=1.3, **style)
    ax.fill_between(x, mean - error, mean + error, color=style["color"], alpha=0.25, linewidth=0)


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Label the axes, and list the lines that have names."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    named = [line for line in ax.lines if not str(line.get_label()).startswith("_child")]
    if named:
        ax.legend(named, [str(line.get_label()) for line in named], fontsize="small", frameon=False)
    return ax
