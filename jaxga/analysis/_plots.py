"""Plots against generation."""

from collections.abc import Iterable, Mapping

import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxga._base import checks
from jaxga.analysis._reading import cells, observed, require_dims, swept, time_of
from jaxga.analysis._statistics import across_trials
from jaxga.analysis._style import axes, band, finish, words


def plot_curves(
    results: xr.Dataset | Mapping[str, xr.Dataset],
    variable: str = "best_fitness",
    *,
    ax: Axes | None = None,
) -> Axes:
    """A variable's mean and standard error, for each cell of a run or of a dict of named runs."""
    runs = {"": results} if isinstance(results, xr.Dataset) else results
    ax = axes(ax)
    for name, run in runs.items():
        for label, cell in cells(run, swept(run)):
            _draw(ax, observed(cell, variable), ", ".join(filter(None, (str(name), label))))
    return finish(ax, "generation", words(variable))


def plot_performance(results: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The population's best and mean fitness, as the paper draws them."""
    ax = axes(ax)
    _draw(ax, observed(results, "best_fitness"), "best")
    _draw(ax, observed(results, "mean_fitness"), "mean", color="black")
    return finish(ax, "generation", "fitness")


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
    return finish(ax, "generation", words(variable))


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
    return finish(ax, "generation", "locus")


def one_trial(results: xr.Dataset, variable: str, trial: int) -> xr.DataArray:
    """A variable by generation and locus, for the trial at that place."""
    values = observed(results, variable)
    values = values.isel(trial=checks.whole("trial", trial, 0, values.sizes["trial"] - 1))
    return require_dims(values, "recorded_generation", "locus")


def _draw(ax: Axes, values: xr.DataArray, label: str, **style: object) -> None:
    if (time := time_of(values)) is None:
        raise checks.InputError(f"{values.name} does not change with generation. Try plot_sweep.")
    band(ax, values[time], across_trials(require_dims(values, "trial", time)), label, **style)
