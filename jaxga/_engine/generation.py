"""One trial, as pure functions: how it starts, one generation, and a snapshot."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _checks, _kernels
from jaxga._engine.archive import first_archive, front_grew, next_archive
from jaxga._engine.progress import ILLEGAL, Inputs, Progress, Recording, as_kept, as_live
from jaxga._engine.rows import RowFormat, as_row
from jaxga._fitness.fitness import Fitness, to_rows
from jaxga._fitness.ranking import beats
from jaxga._kernels import random
from jaxga._tracing.guard import call_users
from jaxga._tracing.node import Node, PyTree, Values, static
from jaxga.algorithms._protocol import Algorithm, advance, first_state, report_of
from jaxga.algorithms._state import Info
from jaxga.problems._problem import evaluate
from jaxga.spaces import Packed, Space
from jaxga.spaces._bits import Booleans


class Record(NamedTuple):
    """What the host learns of each generation.

    Attributes:
        improved: whether it found a new best.
        rank: the rank of every genome, from which the host finds the evaluation that did.
    """

    info: Info
    improved: Values
    rank: tuple[Values, ...]


class Row(Node):
    """A `Record` as uint32[width]."""

    words: Array
    form: RowFormat = static()


def first_progress(
    recording: Recording, space: Space, algorithm: Algorithm, key: Array, genomes: Packed | None
) -> Progress:
    """A trial before generation 0."""
    state = first_state(algorithm, key, space, genomes, recording.objectives)
    return Progress(
        state=as_kept(state),
        best_rank=jnp.zeros(1 + 3 * state.objectives, jnp.uint32),
        best_genome=jnp.zeros(space.words, jnp.uint32),
        best_generation=jnp.int32(0),
        stop=jnp.int32(0),
        evaluated=state.population if recording.keeps_population else None,
        archive=first_archive(algorithm, state, recording.keep_best),
    )


def generation(
    recording: Recording, inputs: Inputs, before: Progress
) -> tuple[Progress, Row, Fitness]:
    """One generation of one trial."""
    algorithm, trial_key, limits, problem = inputs
    now, population = before.state.generation, before.state.packed
    key = _kernels.stored(random.fold(_kernels.kept_in_loop(trial_key, now), now))
    fitness = evaluate(key, problem, population)
    state, info = advance(algorithm, key, as_live(before.state), fitness)

    archive, best = before.archive, to_rows(info.best)
    if archive is not None:
        archive = next_archive(archive, algorithm, state, population, fitness)
    if state.objectives == 1:
        improved, reached = beats(best, before.best_rank), ~beats(limits.target, best)
    elif recording.follows_front and archive and before.archive:
        improved, reached = front_grew(before.archive, archive, fitness), jnp.bool_(False)
    else:
        improved, reached = jnp.bool_(True), jnp.bool_(False)
    improved |= now == 0
    best_generation = jnp.where(improved, now, before.best_generation)
    reasons = [
        limits.has_target & reached,
        now - best_generation >= limits.stagnation,
        state.generation >= limits.generations,
    ]
    stop = jnp.int32(0)
    for code, holds in reversed(list(enumerate(reasons, 1))):
        stop = jnp.where(holds, code, stop)

    after = Progress(
        state=as_kept(state),
        best_rank=jnp.where(improved, best, before.best_rank),
        best_genome=jnp.where(improved, population.words[info.best_index], before.best_genome),
        best_generation=best_generation,
        stop=stop,
        evaluated=None if before.evaluated is None else population.words,
        archive=archive,
    )
    if info.illegal is not None:
        undone = before._replace(stop=np.int32(ILLEGAL))
        after = jax.tree.map(functools.partial(jnp.where, info.illegal), undone, after)
    record = Record(info, improved, fitness.rank if state.objectives == 1 else ())
    return after, Row(as_row(record), RowFormat.of(record)), fitness


def snapshot(
    recording: Recording, inputs: Inputs, before: Progress, after: Progress, fitness: Fitness
) -> dict[str, Array]:
    """What is recorded of the generation that led from `before` to `after`."""
    state, frequencies = before.state, inputs.problem.frequencies()
    arrays = {}
    if set(recording.names) - set(frequencies):
        if isinstance(state.space, Booleans):
            arrays["clamped"] = jnp.zeros(state.length, bool)
        if state.objectives > 1 and after.archive:
            arrays["front"] = after.archive[1]
        arrays |= report_of(inputs.algorithm, as_live(after.state), fitness)
    for name in set(recording.names) - {*frequencies, *arrays}:
        raise _checks.unknown(
            "record for this problem", name, [*frequencies, *arrays, "final_population"]
        )
    taken = {
        name: frequencies[name].counter(state.population) if name in frequencies else arrays[name]
        for name in recording.names
        if name in frequencies or arrays[name].ndim  # Single numbers are recorded anyway.
    }
    for name, measure in zip(recording.measure_names, recording.measures, strict=True):

        def call(*args: PyTree, function: PyTree = measure.function) -> Array:
            return jnp.asarray(function(*args))

        taken[name] = call_users(
            f"the measure {name}", call, state.genomes, fitness.values, watch=[measure.function]
        )
    # A results file has no 16-bit floats.
    return {
        k: v.astype(jnp.float32) if jnp.issubdtype(v.dtype, jnp.floating) and v.itemsize < 4 else v
        for k, v in taken.items()
    }
