"""Finding one's way in a results Dataset."""

import itertools
from collections.abc import Iterator

import xarray as xr

from jaxga._base import checks
from jaxga._base.checks import InputError
from jaxga._base.stops import RUN_STOPS

_RECORDS = ("one_frequency", "stage_frequency", "step_frequency", "clamped", "final_population")


def observed(results: xr.Dataset, name: str) -> xr.DataArray:
    """A variable with a trial dimension, over the generations that are fair to average.

    A trial that met its own stopping rule repeats its last row, and stays in. One that a halt
    cut off says nothing of later generations, so those are dropped for all.
    """
    if not isinstance(results, xr.Dataset):
        raise InputError(f"Expected the results of jaxga.run, not a {type(results).__name__}.")
    if name not in results.data_vars:
        if name in _RECORDS:
            raise InputError(f"These results lack {name}. Run with record=[{name!r}].")
        raise checks.unknown("variable", name, map(str, results.data_vars))
    values = results[name]
    if "stop_reason" in results and (halted := results.stop_reason.isin(RUN_STOPS)).any():
        end = results.generations_run.where(halted).min().item()
        for dim in {"generation", "recorded_generation"} & set(values.dims):
            values = values.isel({dim: values[dim].values < end})
    return values if "trial" in values.dims else values.expand_dims("trial")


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
    inner = {"trial", "generation", "recorded_generation"}
    reference = results.get("mean_fitness", results)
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
        if dim in values.dims:
            example = {dim: values[dim].values.tolist()[0]}
            raise InputError(f"Choose one {dim} first, for example results.sel({example}).")
    return values
