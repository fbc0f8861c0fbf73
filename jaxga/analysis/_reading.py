"""Finding one's way in a results Dataset."""

import itertools
import json
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
import xarray as xr

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._common.names import LABEL, RUN_STOPS, SETTING, printable

Data = TypeVar("Data", xr.Dataset, xr.DataArray)

_RECORDS = (
    "one_frequency",
    "stage_frequency",
    "step_frequency",
    "clamped",
    "final_population",
    "linkage",
    "parents",
)
_HISTORIES = ("mean_fitness", "best_fitness", "best_violation", "clamped_loci", "improvements")
_SEVERAL = (
    "These results have several objectives. Use analysis.plot_front, analysis.hypervolume or "
    "analysis.compromise, or choose one objective with results.isel(objective=0)."
)


def require_results(results: object) -> None:
    """Refuse anything but the results of one run."""
    if not isinstance(results, xr.Dataset):
        raise InputError(f"Expected the results of jaxga.run, not a {type(results).__name__}.")


def observed(results: xr.Dataset, name: str) -> xr.DataArray:
    """A variable with a trial dimension, over the generations that are fair to average.

    A trial that met its own stopping rule repeats its last row, and stays in. One that was cut
    short says nothing of later generations, so those are dropped for all.
    """
    require_results(results)
    if name == "best_so_far" and name not in results.data_vars:
        return _running_best(results)
    if name not in results.data_vars:
        if "front_fitness" in results and name.startswith(("best_genome", "improvements")):
            raise InputError(_SEVERAL)
        if name in _HISTORIES and not has_history(results):
            raise InputError(
                f"These results lack {name}, as the run had history=False. Run it with a history, "
                "or use best_genome_fitness, evaluations and stop_reason."
            )
        if name in _RECORDS:
            raise InputError(f"These results lack {name}. Run with record=[{name!r}].")
        raise checks.unknown("variable", name, map(str, results.data_vars))
    values = without_absent(results[name])
    if "stop_reason" in results and (cut_short := results.stop_reason.isin(RUN_STOPS)).any():
        end = results.generations_run.where(cut_short).min().item()
        for dim in {"generation", "recorded_generation"} & set(values.dims):
            values = values.isel({dim: values[dim].values < end})
    return values if "trial" in values.dims else values.expand_dims("trial")


def without_absent(data: Data) -> Data:
    """A selection from merged results, less the trials that none of its cells has.

    If every cell has all the others, whole numbers get their own types back.
    """
    if "was_run" not in data.coords:
        return data
    if not data.was_run.any():
        raise InputError("No part of the merged study had this trial or cell. See results.was_run.")
    if "trial" in data.was_run.dims:
        data = data.isel(trial=data.was_run.any(set(data.was_run.dims) - {"trial"}).values)
    if not data.was_run.all():
        return data

    def restored(values: xr.DataArray) -> xr.DataArray:
        dtype = values.attrs.get("without_nan")
        return values if dtype is None else values.astype(dtype, keep_attrs=False)

    data = data.drop_vars("was_run")
    return (
        restored(data)
        if isinstance(data, xr.DataArray)
        else data.map(restored).assign_attrs(data.attrs)
    )


def where_run(values: xr.DataArray) -> xr.DataArray:
    """Values by trial, with NaN for the trials that a cell of merged results lacks."""
    return values.where(values.was_run) if "was_run" in values.coords else values


def for_table(values: xr.DataArray) -> xr.DataArray:
    """A variable that pandas can hold. Its texts must be valid UTF-8."""
    if values.dtype.kind not in "UO":
        return values
    return values.copy(data=np.vectorize(printable, [str])(values.values))


def has_history(results: xr.Dataset) -> bool:
    """Whether the run kept a row for each generation."""
    return json.loads(results.attrs.get("settings", "{}")).get("history", True)


def _running_best(results: xr.Dataset) -> xr.DataArray:
    """The best feasible value up to each generation, or NaN before there is one."""
    best, lower = observed(results, "best_fitness"), is_minimised(results)
    if (
        "best_violation" in results
        and (infeasible := observed(results, "best_violation") > 0).any()
    ):
        best = best.where(~infeasible)
    running = (np.fmin if lower else np.fmax).accumulate(
        best.values, best.get_axis_num("generation")
    )
    return best.copy(data=running).rename("best_so_far")


def is_minimised(results: xr.Dataset) -> bool:
    """The direction of results with one objective."""
    if "objective" in results.dims:
        raise InputError(_SEVERAL)
    return (
        bool(results.minimised)
        if "minimised" in results.coords
        else results.attrs.get("goal") == "minimise"
    )


