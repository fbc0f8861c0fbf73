"""Plots against generation or evaluations, and of loci."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxga._common import checks
from jaxga.analysis._fronts import INDICATORS
from jaxga.analysis._many import in_panels, named_runs
from jaxga.analysis._reading import cells, observed, require_dims, swept, time_of
from jaxga.analysis._runtimes import Targets, runs_in, runtime_ecdf
from jaxga.analysis._statistics import across_trials, along
from jaxga.analysis._style import (
    COLOURS,
    axes,
    band,
    finish,
    line_and_band,
    literal,
    trials_in,
    words,
)


@in_panels(overlays=True)
def plot_curves(
    results: xr.Dataset | Mapping[str, xr.Dataset],
    variable: str = "best_fitness",
    *,
    x: str = "generation",
    reference: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A variable's mean and standard error, for each cell of a run or of a dict of named runs.

    Args:
        variable: a name in the results, "best_so_far", or "hypervolume" or "igd_plus" for runs
            that recorded their front.
        x: "generation", or "evaluations", which is fair between population sizes.
        reference: the point for "hypervolume", or the front for "igd_plus".
    """
    runs, ax = named_runs(results), axes(ax)
    for name, run in runs.items():
        for label, cell in cells(run, swept(run)):
            is_indicator = variable in INDICATORS and variable not in cell
            values = (
                INDICATORS[variable](cell, reference, over_time=True)
                if is_indicator
                else observed(cell, variable)
            )
            _draw(ax, along(cell, values, x), ", ".join(filter(None, (name, label))))
    return finish(ax, x, words(variable), line_and_band(*runs.values()))


def plot_ecdf(
    results: Mapping[str, xr.Dataset | Sequence[xr.Dataset]] | xr.Dataset,
    targets: Targets | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """`runtime_ecdf` for a run, or for a dict that gives each algorithm's run or list of runs.

    Each cell of a sweep gets a line.
    """
    ax, every = axes(ax), []
    for name, given in ({"": results} if isinstance(results, xr.Dataset) else results).items():
        runs = runs_in(given)
        every += runs
        split = [list(cells(run, swept(run))) for run in runs]
        if len({tuple(label for label, _ in parts) for parts in split}) != 1:
            raise checks.InputError("The runs in a list must have the same sweep, or none.")
        for same in zip(*split, strict=True):
            share = runtime_ecdf([cell for _, cell in same], targets)
            label = literal(", ".join(filter(None, (str(name), same[0][0]))))
            colour = COLOURS[len(ax.lines) % len(COLOURS)]
            ax.step(share.evaluations, share, where="post", label=label, color=colour)
    ax.set(xscale="log", ylim=(0, 1.02))
    return finish(
        ax,
        "evaluations",
        "share of targets reached",
        f"Line: all targets of {trials_in(*every)} on each problem.",
    )


@in_panels(overlays=False)
def plot_linkage(
    results: xr.Dataset, trial: int = 0, *, order: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """The linkage that GOMEA last recorded in one trial. `order` rearranges the loci."""
    values = observed(results, "linkage").isel(recorded_generation=-1)
    values = values.isel(trial=checks.whole("trial", trial, 0, values.sizes["trial"] - 1))
    matrix, ax = require_dims(values, "locus", "other_locus").values, axes(ax)
    places = np.arange(len(matrix)) if order is None else np.ravel(order)
    image = ax.imshow(matrix[np.ix_(places, places)], "Blues", vmin=0, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="linkage")
    label = "locus" if order is None else "locus, rearranged"
    return finish(ax, label, label, f"Colour: shared information of two loci, in trial {trial}.")


@in_panels(overlays=False)
def plot_performance(results: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The population's best and mean fitness, as the paper draws them."""
    ax = axes(ax)
    _draw(ax, observed(results, "best_fitness"), "best")
    _draw(ax, observed(results, "mean_fitness"), "mean", color="black")
    return finish(ax, "generation", "fitness", line_and_band(results))


@in_panels(overlays=False)
def plot_frequencies(
    results: xr.Dataset,
    variable: str = "step_frequency",
    numbers: Iterable[int] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The frequencies of some steps, stages or loci: by default the first seven."""
    values = observed(results, variable)
    dim = str(values.dims[-1])
    chosen = list(values[dim].values[:7] if numbers is None else numbers)
    ax = axes(ax)
    for place, number in enumerate(chosen):
        colour = colormaps["viridis"](0.9 * place / max(len(chosen) - 1, 1))
        _draw(ax, values.sel({dim: number}), f"{dim} {number}", color=colour)
    ax.set_ylim(0, 1.02)
    return finish(ax, "generation", words(variable), line_and_band(results))


@in_panels(overlays=False)
def plot_loci(results: xr.Dataset, trial: int = 0, *, ax: Axes | None = None) -> Axes:
    """One trial's one-frequencies as a heat map of locus against generation.

    Hitchhiking shows as loci that rush to either end together.
    """
    values = one_trial(results, "one_frequency", trial)
    generations, loci = values.recorded_generation.values, values.locus.values
    ax = axes(ax)
    extent = (generations[0] - 0.5, generations[-1] + 0.5, loci[0] - 0.5, loci[-1] + 0.5)
    image = ax.imshow(
        values.T, "PuOr", vmin=0, vmax=1, aspect="auto", origin="lower", extent=extent
    )
    ax.figure.colorbar(image, ax=ax, label="one-frequency")
    return finish(ax, "generation", "locus", f"Colour: the share of ones, in trial {trial}.")


def one_trial(results: xr.Dataset, variable: str, trial: int) -> xr.DataArray:
    """A variable by generation and locus, for the trial at that place."""
    values = observed(results, variable)
    values = values.isel(trial=checks.whole("trial", trial, 0, values.sizes["trial"] - 1))
    return require_dims(values, "recorded_generation", "locus")


def _draw(ax: Axes, values: xr.DataArray, label: str, **style: object) -> None:
    if (time := "evaluations" if "evaluations" in values.dims else time_of(values)) is None:
        raise checks.InputError(f"{values.name} does not change with generation. Try plot_sweep.")
    band(ax, values[time], across_trials(require_dims(values, "trial", time)), label, **style)
