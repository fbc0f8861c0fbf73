"""Plots of a sweep."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxga._common.checks import InputError
from jaxga.analysis._plots import plot_curves
from jaxga.analysis._reading import at, cells, require_dims, swept
from jaxga.analysis._statistics import across_trials
from jaxga.analysis._style import axes, band, finish, line_and_band, literal, trials_in, words


def plot_sweep(
    results: xr.Dataset,
    variable: str = "best_fitness",
    *,
    generation: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A variable in one generation against the first swept setting, with a line for the rest."""
    first, *others = _dims(results)
    settings = results[first].values
    numeric = settings.dtype.kind in "iuf"
    ax = axes(ax)
    for label, cell in cells(results.sortby(first) if numeric else results, others):
        values = across_trials(require_dims(at(cell, variable, generation), "trial", first))
        band(ax, cell[first] if numeric else range(len(settings)), values, label, marker="o")
    if not numeric:
        ax.set_xticks(range(len(settings)), map(literal, settings), rotation=20, ha="right")
    elif settings.min() > 0 and settings.max() > 20 * settings.min():
        ax.set_xscale("log")
    return finish(ax, literal(first), words(variable), line_and_band(results))


def plot_heat_map(
    results: xr.Dataset,
    variable: str = "best_fitness",
    *,
    generation: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A variable's mean in one generation, over two swept settings."""
    across, up = _dims(results, 2)[:2]
    values = require_dims(at(results, variable, generation), "trial", across, up)
    ax = axes(ax)
    means = across_trials(values)["mean"].transpose(up, across).values
    image = ax.imshow(means, origin="lower", aspect="auto")
    digits = next(
        (
            d
            for d in range(3, 9)
            if len({f"{m:.{d}g}" for m in means.flat}) >= 0.7 * len(set(means.flat))
        ),
        9,
    )
    for (row, column), mean in np.ndenumerate(means):
        colour = "black" if np.isnan(mean) or image.to_rgba(mean)[1] > 0.6 else "white"
        size = min(10, 60 / max(means.shape))
        ax.text(
            column,
            row,
            f"{float(f'{mean:.{digits}g}'):.9g}",
            ha="center",
            va="center",
            color=colour,
            fontsize=size,
        )
    ax.set_xticks(
        range(values.sizes[across]), map(literal, values[across].values), rotation=20, ha="right"
    )
    ax.set_yticks(range(values.sizes[up]), map(literal, values[up].values))
    ax.figure.colorbar(image, ax=ax, label=words(variable))
    return finish(
        ax, literal(across), literal(up), f"Number and colour: mean of {trials_in(results)}."
    )


def plot_panels(
    results: xr.Dataset,
    variable: str = "best_fitness",
    *,
    ax: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Small multiples: curves in a panel for each value of the first swept setting.

    `ax`, and the result, are arrays with axes for each panel. New panels share their scales.
    """
    first = _dims(results)[0]
    count = results.sizes[first]
    if ax is None:
        import matplotlib.pyplot as plt

        ax = panel_grid(plt.figure(layout="constrained"), count)
    panels = np.ravel(np.array(ax, object))
    if len(panels) < count:
        raise InputError(f"ax must hold {count} axes, one for each {first}, not {len(panels)}.")
    for place, (label, cell) in enumerate(cells(results, [first])):
        plot_curves(cell, variable, ax=panels[place]).set_title(
            literal(label), fontsize="medium", wrap=True
        )
        if place and (legend := panels[place].get_legend()):
            legend.remove()
    return panels


def panel_grid(figure: Figure, count: int) -> np.ndarray:
    """Size a figure for that many panels, three to a row, and return their axes."""
    columns, rows = min(count, 3), math.ceil(count / 3)
    figure.set_size_inches(4.2 * columns, 3.2 * rows)
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]


def _dims(results: xr.Dataset, least: int = 1) -> list[str]:
    if len(dims := swept(results)) < least:
        raise InputError(f"This plot needs a sweep over {least} or more settings, not {len(dims)}.")
    return dims
