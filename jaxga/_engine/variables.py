"""The groups' arrays, joined into the variables of the results."""

import json
from collections.abc import Sequence

import numpy as np

from jaxga._engine import improvements
from jaxga._engine.names import genome_axes, numbered_axes
from jaxga._engine.trials import Trials
from jaxga._fitness.encoding import FEASIBLE
from jaxga._fitness.extras import extras_in
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.layout import Layout
from jaxga.typing import Values

Groups = Sequence[Trials]

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]
"""Each variable's own dimensions, and its values with a first axis over all trials, by group."""


def concatenate_padded(arrays: Sequence[Values], fill: object = None) -> np.ndarray:
    """Concatenate arrays. Smaller ones are filled out with NaN if they are floats, or else 0."""
    shapes = {array.shape[1:] for array in arrays}
    if len(shapes) == 1:
        return np.concatenate(arrays)
    dtype = np.result_type(*{array.dtype for array in arrays})
    whole = np.zeros((sum(map(len, arrays)), *np.max(list(shapes), 0)), dtype)
    if fill is not None or dtype.kind == "f":
        whole = np.full(whole.shape, np.nan, np.result_type(dtype, np.nan))
    for part, array in zip(
        np.split(whole, np.cumsum(list(map(len, arrays)))), arrays, strict=False
    ):
        part[tuple(map(slice, array.shape))] = array
    return whole


def genome_variables(
    name: str, dims: tuple[str, ...], groups: Groups, words: Sequence[Values]
) -> Variables:
    """Genomes in the user's types. Each part of a dict is a variable of its own."""
    variables = {}
    for parts in zip(*(own.group.problem.space.parts() for own in groups), strict=True):
        label, first, _ = parts[0]
        arrays = [
            space.for_results(np.asarray(own[..., columns]))
            for (_, space, columns), own in zip(parts, words, strict=True)
        ]
        axes = genome_axes(label, first.shape)
        variables[f"{name}.{label}".rstrip(".")] = (*dims, *axes), concatenate_padded(arrays)
    return variables


def extra_variables(
    name: str, dims: tuple[str, ...], groups: Groups, rows: Sequence[Values]
) -> Variables:
    """A variable for each extra in these rows of fitness, with NaN where there is no genome."""
    if not groups[0].layout.extras:
        return {}
    each = [extras_in(own, trials.layout) for own, trials in zip(rows, groups, strict=True)]
    variables = {}
    for extra in groups[0].layout.extras:
        arrays = []
        for found, own in zip(each, rows, strict=True):
            values, is_empty = np.asarray(found[extra.name]), ~own.any(-1)
            if values.dtype.kind in "fV" or is_empty.any():  # V is for bfloat16.
                values = values.astype(np.float64)
                values[is_empty] = np.nan
            arrays.append(values)
        axes = numbered_axes(f"extras_{extra.name}", len(extra.shape))
        variables[f"{name}.{extra.name}"] = (*dims, *axes), concatenate_padded(arrays, np.nan)
    return variables


def entry_variables(
    name: str, dims: tuple[str, ...], groups: Groups, like: object, rows: Sequence[Values]
) -> Variables:
    """An entry of the algorithm's memory, from each group's words or rows of fitness."""
    if not isinstance(like, Fitness):
        return genome_variables(name, dims, groups, rows)
    ranked = concatenate_padded([own[..., : like.layout.ranked] for own in rows])
    valued = (*dims, "objective") if len(like.encodings) > 1 else dims
    extras = extra_variables(name.removesuffix("_fitness") + "_extras", dims, groups, rows)
    return {name: (valued, ragged_fitness(groups, ranked))} | extras


