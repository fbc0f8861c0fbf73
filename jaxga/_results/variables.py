"""One group's arrays, decoded into the variables of the results."""

import json
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from jaxga._common.names import TRIAL_STOPS
from jaxga._fitness.encoding import FEASIBLE, violation_of
from jaxga._fitness.extras import extras_in
from jaxga._fitness.layout import Layout
from jaxga._results.fronts import fronts_of, is_real
from jaxga._results.trials import GENERATION, RANK, ROW, TRIAL, UNKNOWN_ROW, Field, Form, Trials
from jaxga.spaces import Space

Dims = tuple[str, ...]


class Variable(NamedTuple):
    """Its values have a first axis over the trials, which is not among its `dims`.

    Attributes:
        keeps_type: whether to fill out a smaller array with zeros, where NaN would change its type.
    """

    dims: Dims
    values: np.ndarray
    keeps_type: bool = False


Named = Iterator[tuple[str, Variable]]


def numbered_axes(name: str, count: int) -> Dims:
    """The dimensions of an array whose axes have no names of their own."""
    return tuple(f"{name}_axis_{axis}" for axis in range(count))


def rows_in(span: range, every: int) -> range:
    """The rows of a history that fall in these generations, or else the latest before them."""
    start, end = (len(range(0, generation, every)) for generation in (span.start, span.stop))
    return range(max(min(start, end - 1), 0), end)


def by_generation(trials: Trials, span: range, swept: Collection[str]) -> Named:
    """The curves and the snapshots, in these generations.

    A reported value with the name of a swept setting becomes `current_NAME`.
    """
    form, along = trials.form, ("generation",)
    if not trials.history:
        return
    ranks, valued = _series(trials, "best_rank", span), _valued(along, form.layout)
    yield "mean_fitness", Variable(valued, _series(trials, "mean_fitness", span))
    yield "best_fitness", Variable(valued, fitness_values(ranks, form.layout))
    yield "nan_count", Variable(along, _series(trials, "nan_count", span, fill=0))
    if form.layout.constrained:
        yield "best_violation", Variable(along, violation_of(ranks[..., 0]))
    others = {"best_rank", "mean_fitness", "nan_count", *(own.source for own in form.recorded)}
    for name in sorted(trials.history.keys() - others):
        series = _series(
            trials, name, span, 0 if name == "active" and name in trials.carry else None
        )
        yield "current_" * (name in swept) + name, Variable(along, series)
    for own in form.recorded:
        dims = "recorded_generation", *own.dims
        yield from _decoded(own._replace(dims=dims), _series(trials, own.source, span), form)


def _series(trials: Trials, name: str, span: range, fill: int | None = None) -> np.ndarray:
    """Rows of a history. A trial that stopped sooner repeats its own last row, or gets `fill`."""
    rows, every = trials.history[name], trials.every(name)
    wanted, counts = rows_in(span, every), (trials.generation[:, None] - 1) // every + 1
    if (counts >= wanted.stop).all():
        return rows[:, wanted.start : wanted.stop]
    places = np.arange(wanted.start, wanted.stop)
    series = rows[np.arange(len(rows))[:, None], np.minimum(places, counts - 1)]
    if fill is not None:
        series[places >= counts] = fill
    return series


