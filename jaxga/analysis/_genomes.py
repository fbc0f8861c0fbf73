"""Genomes and contexts from the results, in the user's own types."""

from typing import Any

import numpy as np
import xarray as xr

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga.analysis._reading import observed, require_dims, require_results, without_absent

_FITNESS_OF = {
    "map_genome": "map_fitness",
    "front_genome": "front_fitness",
    "top_genome": "top_fitness",
    "final_population": "final_fitness",
}


def best_trial(results: xr.Dataset) -> xr.Dataset:
    """The results of the one trial, in any cell, that found the best genome.

    This heeds constraints and the direction, which an `argmax` would not.

    Returns:
        A Dataset with no `trial` dimension and no swept one.
    """
    fitness, results = observed(results, "best_genome_fitness"), without_absent(results)
    violation = np.broadcast_to(results.get("best_genome_violation", 0), fitness.shape).ravel()
    values = fitness.values.ravel()
    if results.goal == "maximise":
        values = -values if values.dtype.kind == "f" else ~values  # Minus could overflow.
    is_absent = ~np.broadcast_to(fitness.coords.get("was_run", True), fitness.shape).ravel()
    place = np.unravel_index(np.lexsort((values, violation, is_absent))[0], fitness.shape)
    places = dict(zip(fitness.dims, place, strict=True))
    return without_absent(results.isel(places, missing_dims="ignore"))


def best_genome(results: xr.Dataset, problem: Any = None) -> Any:  # noqa: ANN401 (the user's own types)
    """The best genome of all trials, as a Python fitness function would get it.

    That is an array, a number, or a dict or list of them. Results hold choices that are not
    numbers as text, and a pytree as one row. Pass the problem to get those as they were,
    and a model in the types that its JAX function got.
    """
    return genome_of(best_trial(results), "best_genome", problem)


def centre(results: xr.Dataset, problem: Any = None, *, generation: int | None = None) -> Any:  # noqa: ANN401
    """The mean of one trial's search, in the form that `best_genome` gives.

    Under noise this is the answer, and the best genome is only the luckiest.

    Args:
        generation: one that `record=["centre"]` kept, such as that of the best test score.
            None gives the last centre.

    Raises:
        InputError: if the results have no such centre, or hold several trials.
    """
    if not _parts_of(results, "centre"):
        raise InputError("These results have no centre. Use OpenES, PGPE, SNES or CMAES.")
    results = _only_trial(results)
    if "island" in results.dims:
        require_dims(results.island)
        results = results.isel(island=0)
    if generation is None:
        return genome_of(results, "centre", problem)
    if not _parts_of(results, "recorded_centre"):
        raise InputError('These results have only the last centre. Run with record=["centre"].')
    wanted, kept = np.ravel(generation), results.recorded_generation.values  # As from `idxmax`.
    if wanted.size != 1 or wanted[0] not in kept:
        raise InputError(f"generation must be one of those that were recorded: {kept}.")
    return genome_of(results.sel(recorded_generation=int(wanted[0])), "recorded_centre", problem)


def context(results: xr.Dataset, problem: Any) -> Any:  # noqa: ANN401 (the user's own types)
    """What one trial's context ended as, with the structure of the problem's own.

    Raises:
        InputError: if the results have no context, or hold several trials.
    """
    arrays = {name: own.values for name, own in _parts_of(_only_trial(results), "context").items()}
    if not arrays:
        raise InputError("These results have no context. Pass context= to problems.from_function.")
    return problem.context_from(arrays)


def _only_trial(results: xr.Dataset) -> xr.Dataset:
    require_results(results)
    results = without_absent(results)
    require_dims(results.generations_run)
    return results.isel(dict.fromkeys(results.generations_run.dims, 0))


def genomes(results: xr.Dataset, problem: Any = None, variable: str | None = None) -> list[Any]:  # noqa: ANN401
    """The genomes of one trial's map or front, each in the form that `best_genome` gives.

    Empty cells and places are left out, so the list can seed another run as its `genomes`.

    Args:
        results: one trial, or a selection such as `trial.sel(x=0.3, method="nearest")`.
        variable: "map_genome", "front_genome", "top_genome" or "final_population". None is the
            first of those that the results have.
    """
    trial = _only_trial(results)
    known = [name for name in _FITNESS_OF if _parts_of(trial, name)]
    if (variable := variable or next(iter(known), "map_genome")) not in known:
        raise checks.unknown("set of genomes", variable, known)
    fitness = trial[_FITNESS_OF[variable]]
    is_there = fitness.notnull().all([dim for dim in fitness.dims if dim == "objective"])
    is_there |= variable == "final_population"  # It has no empty places, but may have NaN.
    parts = {
        name: own.transpose(*is_there.dims, ...).values[is_there.values]
        for name, own in _parts_of(trial, variable).items()
    }
    rows = range(int(is_there.sum()))
    return [_genome({name: own[row, ...] for name, own in parts.items()}, problem) for row in rows]


def genome(results: xr.Dataset, problem: Any = None, variable: str | None = None) -> Any:  # noqa: ANN401
    """The one genome of a map or a front that is selected, as in `trial.isel(member=3)`.

    Raises:
        InputError: if that place is empty, or several are selected.
    """
    if len(found := genomes(results, problem, variable)) != 1:
        raise InputError(
            f"This selection holds {len(found)} genomes. Choose one cell that is filled or one "
            "member, or use analysis.genomes."
        )
    return found[0]


def _parts_of(trial: xr.Dataset, variable: str) -> dict[str, xr.DataArray]:
    return {str(k): own for k, own in trial.items() if str(k).partition(".")[0] == variable}


def genome_of(trial: xr.Dataset, variable: str, problem: Any) -> Any:  # noqa: ANN401
    """One genome from its variables."""
    return _genome({name: own.values for name, own in _parts_of(trial, variable).items()}, problem)


def _genome(parts: dict[str, np.ndarray], problem: Any) -> Any:  # noqa: ANN401
    tree: dict[str, Any] = {}
    spaces = {name: space for name, space, _ in problem.space.parts()} if problem else {}
    for name, values in parts.items():
        (*owners, last), owner = name.split("."), tree
        for key in owners:
            owner = owner.setdefault(key, _Parts())
        if problem:
            space = spaces[name.partition(".")[2]]
            owner[last] = space.from_results(values)
            if not problem.on_host:
                owner[last] = space.with_jax_types(owner[last])
        else:
            owner[last] = values if values.ndim else values.item()
    return _with_lists(*tree.values())


def _with_lists(genome: Any) -> Any:  # noqa: ANN401
    """The parts of a list of spaces are named by their places."""
    if not isinstance(genome, _Parts):
        return genome
    if "0" in genome:
        return [genome[str(place)] for place in range(len(genome))]
    return {name: _with_lists(part) for name, part in genome.items()}


class _Parts(dict[str, Any]):
    """Named parts, as distinct from a dict that is one of the user's own values."""
