"""Each trial's arrays, stacked into the variables of the results."""

import json
from collections.abc import Sequence

import numpy as np

from jaxga._engine.history import IMPROVEMENTS, UNKNOWN_ROW
from jaxga._engine.trial import Trial
from jaxga._fitness.encoding import FEASIBLE
from jaxga._fitness.extras import extras_in
from jaxga._fitness.fitness import Fitness
from jaxga.typing import Values

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]
"""Each variable's own dimensions, and its values with a first axis over all trials."""


def padded(arrays: Sequence[Values], fill: object = None) -> np.ndarray:
    """Stack arrays. Smaller ones are filled out with NaN if they are floats, or else with 0."""
    shapes = {array.shape for array in arrays}
    if len(shapes) == 1:
        return np.stack(arrays)
    dtype = np.result_type(*{array.dtype for array in arrays})
    stacked = np.zeros((len(arrays), *np.max(list(shapes), 0)), dtype)
    if fill is not None or dtype.kind == "f":
        stacked = np.full(stacked.shape, np.nan, np.result_type(dtype, np.nan))
    for row, array in zip(stacked, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return stacked


def genome_variables(
    name: str, dims: tuple[str, ...], trials: Sequence[Trial], words: Sequence[Values]
) -> Variables:
    """Genomes in the user's types. Each part of a dict is a variable of its own."""
    variables = {}
    for parts in zip(*(trial.problem.space.parts() for trial in trials), strict=True):
        label, first, _ = parts[0]
        arrays = [
            space.for_results(np.asarray(own[..., columns]))
            for (_, space, columns), own in zip(parts, words, strict=True)
        ]
        axis = f"{label}_locus".lstrip("_") if label else "locus"
        axes = [axis] if len(first.shape) == 1 else [f"{axis}_{k}" for k in range(len(first.shape))]
        variables[f"{name}.{label}".rstrip(".")] = (*dims, *axes), padded(arrays)
    return variables


def extra_variables(
    name: str, dims: tuple[str, ...], trials: Sequence[Trial], rows: Sequence[Values]
) -> Variables:
    """A variable for each extra in these rows of fitness, with NaN where there is no genome."""
    if not trials[0].layout.extras:
        return {}
    each = [extras_in(own, trial.layout) for own, trial in zip(rows, trials, strict=True)]
    variables = {}
    for extra in trials[0].layout.extras:
        arrays = []
        for found, own in zip(each, rows, strict=True):
            values, is_empty = np.asarray(found[extra.name]), ~own.any(-1)
            if values.dtype.kind in "fV" or is_empty.any():  # V is for bfloat16.
                values = values.astype(np.float64)
                values[is_empty] = np.nan
            arrays.append(values)
        axes = [f"extras_{extra.name}_axis_{axis}" for axis in range(len(extra.shape))]
        variables[f"{name}.{extra.name}"] = (*dims, *axes), padded(arrays, np.nan)
    return variables


def entry_variables(
    name: str, dims: tuple[str, ...], trials: Sequence[Trial], like: object, rows: Sequence[Values]
) -> Variables:
    """An entry of the algorithm's memory, from each trial's words or rows of fitness."""
    if not isinstance(like, Fitness):
        return genome_variables(name, dims, trials, rows)
    ranked = padded([own[..., : like.layout.ranked] for own in rows])
    valued = (*dims, "objective") if len(like.encodings) > 1 else dims
    extras = extra_variables(name.removesuffix("_fitness") + "_extras", dims, trials, rows)
    return {name: (valued, ragged_fitness(trials, ranked))} | extras


def fitness_values(trials: Sequence[Trial], rows: Values) -> np.ndarray:
    """Rows of fitness as 64-bit values, with a last axis if there are several objectives."""
    columns = []
    for objective in range(rows.shape[-1] // 3):
        kinds = [trial.layout.encodings[objective] for trial in trials]
        parts = []
        for kind in dict.fromkeys(kinds):
            members = np.array([own == kind for own in kinds])
            parts.append(
                (members, kind.decode([rows[..., 3 * objective + w][members] for w in (1, 2, 3)]))
            )
        column = np.empty(rows.shape[:-1], f"{np.result_type(*(v for _, v in parts)).kind}8")
        with np.errstate(invalid="ignore"):
            for members, values in parts:
                column[members] = values
        columns.append(column)
    return columns[0] if len(columns) == 1 else np.stack(columns, -1)


def ragged_fitness(trials: Sequence[Trial], rows: Values, floats: bool = True) -> np.ndarray:
    """The same, with NaN for the rows of zeros that fill out a short list."""
    values, missing = fitness_values(trials, rows), ~rows.any(-1)
    if floats or missing.any():
        values = values.astype(np.float64)
        values[missing] = np.nan
    return values


def is_real(rows: Values) -> np.ndarray:
    """Which rows of an archive are neither empty nor NaN."""
    return np.asarray(rows[:, 1:].reshape(len(rows), -1, 3).any(-1).all(-1))


def front_of(rows: Values, words: Values | None = None) -> np.ndarray:
    """The places of the feasible, non-dominated and distinct rows, by the first objective."""
    import moocore

    places = np.flatnonzero((rows[:, 0] == FEASIBLE) & is_real(rows))
    if not len(places):
        return places
    places = places[
        np.unique((rows if words is None else words)[places], axis=0, return_index=True)[1]
    ]
    # Standings are small whole numbers, so they compare exactly as floats.
    objectives = np.split(rows[places, 1:], rows.shape[1] // 3, 1)
    standings = np.stack(
        [np.unique(o, axis=0, return_inverse=True)[1].ravel() for o in objectives], 1
    )
    kept = moocore.is_nondominated(-standings.astype(float), keep_weakly=True)
    return places[kept][np.lexsort(-standings[kept].T[::-1])]


def improvements_text(trial: Trial) -> str:
    """JSON pairs of an evaluation's number, from 1, and the feasible new best that it found."""
    log = trial.rows(IMPROVEMENTS)
    log = log[
        (log[:, 2] == FEASIBLE)
        & (log[:, 3:].any(1) | (trial.layout.encodings[0].dtype.kind != "f"))
    ]
    counts = (log[:, 0].astype(np.int64) * trial.algorithm.population_size + log[:, 1] + 1).tolist()
    values = trial.layout.encodings[0].decode(list(log[:, 3:].T)).tolist()
    if len(log) and log[0, 1] == UNKNOWN_ROW:
        counts[0] = None
    return json.dumps(list(zip(counts, values, strict=True)), separators=(",", ":"))
