"""Following the parents that a run recorded: to a common ancestor, and in a Muller plot."""

import heapq
import math

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga.analysis._many import for_each_run, in_panels
from jaxga.analysis._reading import observed, require_dims, where_run
from jaxga.analysis._style import axes, finish, words

_MAX_BANDS = 500


@for_each_run
def coalescence_time(results: xr.Dataset) -> xr.DataArray:
    """The generations from the last population back to its most recent common ancestor.

    That is the latest genome from which all of it descends, through either parent. If the algorithm
    keeps survivors, they are the population. The run needs `record=["parents"]`.

    Returns:
        Floats with the swept dimensions and `trial`. Where there is no such genome, inf.

    >>> import jaxga
    >>> ga = jaxga.SGA(2, crossover=None, selection=jaxga.TruncationSelection(0.5))
    >>> results = jaxga.run(ga, jaxga.problems.onemax(9), generations=5, record=["parents"])
    >>> jaxga.analysis.coalescence_time(results).values.tolist()
    [1.0]
    """
    like = observed(results, "generations_run")
    found = np.full(like.shape, np.nan)
    needed = {"parents", "generations_run"} | ({"survivors"} & results.keys())
    trials = xr.Dataset({name: observed(results, str(name)) for name in needed})
    for place in map(tuple, np.argwhere(like.values > 0)):
        parents, populations = _pedigree(trials.isel(dict(zip(like.dims, place, strict=True))))
        found[place] = len(parents) - 1 - _common_generation(parents, populations[-1])
    return where_run(like.copy(data=found).drop_attrs().rename("generations"))


def _pedigree(trial: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """[generations, genomes, 2] parents, and the numbers of each generation's population."""

    def rows(name: str) -> np.ndarray:  # A sweep over sizes fills the smaller arrays with NaN.
        values = observed(trial, name).values[0, : int(trial.generations_run)]
        return values[:, ~np.isnan(values[0].reshape(values.shape[1], -1)[:, 0])].astype(np.int64)

    kept = observed(trial, "parents").recorded_generation.values
    if (kept != np.arange(len(kept))).any():
        raise InputError("An ancestry needs every generation from 0. Pass the results whole.")
    parents = rows("parents")
    if parents.ndim != 3:
        raise InputError("parents must have two for each genome. Keep them with jaxga.Ancestry.")
    has_survivors = "survivors" in trial and trial.survivors.notnull().any()
    everyone = np.arange(parents[..., 0].size).reshape(parents.shape[:2])
    return parents, rows("survivors") if has_survivors else everyone


def _common_generation(parents: np.ndarray, last: np.ndarray) -> float:
    """Go back one ancestor at a time, latest first. Each has a bit for each of its descendants."""
    last, size, flat = np.unique(last), parents.shape[1], parents.reshape(-1, 2)
    descendants = {genome: 1 << place for place, genome in enumerate(last.tolist())}
    waiting, everyone = sorted(-genome for genome in descendants), 2 ** len(last) - 1
    while waiting:
        genome = -heapq.heappop(waiting)
        if (own := descendants.pop(genome)) == everyone:
            return genome // size
        for parent in set(flat[genome].tolist()) - {-1}:
            if parent not in descendants:
                heapq.heappush(waiting, -parent)
            descendants[parent] = descendants.get(parent, 0) | own
    return -math.inf


@in_panels(overlays=False)
def plot_muller(
    results: xr.Dataset,
    by: str | None = None,
    trial: int = 0,
    *,
    least: float = 0.1,
    ax: Axes | None = None,
) -> Axes:
    """Each clade's share of one trial's population, drawn inside the clade that it came from.

    A clade is a genome and all that descends from it through first parents. That is the whole story
    only without crossover. The run needs `record=["parents"]`.

    Args:
        by: a measure with a number for each genome, which gives the colours. A clade then begins
            where a child differs from its parent. With None, all genomes begin one at ten times.
        least: clades that never reach this share are left out.
    """
    checks.real("least", least, 0, 1)
    last = require_dims(observed(results, "generations_run"), "trial").sizes["trial"] - 1
    one = results.isel(trial=checks.whole("trial", trial, 0, last), missing_dims="ignore")
    one = one.squeeze(one.generations_run.dims, drop=True)
    parents, populations = _pedigree(one)
    first, (length, size, _) = parents[..., 0], parents.shape
    if by is None:
        values = np.repeat(np.arange(length) // math.ceil(length / 10), size).reshape(length, size)
    elif (values := observed(one, by).values[0, :length]).shape != first.shape:
        raise InputError(f"{by} must have one number for each genome, in every generation.")
    founders, above, shares = _clades(first, values.ravel(), populations)
    scale = ScalarMappable(Normalize(np.nanmin(values), np.nanmax(values)), "viridis")
    shown = [clade for clade, own in enumerate(shares) if own.max() >= least]
    ax, lows = axes(ax), _lower_edges(shown, above, shares)
    ax.set_facecolor("0.9")
    for turn, clade in enumerate(shown):
        colour = (
            scale.to_rgba(values.flat[founders[clade]]) if by else colormaps["tab20"](turn % 20)
        )
        ends = lows[clade], lows[clade] + shares[clade]
        ax.fill_between(range(length), *ends, facecolor=colour, edgecolor="white", linewidth=0.2)
    if by:
        ax.figure.colorbar(scale, ax=ax, label=words(by))
    ax.set(xlim=(0, max(length - 1, 1)), ylim=(0, 1))
    note = f"Bands: the clades that reach {least:.0%} of the population, in trial {trial}."
    return finish(ax, "generation", "share of the population", note)


def _clades(
    first: np.ndarray, values: np.ndarray, populations: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The largest clades, oldest first: their founders, the clade above each or -1, and shares."""
    parent, numbers = first.ravel(), np.arange(first.size)
    founder = np.where((parent < 0) | (values != values[parent]), numbers, parent)
    for row in numbers.reshape(first.shape):
        founder[row] = founder[founder[row]]
    above = np.where(parent < 0, -1, founder[parent])
    masses = np.bincount(founder[populations].ravel(), minlength=first.size)
    founders = np.flatnonzero(founder == numbers)
    for own in founders[above[founders] >= 0][::-1]:
        masses[above[own]] += masses[own]
    kept = np.sort(founders[np.argsort(-masses[founders], kind="stable")[:_MAX_BANDS]])
    band = np.full(first.size + 1, -1)  # Each founder's nearest kept clade. The last entry is none.
    band[kept] = range(len(kept))
    for own in np.setdiff1d(founders, kept):
        band[own] = band[above[own]]
    shares = np.zeros((len(kept) + 1, len(populations)))
    np.add.at(shares, (band[founder[populations]], np.arange(len(populations))[:, None]), 1)
    for clade in reversed(range(len(kept))):
        shares[band[above[kept[clade]]]] += shares[clade]
    return kept, band[above[kept]], shares[:-1] / populations.shape[1]


def _lower_edges(shown: list[int], above: np.ndarray, shares: np.ndarray) -> dict[int, np.ndarray]:
    """Each clade's children lie in its middle, side by side."""
    lows = {-1: np.zeros(shares.shape[1])}
    for clade in (-1, *shown):
        children = [own for own in shown if above[own] == clade]
        edge = lows[clade] + ((1 if clade < 0 else shares[clade]) - shares[children].sum(0)) / 2
        for child in children:
            lows[child], edge = edge, edge + shares[child]
    return lows