def by_trial(trials: Trials, stop_reason: str) -> Named:
    """What every run ends with. `stop_reason` is that of the trials that are still running."""
    form, carry = trials.form, trials.carry
    if "evaluated" in carry:
        rows, dims = carry["evaluated_rows"], ("genome",)
        yield from _genomes("final_population", dims, carry["evaluated"], form.space)
        yield from _fitness("final_fitness", dims, rows, form.layout)
        if form.layout.constrained:
            yield "final_violation", Variable(dims, violation_of(rows[..., 0]))
    yield from _front(trials) if len(form.layout.encodings) > 1 else _best(trials)

    reasons, stops = [stop_reason, *TRIAL_STOPS[1:], "generations"], carry["stop"]
    limits = np.where(trials.ends_by_budget, reasons.index("max_evaluations"), len(reasons) - 1)
    stops = np.where((stops == 0) & ~trials.is_running, limits, stops)
    seen, stops = np.unique(stops, return_inverse=True)  # The texts take no more room than needed.
    generations = trials.generation.astype(np.int64)
    yield "generations_run", Variable((), generations)
    yield "evaluations", Variable((), trials.evaluations)
    yield "stop_reason", Variable((), np.array([reasons[stop] for stop in seen])[stops])
    yield "instance", Variable((), trials.labels["instance"].astype(str))
    yield "length", Variable((), np.full(len(trials), form.space.length))
    if "target" in trials.labels:
        yield "target", Variable((), trials.labels["target"])
    if "hit" in carry:  # It is 0 if there was none, or if an earlier release did not note it.
        has_hit = (carry["stop"] == TRIAL_STOPS.index("target")) & (carry["hit"] > 0)
        spent = trials.evaluations - carry.get("report.active", form.population_size) + carry["hit"]
        yield "evaluations_to_target", Variable((), spent * has_hit)
    if "nan_count" in carry:
        yield "nan_count", Variable((), carry["nan_count"])


def final_fields(trials: Trials) -> Named:
    """What the algorithm and the problem add to that."""
    for own in trials.form.final:
        yield from _decoded(own, trials.carry[own.source], trials.form)


def _best(trials: Trials) -> Named:
    carry, space, layout = trials.carry, trials.form.space, trials.form.layout
    ranks = carry["best_rank"]
    yield from _genomes("best_genome", (), carry["best_genome"], space)
    yield "best_genome_fitness", Variable((), fitness_values(ranks, layout))
    yield "best_genome_generation", Variable((), carry["best_generation"])
    if layout.constrained:
        yield "best_genome_violation", Variable((), violation_of(ranks[:, 0]))
    if layout.extras:
        yield from _extras("best_extras", (), np.hstack([ranks, carry["best_extras"]]), layout)
    if "archive.0" in carry:
        rows, dims = carry["archive.1"] * is_real(carry["archive.1"], layout)[..., None], ("place",)
        yield from _genomes("top_genome", dims, carry["archive.0"], space)
        yield from _fitness("top_fitness", dims, rows, layout, as_floats=False)
        if layout.constrained:
            yield "top_violation", Variable(dims, violation_of(rows[..., 0]))


def _front(trials: Trials) -> Named:
    form, dims = trials.form, ("member",)
    rows, places, is_used = fronts_of(
        trials.carry["archive.1"], form.layout, trials.carry["archive.0"]
    )
    words = np.take_along_axis(trials.carry["archive.0"], places[..., None], 1)
    for name, genomes in _genomes("front_genome", dims, words, form.space):
        dtype = genomes.values.dtype
        genomes.values[~is_used] = np.nan if dtype.kind == "f" else np.zeros((), dtype)
        yield name, genomes
    yield from _fitness("front_fitness", dims, rows, form.layout)
    yield "front_size", Variable((), is_used.sum(1))


def _decoded(field: Field, array: np.ndarray, form: Form) -> Named:
    name, _, dims, kind = field
    if kind == "genomes":
        yield from _genomes(name, dims, array, form.space)
    elif kind == "fitness":
        yield from _fitness(name, dims, array, form.layout)
    elif kind == "front":
        fronts = fronts_of(array.reshape(-1, *array.shape[2:]), form.layout)[0]
        fronts = fronts.reshape(*array.shape[:2], *fronts.shape[1:])
        yield from _fitness(name, dims, fronts, Layout(form.layout.encodings))
    elif kind == "counts":
        yield name, Variable(dims, array.astype(np.float32) / np.float32(form.population_size))
    else:
        yield name, Variable(dims, at_least_float32(array), kind == "flags")


def at_least_float32(array: np.ndarray) -> np.ndarray:
    """A results file has no smaller floats. Those of JAX, such as bfloat16, are of the kind V."""
    return array.astype(np.float32) if array.dtype.kind in "fV" and array.itemsize < 4 else array