def by_evaluations(results: xr.Dataset, values: xr.DataArray) -> xr.DataArray:
    """One cell's variable, with the evaluations spent so far in place of the generation."""
    time = time_of(values)
    if time and "active" in results:
        return _on_one_grid(values, observed(results, "active").cumsum("generation"), time)
    sizes = np.unique(observed(results, "evaluations") // results.generations_run)
    sizes = sizes[~np.isnan(sizes)].astype(np.int64)
    if time is None or len(sizes) > 1:
        raise InputError(
            "Evaluations are an axis for a variable by generation, with one population size."
        )
    return values.assign_coords({time: (values[time].values + 1) * sizes[0]}).rename(
        {time: "evaluations"}
    )


def _on_one_grid(values: xr.DataArray, spent: xr.DataArray, time: str) -> xr.DataArray:
    """If the sizes vary, each trial's latest value at some counts of evaluations."""
    spent = require_dims(spent, "trial", "generation").sel(generation=values[time].values)
    grid = np.unique(np.linspace(int(spent[:, 0].max()), int(spent.max()), 1000).astype(np.int64))
    rows = [np.searchsorted(own, grid, "right") - 1 for own in spent.values]
    chosen = values.isel({time: xr.DataArray(rows, dims=("trial", "evaluations"))})
    return chosen.drop_vars(time).assign_coords(evaluations=grid)


def time_of(values: xr.DataArray) -> str | None:
    """The dimension that counts generations, if there is one."""
    return next((d for d in ("generation", "recorded_generation") if d in values.dims), None)


def at(results: xr.Dataset, name: str, generation: int | None) -> xr.DataArray:
    """A variable in one generation. None is the last."""
    values = observed(results, name)
    if (time := time_of(values)) is None:
        return values
    if generation is None:
        return values.isel({time: -1}, drop=True)
    if generation not in values[time].values:
        first, last = values[time].values[[0, -1]]
        raise InputError(f"Generation {generation} was not recorded. They run {first} to {last}.")
    return values.sel({time: generation}, drop=True)


def swept(results: xr.Dataset) -> list[str]:
    """The names of the swept dimensions."""
    require_results(results)
    inner = {"trial", "generation", "recorded_generation", "objective"}
    reference = results.get("mean_fitness", results.get("generations_run", results))
    return [str(dim) for dim in reference.dims if dim not in inner]


def cells(results: xr.Dataset, dims: list[str]) -> Iterator[tuple[str, xr.Dataset]]:
    """A label and the results for each combination along `dims`."""
    for places in itertools.product(*(range(results.sizes[dim]) for dim in dims)):
        cell = results.isel(dict(zip(dims, places, strict=True)))
        if np.any(cell.coords.get("was_run", True)):
            names = [name for dim in dims for name in names_along(results, dim)]
            yield ", ".join(f"{name} = {cell[name].item()}" for name in names), cell


def names_along(results: xr.Dataset, dim: str) -> list[str]:
    """The settings that vary along a swept dimension. A sweep that is a list has several."""
    cells = dict(json.loads(results.attrs.get("settings", "{}")).get("sweep", ())).get(dim, ())
    names = [name for cell in cells if dim == SETTING and isinstance(cell, dict) for name in cell]
    names = [name for name in dict.fromkeys(names) if name in results.coords]
    return [name for name in names if len(np.unique(results[name])) > 1] or names or [dim]


def setting_named(results: xr.Dataset, name: str) -> xr.DataArray:
    """The labels of a swept setting, along its dimension."""
    dims = swept(results)
    known = [str(k) for k, own in results.coords.items() if own.ndim == 1 and own.dims[0] in dims]
    if name not in (*known, *dims):
        raise checks.unknown("swept setting", name, known)
    return results[name]


def split_by(results: xr.Dataset, name: str) -> Iterator[tuple[str, xr.Dataset]]:
    """A label and the results for each value of a swept setting."""
    labels = setting_named(results, name)
    if name in results.dims:
        yield from cells(results, [name])
        return
    for value in dict.fromkeys(labels.values.tolist()):
        yield f"{name} = {value}", results.isel({labels.dims[0]: labels.values == value})


def label_beside(results: xr.Dataset, x: str) -> str | None:
    """The user's label in a list sweep, if that is what tells cells with one `x` apart."""
    labels = [str(name) for name in results.coords if LABEL.fullmatch(str(name)) and name != x]
    for name in labels * (len(np.unique(results[x])) < results[x].size):
        if results[name].dims == results[x].dims == (SETTING,):
            pairs = zip(results[name].values.tolist(), results[x].values.tolist(), strict=True)
            if len(set(pairs)) == results[x].size:
                return name
    return None


def lines_along(results: xr.Dataset, x: str, by: str | None) -> Iterator[tuple[str, xr.Dataset]]:
    """A label and the results for each line of a plot against a setting, in its order."""
    (dim,) = setting_named(results, x).dims
    by = by or label_beside(results, x)
    for group, part in split_by(results, by) if by else [("", results)]:
        for label, line in cells(part, [own for own in swept(part) if own != dim]):
            if "was_run" in line.coords:
                line = line.isel({dim: line.was_run.any(set(line.was_run.dims) - {dim}).values})
            if len(np.unique(line[x])) < line.sizes[dim]:
                raise InputError(
                    f"Several cells have one {x}. Pass by=, with the setting that they differ in."
                )
            is_numeric = line[x].dtype.kind in "iuf"
            yield ", ".join(filter(None, (group, label))), line.sortby(x) if is_numeric else line


def require_dims(values: xr.DataArray, *allowed: str | None) -> xr.DataArray:
    """Refuse an array that has other dimensions, and say how to select from them."""
    extra = [dim for dim in values.dims if dim not in allowed]
    values = values.squeeze([dim for dim in extra if values.sizes[dim] == 1], drop=True)
    for dim in extra:
        if dim == "objective" and dim in values.dims:
            raise InputError(_SEVERAL)
        if dim in values.dims:
            example = {dim: values[dim].values.tolist()[0]}
            raise InputError(f"Choose one {dim} first, for example results.sel({example}).")
    return values
