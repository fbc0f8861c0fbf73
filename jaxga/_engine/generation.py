"""One trial, as pure functions: how it starts, the two halves of a generation, and a snapshot."""

import functools
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import _kernels
from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga._common.names import TRIAL_STOPS
from jaxga._engine import convergence
from jaxga._engine.archive import Archive, first_archive, front_grew, next_archive
from jaxga._engine.progress import (
    ILLEGAL,
    Inputs,
    Limits,
    Measure,
    Progress,
    Recording,
    from_plain_arrays,
    to_plain_arrays,
)
from jaxga._engine.record import Record
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.layout import VALUE_WORDS, Layout
from jaxga._fitness.ranking import beats
from jaxga._kernels import random
from jaxga._tracing.guard import call_guarded
from jaxga._tracing.node import replace
from jaxga._tracing.schedules import at_generation
from jaxga.algorithms._protocol import Algorithm, advance, first_state, may_stop, report_of
from jaxga.algorithms._state import State, as_rows
from jaxga.problems import Problem
from jaxga.problems._problem import evaluate
from jaxga.spaces import Packed, Perturbations
from jaxga.spaces._bits import Booleans
from jaxga.typing import PyTree


def first_progress(
    recording: Recording, empty: State, algorithm: Algorithm, key: Array, genomes: Packed | None
) -> Progress:
    """A trial before generation 0. It does not depend on the problem's fitness."""
    state = first_state(algorithm, key, genomes, empty)
    width = 1 + VALUE_WORDS * state.objectives
    archive = first_archive(algorithm, state, recording.keep_best, width)
    progress = Progress(
        state=to_plain_arrays(state, width),
        best_rank=jnp.zeros(width, jnp.uint32),
        best_genome=jnp.zeros(state.space.words, jnp.uint32),
        best_generation=jnp.int32(0),
        stop=jnp.int32(0),
        evaluated=None,
        archive=archive,
    )
    if recording.keeps_population:
        rows = jnp.zeros((algorithm.population_size, width), jnp.uint32)
        progress = progress._replace(evaluated=state.packed.words, evaluated_rows=rows)
    if not recording.history:
        progress = progress._replace(nan_count=jnp.int32(0))
    if recording.has_tolerance:
        progress = progress._replace(earlier=_standing(progress.best_rank, archive, state))
    if recording.has_tolerance and state.objectives == 1:
        progress = progress._replace(trend=convergence.Trend(progress.best_rank, jnp.int32(0)))
    return progress


def _standing(best: Array, archive: Archive | None, state: State) -> Array:
    """The rows that say how far a trial has come: those of its front, or of its best genome."""
    return archive[1][:, : len(best)] if archive and state.objectives > 1 else best[None]


def evaluation(
    problem: Problem, trial_key: Array, now: Array, population: Array | Perturbations
) -> tuple[Array, Fitness]:
    """The first half of a generation: its key, and the fitness of its population."""
    key = _kernels.materialise(random.fold_in(_kernels.prevent_hoisting(trial_key, now), now))
    return key, evaluate(key, problem, as_rows(population, problem.space))


def breeding(
    recording: Recording,
    algorithm: Algorithm,
    limits: Limits,
    before: Progress,
    key: Array,
    fitness: Fitness,
) -> tuple[Progress, Record | None]:
    """The second half: the next population, the best so far, and whether to stop."""
    now, population, layout = before.state.generation, before.state.rows, fitness.layout
    state, info = advance(algorithm, key, from_plain_arrays(before.state, layout), fitness)

    archive = before.archive
    best, extras = info.best.rows[: layout.ranked], info.best.rows[layout.ranked :]
    if archive is not None:
        archive = next_archive(archive, algorithm, state, before.state.packed, fitness)
    if state.objectives == 1:
        improved, reached = beats(best, before.best_rank), ~beats(limits.target, best)
    elif recording.follows_front and archive and before.archive:
        improved, reached = front_grew(before.archive, archive, fitness), jnp.bool_(False)
    else:
        improved, reached = jnp.bool_(True), jnp.bool_(False)
    improved = _kernels.gpu_barrier(improved | (now == 0))
    best_generation = jnp.where(improved, now, before.best_generation)
    reasons = {  # The first that holds is given.
        "target": limits.has_target & reached,
        "stagnation": now - best_generation >= limits.stagnation,
    }
    best_rank = jnp.where(improved, best, before.best_rank)
    earlier, trend, tolerance = before.earlier, before.trend, limits.tolerance
    if earlier is not None and tolerance is not None:
        standing = _standing(best_rank, archive, state)
        goes_on = convergence.has_gained(earlier, standing, layout, tolerance)
        goes_on |= ~may_stop(algorithm, state, tolerance.rounded)
        if trend is not None:
            trend = convergence.next_trend(trend, before.state, fitness, tolerance)
            goes_on |= convergence.is_closing_in(trend, best_rank, layout, tolerance)
        is_due = now % convergence.window(state) == 0
        reasons["converged"] = is_due & (now > 0) & ~goes_on
        earlier = jnp.where(is_due, standing, earlier)
    reasons["max_evaluations"] = state.generation >= limits.generations
    stop = jnp.int32(0)
    for reason, holds in reversed(reasons.items()):
        stop = jnp.where(holds, TRIAL_STOPS.index(reason), stop)

    after = Progress(
        state=to_plain_arrays(state, layout.width),
        best_rank=best_rank,
        best_genome=jnp.where(improved, population[info.best_index].words, before.best_genome),
        best_generation=best_generation,
        stop=stop,
        evaluated=None if before.evaluated is None else population.words,
        archive=archive,
        evaluated_rows=None if before.evaluated is None else fitness.rows,
        earlier=earlier,
        trend=trend,
    )
    if before.best_extras is not None:
        after = after._replace(best_extras=jnp.where(improved, extras, before.best_extras))
    if before.nan_count is not None:
        room = jnp.iinfo(jnp.int32).max - before.nan_count  # The count must not wrap.
        after = after._replace(nan_count=before.nan_count + jnp.minimum(info.nan_count, room))
    if info.illegal is not None:
        undone = before._replace(stop=jnp.int32(ILLEGAL))
        after = jax.tree.map(functools.partial(jnp.where, info.illegal), undone, after)
    if not recording.history:
        return after, None
    info = replace(info, best=Fitness(best, Layout(layout.encodings, layout.constrained)))
    return after, Record.of(info, improved, fitness.rank if state.objectives == 1 else [])


