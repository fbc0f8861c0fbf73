"""Summaries and comparisons across trials."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from jaxga._base import checks
from jaxga._base.checks import InputError
from jaxga.analysis._reading import at, observed, require_dims, swept


def across_trials(values: xr.DataArray) -> xr.Dataset:
    """The mean and its standard error, which is NaN for one trial."""
    values, n = values.astype(float), values.sizes["trial"]
    mean = values.mean("trial", skipna=False)
    error = values.std("trial", ddof=1, skipna=False) / math.sqrt(n) if n > 1 else mean * np.nan
    return xr.Dataset({"mean": mean, "error": error})


def curve(results: xr.Dataset, variable: str = "best_fitness") -> xr.Dataset:
    """A variable's `mean` over trials, and its standard `error`."""
    return across_trials(observed(results, variable))


def summary(results: xr.Dataset) -> pd.DataFrame:
    """A row for each cell: means over trials at the last generation, with standard errors."""
    table = xr.Dataset()
    for name in ("mean_fitness", "best_fitness", "clamped_loci", "best_genome_fitness"):
        found = across_trials(at(results, name, None))
        table[name], table[f"{name}_error"] = found["mean"], found["error"]
    table["generations_run"] = observed(results, "generations_run").mean("trial")
    table = table.reset_coords(drop=True)
    dims = swept(results)
    return table.to_dataframe(dims) if dims else table.expand_dims("run").to_dataframe()


def best_trial(results: xr.Dataset) -> xr.Dataset:
    """The results of the one trial, in any cell, that found the best genome.

    This heeds constraints and the direction, which an `argmax` would not.
    """
    fitness = observed(results, "best_genome_fitness")
    violation = np.broadcast_to(results.get("best_genome_violation", 0), fitness.shape).ravel()
    values = fitness.values.ravel()
    if results.goal == "maximise":
        values = -values if values.dtype.kind == "f" else ~values  # Minus could overflow.
    place = np.unravel_index(np.lexsort((values, violation))[0], fitness.shape)
    return results.isel(dict(zip(fitness.dims, place, strict=True)), missing_dims="ignore")


@dataclass(frozen=True)
class Comparison:
    """How a first run differs from a second.

    Attributes:
        difference: the first mean less the second.
        low: the lower end of the difference's confidence interval.
        high: its upper end.
        effect_size: Cohen's d: the difference over the pooled standard deviation of the trials.
        p_value: of the two-sided t-test, paired or Welch's.
        paired: whether trials were paired, because they share their instances.
    """

    difference: float
    low: float
    high: float
    effect_size: float
    p_value: float
    paired: bool


def compare(
    first: xr.Dataset,
    second: xr.Dataset,
    variable: str = "best_fitness",
    *,
    generation: int | None = None,
    confidence: float = 0.95,
) -> Comparison:
    """Compare two runs in one generation, by default the last of each.

    The test is paired if each trial has its own instance and the two runs share those.
    """
    checks.real("confidence", confidence, 0, 1)
    a, b = (require_dims(at(r, variable, generation), "trial") for r in (first, second))
    if min(len(a), len(b)) < 2:
        raise InputError("A comparison needs at least 2 trials in each run.")
    ours, theirs = (np.ravel(run.get("instance", [])).tolist() for run in (first, second))
    paired = len(set(ours)) == len(a) == len(b) and set(ours) == set(theirs)
    x, y = a.values, b.values[[theirs.index(i) for i in ours]] if paired else b.values
    origin = min(x.min(), y.min())  # Large integers keep their differences.
    x, y = (np.asarray(v.astype(object) - origin.item(), float) for v in (x, y))
    difference = float(x.mean() - y.mean())
    pooled = math.sqrt((x.var() * len(x) + y.var() * len(y)) / (len(x) + len(y) - 2))
    limit = math.copysign(math.inf, difference) if difference else 0.0
    effect = difference / pooled if pooled else limit
    if not (np.ptp(x - y) if paired else np.ptp(x) + np.ptp(y)):
        return Comparison(difference, difference, difference, effect, float(not difference), paired)
    with warnings.catch_warnings(action="ignore"):  # SciPy warns if one run has no spread.
        test = stats.ttest_rel(x, y) if paired else stats.ttest_ind(x, y, equal_var=False)
    low, high = map(float, test.confidence_interval(confidence))
    return Comparison(difference, low, high, effect, float(test.pvalue), paired)


def fixation_generation(
    results: xr.Dataset, variable: str = "one_frequency", *, threshold: float = 0.95
) -> xr.DataArray:
    """The first recorded generation in which each frequency reaches `threshold`, or NaN.

    A locus may fix at either allele. A mean that skips the NaNs is biased low: use the median
    after `fillna(np.inf)`.
    """
    checks.real("threshold", threshold, 0, 1)
    frequency = observed(results, variable)
    if "recorded_generation" not in frequency.dims:
        raise InputError(f"{variable} is no recorded frequency, such as one_frequency.")
    if variable == "one_frequency":
        frequency = 0.5 + abs(frequency - 0.5)
    fixed = frequency >= threshold - 1e-7  # float32 may fall just short of a whole count.
    return fixed.recorded_generation.where(fixed).min("recorded_generation").rename("generation")