def fitness_values(groups: Groups, rows: Values) -> np.ndarray:
    """Rows of fitness as 64-bit values, with a last axis if there are several objectives."""
    columns, sizes = [], [len(own.group) for own in groups]
    for objective in range(rows.shape[-1] // 3):
        kinds, parts = [own.layout.encodings[objective] for own in groups], []
        for kind in dict.fromkeys(kinds):
            members = np.repeat([own == kind for own in kinds], sizes)
            chosen = slice(None) if members.all() else members
            words = [rows[chosen, ..., 3 * objective + 1 + w] for w in range(kind.width)]
            parts.append((chosen, kind.decode(words)))
        column = np.empty(rows.shape[:-1], f"{np.result_type(*(v for _, v in parts)).kind}8")
        with np.errstate(invalid="ignore"):
            for chosen, values in parts:
                column[chosen] = values
        columns.append(column)
    return columns[0] if len(columns) == 1 else np.stack(columns, -1)


def ragged_fitness(groups: Groups, rows: Values, floats: bool = True) -> np.ndarray:
    """The same, with NaN for the rows of zeros that fill out a short list."""
    values, missing = fitness_values(groups, rows), ~rows.any(-1)
    if floats or missing.any():
        values = values.astype(np.float64)
        values[missing] = np.nan
    return values


def is_real(rows: Values, layout: Layout) -> np.ndarray:
    """Which rows of an archive are neither empty nor NaN. An integer's words may all be 0."""
    found = np.asarray(rows[..., 0] != 0)
    for place, encoding in enumerate(layout.encodings):
        if encoding.dtype.kind == "f":
            found &= np.asarray(rows)[..., layout.value_columns(place)].any(-1)
    return found


def fronts_of(
    rows: np.ndarray, layout: Layout, words: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The feasible, non-dominated and distinct rows in each of many archives: [archives, n, width].

    Returns:
        int[archives, most], their places in the order of the first objective, and
        bool[archives, most], which of those places are in use.
    """
    import moocore

    owners, places = np.nonzero((rows[..., 0] == FEASIBLE) & is_real(rows, layout))
    if len(places):
        names = (rows if words is None else words)[owners, places]
        firsts = _distinct(np.column_stack([owners.astype(np.uint32), names]))[0]
        owners, places = owners[firsts], places[firsts]
        # Standings are small whole numbers, so they compare exactly as floats.
        objectives = np.split(rows[owners, places, 1:], rows.shape[-1] // 3, 1)
        standings = np.stack([_distinct(own)[1] for own in objectives], 1)
        # A later archive is shifted to be better in one objective and worse in another. No row then
        # dominates a row of another archive, and one call serves for all.
        points = standings.astype(float)
        points[:, :2] += np.outer(owners * len(places), [1, -1])
        kept = moocore.is_nondominated(-points, keep_weakly=True)
        order = np.lexsort([*-standings[kept].T[::-1], owners[kept]])
        owners, places = owners[kept][order], places[kept][order]
    sizes = np.bincount(owners, minlength=len(rows))
    is_used = np.arange(sizes.max()) < sizes[:, None]
    fronts = np.zeros(is_used.shape, int)
    fronts[is_used] = places
    return fronts, is_used


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place of the first of each distinct row, in sorted order, and each row's standing."""
    texts = np.ascontiguousarray(rows, ">u4").view(f"S{4 * rows.shape[1]}")  # They sort fastest.
    return np.unique(texts[:, 0], return_index=True, return_inverse=True)[1:]


def improvement_texts(trials: Trials) -> np.ndarray:
    """For each trial, JSON pairs of an evaluation's number, from 1, and the feasible new best."""
    log, encoding = trials.log(), trials.layout.encodings[0]
    rank = log[:, improvements.RANK :]
    log = log[(rank[:, 0] == FEASIBLE) & (rank[:, 1:].any(1) | (encoding.dtype.kind != "f"))]
    ends = np.searchsorted(log[:, improvements.TRIAL], np.arange(len(trials.group)), "right")
    generations, rows = log[:, improvements.GENERATION].astype(np.int64), log[:, improvements.ROW]
    counts = (generations * trials.group.algorithm.population_size + rows + 1).astype(object)
    counts[rows == improvements.UNKNOWN_ROW] = "null"
    words = log[:, improvements.RANK + 1 :]
    # Whether Python's numbers come back as integers is decided by each trial's own.
    blocks = np.split(words, ends[:-1]) if encoding.kind == "python" else [words]
    values = [value for own in blocks for value in encoding.decode(list(own.T)).tolist()]
    numbers = json.dumps(values)[1:-1].split(", ")
    pairs = [f"[{count},{number}]" for count, number in zip(counts, numbers, strict=False)]
    spans = zip([0, *ends[:-1].tolist()], ends.tolist(), strict=True)
    return np.array([f"[{','.join(pairs[first:end])}]" for first, end in spans], object)
