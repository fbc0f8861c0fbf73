"""Measuring fronts, and choosing from them. moocore does the arithmetic."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import moocore
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxga._common.checks import InputError
from jaxga.analysis._many import for_each_run
from jaxga.analysis._reading import for_table, observed, require_dims, where_run

ByObjective: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
"""A value for each objective, in their order or by their names."""

_MAX_FOR_VOLUME = 31  # moocore's limit.


def fronts_of(results: xr.Dataset, over_time: bool = False) -> xr.DataArray:
    """The last fronts or the recorded ones, with the members on the dimension `member`."""
    if isinstance(results, xr.Dataset) and "objective" not in results.dims:
        raise InputError(
            "These results have one objective, and so no front. Use analysis.plot_curves or "
            "analysis.best_genome."
        )
    if not over_time:
        return observed(results, "front_fitness")
    if "recorded_front" not in results:
        raise InputError("These results lack the earlier fronts. Run with record=['front'].")
    return observed(results, "recorded_front").rename(recorded_member="member")


def members(points: np.ndarray) -> np.ndarray:
    """The rows of [member, objective] that are not filling."""
    return points[~np.isnan(points).any(-1)]


def _numbers(results: xr.Dataset, given: ByObjective | None) -> np.ndarray:
    """An array from a list, or from a dict by the objectives' names. Anything else gives NaN."""
    try:
        if isinstance(given, Mapping) and len(given) == results.sizes["objective"]:
            return np.array([given[name] for name in objective_names(results)], float).T
        return np.asarray(given, float)
    except (KeyError, TypeError, ValueError):
        return np.array(math.nan)


def _measure(
    name: str,
    results: xr.Dataset,
    reference: ByObjective | None,
    over_time: bool,
    measure: Callable[..., float],
    empty: float,
) -> xr.DataArray:
    fronts, dimensions = fronts_of(results, over_time), 1 + (name == "igd_plus")
    given, maximise = _numbers(results, reference), (~results.minimised.values).tolist()
    if given.ndim != dimensions or given.shape[-1] != len(maximise) or not np.isfinite(given).all():
        wanted = (
            "a point that is worse than the front"
            if dimensions == 1
            else "the true front, with a row for each point"
        )
        raise InputError(f"{name} needs reference=: {wanted}, in your own {len(maximise)} values.")

    def one(points: np.ndarray) -> float:
        return (
            measure(members(points), ref=given, maximise=maximise)
            if len(members(points))
            else empty
        )

    found = xr.apply_ufunc(
        one,
        fronts,
        input_core_dims=[["member", "objective"]],
        vectorize=True,
        output_dtypes=[float],
        keep_attrs=False,
    )
    return where_run(found).rename(name)


@for_each_run
def hypervolume(
    results: xr.Dataset, reference: ByObjective | None, *, over_time: bool = False
) -> xr.DataArray:
    """The volume between each trial's front and a reference point. Higher is better.

    Args:
        reference: a point that is worse than the front, in your own values. An empty front gets 0.
        over_time: whether to measure each front that `record=["front"]` kept.

    Returns:
        A DataArray with the swept dimensions and `trial`.
    """
    if fronts_of(results, over_time).sizes["objective"] > _MAX_FOR_VOLUME:
        raise InputError(
            f"hypervolume takes at most {_MAX_FOR_VOLUME} objectives, and these results have "
            f"{results.sizes['objective']}. Use analysis.igd_plus."
        )
    return _measure("hypervolume", results, reference, over_time, moocore.hypervolume, 0.0)


@for_each_run
def igd_plus(
    results: xr.Dataset, reference: ByObjective | None, *, over_time: bool = False
) -> xr.DataArray:
    """IGD+: the mean distance by which each front falls short of a reference. Lower is better.

    Args:
        reference: the true or best known front, with a row for each point. An empty front gets inf.
        over_time: whether to measure each front that `record=["front"]` kept.

    Returns:
        A DataArray with the swept dimensions and `trial`.
    """
    return _measure("igd_plus", results, reference, over_time, moocore.igd_plus, math.inf)


INDICATORS = {"hypervolume": hypervolume, "igd_plus": igd_plus}


def objective_names(results: xr.Dataset) -> list[str]:
    """The objectives' own names, or objective_0 and so on."""
    return [
        name if isinstance(name, str) else f"objective_{name}"
        for name in results.objective.values.tolist()
    ]


def attainment(results: xr.Dataset, percentiles: Sequence[float] = (50,)) -> pd.DataFrame:
    """Attainment surfaces: the corners of the region that this percentage of the trials dominate.

    It is for two or three objectives. 50 gives the median front, and 100 what every trial reached.
    """
    fronts = require_dims(fronts_of(results), "trial", "member", "objective")
    names, sign = objective_names(results), np.where(results.minimised, 1, -1)
    if len(names) > 3 or not all(0 < p <= 100 for p in percentiles):
        raise InputError(
            "Attainment surfaces need two or three objectives, and percentiles above 0 and up to "
            "100."
        )
    sets = [sign * members(front) for front in fronts.values if len(members(front))]
    rows = []
    for percentile in percentiles:  # A trial with no front counts, and attains nothing.
        if (level := math.ceil(percentile * len(fronts) / 100 - 1e-9)) <= len(sets):
            labels = np.repeat(np.arange(len(sets)), list(map(len, sets)))
            corners = moocore.eaf(
                np.vstack(sets), labels, percentiles=[100 * (level - 0.5) / len(sets)]
            )
            rows += [[*(sign * corner[:-1]), percentile] for corner in corners]
    return pd.DataFrame(rows, columns=[*names, "percentile"])


def front_table(results: xr.Dataset) -> pd.DataFrame:
    """A row for each member of each front: where it is, its objectives, and its genome.

    Each part of a dict has a column, called `genome.NAME`, and each extra one called `extras.NAME`.
    """
    fronts = fronts_of(results)
    found = ~np.isnan(fronts.values).any(-1)
    places = np.nonzero(found)
    table = pd.DataFrame(
        {dim: fronts[dim].values[at] for dim, at in zip(fronts.dims, places, strict=False)}
    )
    table[objective_names(results)] = fronts.values[found]
    for name in map(str, results.data_vars):
        if name.partition(".")[0] in ("front_genome", "front_extras"):
            table[name.removeprefix("front_")] = list(
                for_table(observed(results, name)).values[found]
            )
    return table


def compromise(results: xr.Dataset, weights: ByObjective | None = None) -> pd.Series:
    """The row of `front_table`, from any trial, whose worst objective is the least bad.

    Each objective is scaled from 0 at its best on the joint front to 1 at its worst there, and is
    multiplied by its weight. So a higher weight gets a better value in that objective.
    `weights` is a list, or a dict by the objectives' names.
    """
    table, names = front_table(results), objective_names(results)
    scale = np.ones(len(names)) if weights is None else _numbers(results, weights)
    if scale.shape != (len(names),) or not (scale >= 0).all() or not scale.any():
        raise InputError(
            f"weights must be {len(names)} numbers of 0 or more, and not all 0, in a list "
            f"or in a dict with the keys {', '.join(names)}."
        )
    losses = table[names].values * np.where(results.minimised, 1, -1)
    usable = np.flatnonzero(np.isfinite(losses).all(1))
    if not len(usable):
        raise InputError("No trial found a feasible genome with finite values.")
    usable = usable[moocore.is_nondominated(losses[usable])]
    losses = losses[usable] - losses[usable].min(0)
    losses *= scale / np.where(losses.max(0) > 0, losses.max(0), 1)
    return table.iloc[usable[np.lexsort((losses.sum(1), losses.max(1)))[0]]]