def snapshot(
    recording: Recording, inputs: Inputs, before: Progress, after: Progress, fitness: Fitness
) -> dict[str, Array]:
    """What is recorded of the generation that led from `before` to `after`."""
    state, frequencies = before.state, inputs.problem.frequencies()
    memory = from_plain_arrays(after.state, fitness.layout).memory
    entries = {name: memory[name] for name in inputs.algorithm.in_results}
    arrays: dict[str, Array] = {}
    if set(recording.names) - set(frequencies):
        if isinstance(state.space, Booleans):
            arrays["clamped"] = jnp.zeros(state.length, bool)  # Any run on bits may record it.
        if state.objectives > 1 and after.archive:
            arrays["front"] = after.archive[1][:, : fitness.layout.ranked]
        arrays |= {name: jax.tree.leaves(entry)[0] for name, entry in entries.items()}
        algorithm = at_generation(inputs.algorithm, state.generation)
        arrays |= report_of(algorithm, from_plain_arrays(after.state, fitness.layout))
    if unknown := set(recording.names) - {*frequencies, *arrays}:
        valid = [*frequencies, *arrays, "final_population"]
        raise checks.unknown("record for this problem", min(unknown), valid)
    taken = {
        name: frequencies[name].counter(state.population) if name in frequencies else arrays[name]
        for name in recording.names
        if name in frequencies or arrays[name].ndim  # Single numbers are recorded anyway.
    }
    for name, measure in zip(recording.measure_names, recording.measures, strict=True):
        taken |= _measured(name, measure, state, fitness, entries)
    # A results file has no 16-bit floats.
    return {
        k: v.astype(jnp.float32) if jnp.issubdtype(v.dtype, jnp.floating) and v.itemsize < 4 else v
        for k, v in taken.items()
    }


def _measured(
    name: str, measure: Measure, state: State, fitness: Fitness, entries: dict[str, PyTree]
) -> dict[str, Array]:
    """A measure's array. If it returns a dict, each entry is called `name.key`."""
    what, wanted = f"the measure {name}", measure.arguments(entries)
    offered = {"fitness": fitness.values, "extras": fitness.extras, "generation": state.generation}
    offered |= entries | {"genomes": state.genomes if "genomes" in wanted else None}
    for own in wanted:  # An argument with another name gets the extras, if there are any.
        if own not in offered and (own == "centre" or not fitness.layout.extras):
            mend = "Only OpenES, SNES and CMAES(diagonal=True) have a centre. " * (own == "centre")
            raise InputError(
                f"The measure {name} takes {own!r}, which this run lacks. {mend}"
                f"It may take: {', '.join(sorted(offered))}."
            )

    def call(*args: PyTree) -> dict[str, Array]:
        given = (x.space.whole(x.genomes) if isinstance(x, Packed) else x for x in args)
        return dict(_named_arrays(name, measure.function(*given)))

    arguments = [offered.get(own, offered["extras"]) for own in wanted]
    try:
        return call_guarded(what, call, *arguments, watch=measure)
    except AttributeError as error:
        if "extras" not in str(error):
            raise
        raise InputError(
            f"In {what}, fitness is an array. For the extras, write f(genomes, fitness, extras)."
        ) from error


def _named_arrays(name: str, found: Unchecked) -> Iterator[tuple[str, Array]]:
    if isinstance(found, Mapping) and found and all(str(key).isidentifier() for key in found):
        for key, part in found.items():
            yield from _named_arrays(f"{name}.{key}", part)
        return
    try:
        yield name, jnp.asarray(found)
    except (TypeError, ValueError):
        raise InputError(
            f"The measure {name} must return an array, or a dict of arrays with names such as "
            f"'mass', not {type(found).__name__}."
        ) from None
