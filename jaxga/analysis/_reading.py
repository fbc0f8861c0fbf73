"""Finding one's way in a results Dataset."""

import itertools
import json
from collections.abc import Iterator

import numpy as np
import xarray as xr

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._common.names import RUN_STOPS, printable

_RECORDS = (
    "one_frequency",
    "stage_frequency",
    "step_frequency",
    "clamped",
    "final_population",
    "linkage",
)
_HISTORIES = ("mean_fitness", "best_fitness", "best_violation", "clamped_loci", "improvements")
_SEVERAL = (
    "These results have several objectives. Use analysis.plot_front, analysis.hypervolume or "
    "analysis.compromise, or choose one objective with results.isel(objective=0)."
)


def observed(results: xr.Dataset, name: str) -> xr.DataArray:
    """A variable with a trial dimension, over the generations that are fair to average.

    A trial that met its own stopping rule repeats its last row, and stays in. One that was cut
    short says nothing of later generations, so those are dropped for all.
    """
    if not isinstance(results, xr.Dataset):
        raise InputError(f"Expected the results of jaxga.run, not a {type(results).__name__}.")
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
    values = results[name]
    if "stop_reason" in results and (cut_short := results.stop_reason.isin(RUN_STOPS)).any():
        end = results.generations_run.where(cut_short).min().item()
        for dim in {"generation", "recorded_generation"} & set(values.dims):
            values = values.isel({dim: values[dim].values < end})
    return values if "trial" in values.dims else values.expand_dims("trial")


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
    sizes = np.unique(observed(results, "evaluations") // results.generations_run)
    if time is None or len(sizes) > 1:
        raise InputError(
            "Evaluations are an axis for a variable by generation, with one population size."
        )
    return values.assign_coords({time: (values[time].values + 1) * sizes[0]}).rename(
        {time: "evaluations"}
    )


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
    inner = {"trial", "generation", "recorded_generation", "objective"}
    reference = results.get("mean_fitness", results.get("generations_run", results))
    return [str(dim) for dim in reference.dims if dim not in inner]


def cells(results: xr.Dataset, dims: list[str]) -> Iterator[tuple[str, xr.Dataset]]:
    """A label and the results for each combination along `dims`."""
    for places in itertools.product(*(range(results.sizes[dim]) for dim in dims)):
        cell = results.isel(dict(zip(dims, places, strict=True)))
        yield ", ".join(f"{dim} = {cell[dim].item()}" for dim in dims), cell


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