def _genomes(name: str, dims: Dims, words: np.ndarray, space: Space) -> Named:
    """Genomes in the user's types. Each part of a dict is a variable of its own."""
    for label, part, columns in space.parts():
        axis, count = f"{label}_locus".lstrip("_"), len(part.shape)
        axes = [axis] if count == 1 else [f"{axis}_{k}" for k in range(count)]
        values = part.for_results(words[..., columns])
        yield f"{name}.{label}".rstrip("."), Variable((*dims, *axes), values, keeps_type=True)


def _fitness(
    name: str, dims: Dims, rows: np.ndarray, layout: Layout, as_floats: bool = True
) -> Named:
    """Rows of fitness and their extras, with NaN for the rows of zeros that fill out a list."""
    values = _with_nan(fitness_values(rows, layout), rows, as_floats)
    yield name, Variable(_valued(dims, layout), values)
    yield from _extras(name.removesuffix("_fitness") + "_extras", dims, rows, layout)


def _extras(name: str, dims: Dims, rows: np.ndarray, layout: Layout) -> Named:
    for extra, found in zip(layout.extras, extras_in(rows, layout).values(), strict=True):
        values = _with_nan(np.asarray(found), rows, as_floats=found.dtype.kind in "fV")
        axes = numbered_axes(f"extras_{extra.name}", len(extra.shape))
        yield f"{name}.{extra.name}", Variable((*dims, *axes), values)


def _with_nan(values: np.ndarray, rows: np.ndarray, as_floats: bool) -> np.ndarray:
    if (is_empty := ~rows.any(-1)).any() or as_floats:
        values = values.astype(np.float64)
        values[is_empty] = np.nan
    return values


def _valued(dims: Dims, layout: Layout) -> Dims:
    return (*dims, "objective") if len(layout.encodings) > 1 else dims


def fitness_values(rows: np.ndarray, layout: Layout) -> np.ndarray:
    """Rows of fitness as 64-bit values, with a last axis if there are several objectives."""
    columns = []
    for objective, encoding in enumerate(layout.encodings):
        values = encoding.decode([rows[..., column] for column in layout.value_columns(objective)])
        with np.errstate(invalid="ignore"):
            columns.append(values.astype(f"{values.dtype.kind}8"))
    return columns[0] if len(columns) == 1 else np.stack(columns, -1)


def improvement_texts(trials: Trials) -> Named:
    """For each trial, JSON pairs of an evaluation's number, from 1, and the feasible new best."""
    log, (encoding, *others) = trials.log(), trials.form.layout.encodings
    if others or not trials.history:
        return
    rank = log[:, RANK:]
    log = log[(rank[:, 0] == FEASIBLE) & (rank[:, 1:].any(1) | (encoding.dtype.kind != "f"))]
    ends = np.searchsorted(log[:, TRIAL], np.arange(len(trials)), "right")
    generations, rows = log[:, GENERATION].astype(np.int64), log[:, ROW]
    before = generations * trials.form.population_size
    if "active" in trials.carry:
        sizes = trials.history["active"]
        before = (sizes.cumsum(1, np.int64) - sizes)[log[:, TRIAL], generations]
    counts = (before + rows + 1).astype(object)
    counts[rows == UNKNOWN_ROW] = "null"
    words = log[:, RANK + 1 :]
    # Whether Python's numbers come back as integers is decided by each trial's own.
    blocks = np.split(words, ends[:-1]) if encoding.kind == "python" else [words]
    values = [value for own in blocks for value in encoding.decode(list(own.T)).tolist()]
    numbers = json.dumps(values)[1:-1].split(", ")
    pairs = [f"[{count},{number}]" for count, number in zip(counts, numbers, strict=False)]
    spans = zip([0, *ends.tolist()], ends.tolist(), strict=False)
    texts = [f"[{','.join(pairs[first:end])}]" for first, end in spans]
    yield "improvements", Variable((), np.array(texts, object))
