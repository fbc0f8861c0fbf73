"""Plots of a sweep."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxga._common.checks import InputError
from jaxga.analysis._many import in_panels
from jaxga.analysis._plots import plot_curves
from jaxga.analysis._reading import (
    at,
    cells,
    lines_along,
    names_along,
    require_dims,
    setting_named,
    split_by,
    swept,
)
from jaxga.analysis._statistics import across_trials
from jaxga.analysis._style import (
    axes,
    band,
    finish,
    line_and_band,
    literal,
    move_outside,
    trials_in,
    words,
)


@in_panels(overlays=False)
def plot_sweep(
    results: xr.Dataset,
    variable: str = "best_fitness",
    *,
    generation: int | None = None,
    x: str | None = None,
    by: str | None = None,
    panels: str | None = None,
    ax: Any = None,  # noqa: ANN401 (one Axes, or one for each panel)
) -> Any:  # noqa: ANN401
    """A variable in one generation against one swept setting, with a line for the rest.

    Args:
        x: the setting on the x-axis. None is the first.
        by: in a sweep that is a list, the setting that tells its lines apart.
        panels: a setting that gets a panel for each of its values.

    Returns:
        The axes. With `panels`, an array of them, and `ax` must then be one too.
    """
    _dims(results)
    if panels is not None:
        each = list(split_by(results, panels))
        grid = _panels(ax, len(each), panels)
        for panel, (label, part) in zip(grid, each, strict=False):
            plot_sweep(part, variable, generation=generation, x=x, by=by, ax=panel)
            _title(panel, label, keeps_legend=panel is grid[len(each) - 1])
        return grid
    x, ax = x or names_along(results, _dims(results)[0])[0], axes(ax)
    settings = list(dict.fromkeys(setting_named(results, x).values.tolist()))
    numeric = results[x].dtype.kind in "iuf"
    for label, line in lines_along(results, x, by):
        values = across_trials(
            require_dims(at(line, variable, generation), "trial", str(line[x].dims[0]))
        )
        places = line[x] if numeric else list(map(settings.index, line[x].values.tolist()))
        band(ax, places, values, label, marker="o")
    if not numeric:
        ax.set_xticks(range(len(settings)), map(literal, settings), rotation=20, ha="right")
    elif min(settings) > 0 and max(settings) > 20 * min(settings):
        ax.set_xscale("log")
    return finish(ax, literal(x), words(variable), line_and_band(results))


@in_panels(overlays=False)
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
    each = list(cells(results, [first]))
    panels = _panels(ax, len(each), first)
    for panel, (label, cell) in zip(panels, each, strict=False):
        _title(plot_curves(cell, variable, ax=panel), label, panel is panels[len(each) - 1])
    return panels


def _panels(given: object, count: int, setting: str) -> np.ndarray:
    """The user's axes, or those of a new figure."""
    if given is None:
        import matplotlib.pyplot as plt

        return panel_grid(plt.figure(layout="constrained"), count)
    if len(panels := np.ravel(np.array(given, object))) < count:
        raise InputError(f"ax must hold {count} axes, one for each {setting}, not {len(panels)}.")
    return panels


def _title(panel: Axes, label: str, keeps_legend: bool) -> None:
    """One legend serves all panels. It lies beside the last, as their shared scale may change."""
    panel.set_title(literal(label), fontsize="medium", wrap=True)
    if (legend := panel.get_legend()) and keeps_legend:
        move_outside(legend)
    elif legend:
        legend.remove()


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
