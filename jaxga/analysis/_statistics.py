"""Summaries across trials."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga.analysis._fronts import hypervolume, igd_plus
from jaxga.analysis._many import for_each_run
from jaxga.analysis._reading import (
    at,
    by_evaluations,
    has_history,
    names_along,
    observed,
    swept,
)


def across_trials(values: xr.DataArray) -> xr.Dataset:
    """The mean and its standard error, which is NaN for one trial."""
    if values.dtype.kind in "OU":
        raise InputError(f"{values.name} holds texts, which have no mean. Choose another variable.")
    values, n = values.astype(float), values.sizes["trial"]
    if "was_run" in values.coords:  # A trial's own NaN must still show, so NaN is not skipped.

        def total(terms: xr.DataArray) -> xr.DataArray:
            return terms.where(values.was_run, 0).sum("trial", skipna=False)

        counts = values.was_run.sum("trial")
        mean = total(values) / counts
        variance = total((values - mean) ** 2) / (counts * (counts - 1))
        return xr.Dataset({"mean": mean, "error": variance**0.5})
    mean = values.mean("trial", skipna=False)
    error = values.std("trial", ddof=1, skipna=False) / math.sqrt(n) if n > 1 else mean * np.nan
    return xr.Dataset({"mean": mean, "error": error})


@for_each_run
def curve(
    results: xr.Dataset, variable: str = "best_fitness", *, x: str = "generation"
) -> xr.Dataset:
    """A variable's `mean` over trials, and its standard `error`.

    Args:
        variable: a name in the results, or "best_so_far".
        x: "generation", or "evaluations" to count the evaluations spent.

    Returns:
        A Dataset of `mean` and `error`, with the dimensions of the variable less `trial`.
    """
    return across_trials(along(results, observed(results, variable), x))


def along(results: xr.Dataset, values: xr.DataArray, x: str) -> xr.DataArray:
    """A variable along the axis that the user chose."""
    if x not in ("generation", "evaluations"):
        raise checks.unknown("x", x, ("generation", "evaluations"))
    return by_evaluations(results, values) if x == "evaluations" else values


class Table(pd.DataFrame):
    """A DataFrame whose names stay text in LaTeX."""

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def to_latex(self, *args: Unchecked, escape: bool = True, **options: Unchecked) -> Unchecked:
        return super().to_latex(*args, escape=escape, **options)


class Summary(Table):
    """A DataFrame that prints each mean with its error, so that it fits 80 columns."""

    def __repr__(self) -> str:
        def text(mean: float, error: float) -> str:
            if not 0 < error < math.inf:
                return f"{mean:.6g}"
            digits = (
                math.floor(math.log10(max(abs(mean), error))) - math.floor(math.log10(error)) + 2
            )
            return f"{float(f'{mean:.{min(digits, 10)}g}'):.10g} ± {float(f'{error:.2g}'):g}"

        shown = pd.DataFrame(index=self.index)
        for name in map(str, self.columns):
            if not name.endswith("_error") and (name != "clamped_loci" or self[name].any()):
                errors = self.get(f"{name}_error", [0] * len(self))
                shown[name] = [
                    text(m, e) if isinstance(m, float) else m
                    for m, e in zip(self[name], errors, strict=True)
                ]
        table = (
            shown.iloc[0].to_string()
            if self.index.names == ["run"] and len(self) == 1
            else shown.to_string(line_width=80)
        )
        return f"{table}\n(means over the trials, ± one standard error)"


def summary(
    results: xr.Dataset | Mapping[str, Unchecked], *, reference: ArrayLike | None = None
) -> pd.DataFrame:
    """A row for each cell: means over trials at the last generation, with standard errors.

    A dict of runs, or a dict of such dicts, gives those rows for each run.
    With several objectives it describes the fronts. A `reference` point then adds their
    hypervolume, and a `reference` front their IGD+.

    Returns:
        A DataFrame, indexed by the swept settings. Each column NAME has a column
        NAME_error.
    """
    if not isinstance(results, xr.Dataset) and isinstance(results, Mapping):
        runs: Unchecked = results
        rows = pd.concat({name: summary(own, reference=reference) for name, own in runs.items()})
        return Summary(rows.droplevel("run") if "run" in rows.index.names else rows)
    generations = observed(results, "generations_run")
    table, columns = xr.Dataset(), {}
    if "front_fitness" in results:
        columns["front_size"] = observed(results, "front_size")
        if reference is not None:
            measure = hypervolume if np.ndim(reference) == 1 else igd_plus
            columns[measure.__name__] = measure(results, reference)
    else:
        curves = ["mean_fitness", "best_fitness", "clamped_loci"] if has_history(results) else []
        columns = {name: at(results, name, None) for name in (*curves, "best_genome_fitness")}
        if "best_genome_violation" in results:
            columns["best_genome_violation"] = observed(results, "best_genome_violation")
    columns |= {"generations_run": generations, "evaluations": observed(results, "evaluations")}
    for name, values in columns.items():
        found = across_trials(values)
        table[name], table[f"{name}_error"] = found["mean"], found["error"]
    if not (dims := swept(results)):
        return Summary(table.reset_coords(drop=True).expand_dims("run").to_dataframe())
    names = [name for dim in dims for name in names_along(results, dim)]
    rows = table.to_dataframe(dims).reset_index().set_index(names)[list(table.data_vars)]
    return Summary(rows[rows.generations_run.notna()])


@for_each_run
def fixation_generation(
    results: xr.Dataset, variable: str = "one_frequency", *, threshold: float = 0.95
) -> xr.DataArray:
    """The first recorded generation in which each frequency reaches `threshold`, or NaN.

    A locus may fix at either allele. A mean that skips the NaNs is biased low: use the median
    after `fillna(np.inf)`.

    Returns:
        Floats with the dimensions of the variable, less `recorded_generation`.
    """
    checks.real("threshold", threshold, 0, 1)
    frequency = observed(results, variable)
    if "recorded_generation" not in frequency.dims:
        raise InputError(f"{variable} is no recorded frequency, such as one_frequency.")
    if variable == "one_frequency":
        frequency = 0.5 + abs(frequency - 0.5)
    fixed = frequency >= threshold - 1e-7  # float32 may fall just short of a whole count.
    return fixed.recorded_generation.where(fixed).min("recorded_generation").rename("generation")
