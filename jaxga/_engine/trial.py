"""One trial, as pure functions: how it starts, and the two halves of a generation."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import _kernels
from jaxga._common.names import TRIAL_STOPS
from jaxga._engine import convergence
from jaxga._engine.archive import Archive, first_archive, front_grew, next_archive
from jaxga._engine.carry import ILLEGAL, Carry, Limits, plus, rewrapped, to_plain_arrays, unwrapped
from jaxga._engine.record import Record
from jaxga._engine.recording import Recording, should_stop
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.layout import VALUE_WORDS, Layout
from jaxga._fitness.ranking import beats
from jaxga._kernels import random
from jaxga._tracing.node import replace
from jaxga.algorithms._protocol import (
    Algorithm,
    active_in,
    advance,
    first_state,
    may_stop,
    rescored,
)
from jaxga.algorithms._state import State, as_rows
from jaxga.problems import Problem
from jaxga.problems._problem import evaluate_and_update
from jaxga.spaces import Packed, Perturbations
from jaxga.typing import PyTree


def start(
    recording: Recording,
    empty: State,
    key: Array,
    algorithm: Algorithm,
    genomes: Packed | None,
    context: PyTree,
) -> Carry:
    """A trial before generation 0. It does not depend on the problem's fitness."""
    state = replace(first_state(algorithm, key, genomes, empty), context=context)
    width = 1 + VALUE_WORDS * state.objectives
    carry = Carry(
        state=to_plain_arrays(state, width),
        best_rank=jnp.zeros(width, jnp.uint32),
        best_genome=jnp.zeros(state.space.words, jnp.uint32),
        best_generation=jnp.int32(0),
        stop=jnp.int32(0),
        archive=first_archive(algorithm, state, recording.keep_best, width),
        nan_count=None if recording.history else jnp.int32(0),
        hit=jnp.int32(0) if recording.counts_hit else None,
    )
    if (active := active_in(algorithm, state)) is not None:
        carry = carry._replace(active=active, evaluations=jnp.zeros(2, jnp.uint32))
    if recording.keeps_population:
        rows = jnp.zeros((algorithm.population_size, width), jnp.uint32)
        carry = carry._replace(evaluated=state.packed.words, evaluated_rows=rows)
    if recording.has_tolerance:
        carry = carry._replace(earlier=_standing(carry.best_rank, carry.archive, state))
    if recording.has_tolerance and state.objectives == 1:
        carry = carry._replace(trend=convergence.Trend(carry.best_rank, jnp.int32(0)))
    return carry


def _standing(best: Array, archive: Archive | None, state: State) -> Array:
    """The rows that say how far a trial has come: those of its front, or of its best genome."""
    return archive[1][:, : len(best)] if archive and state.objectives > 1 else best[None]


def evaluation(
    problem: Problem,
    trial_key: Array,
    now: Array,
    population: Array | Perturbations,
    context: PyTree,
    active: Array | None,
) -> tuple[Array, Fitness, PyTree]:
    """The first half of a generation: its key, its population's fitness, and the next context."""
    key = _kernels.stored(random.fold_in(_kernels.prevent_hoisting(trial_key, now), now))
    genomes = as_rows(population, problem.space)
    fitness, context = evaluate_and_update(key, problem, genomes, rewrapped(context), active)
    return key, fitness, unwrapped(context)


def _from_survivors(carry: Carry, algorithm: Algorithm, state: State) -> Carry:
    """The carry with no best genomes but those that the algorithm itself has kept."""
    stale = {name: getattr(carry, name) for name in ("best_rank", "archive")}
    carry = carry._replace(**jax.tree.map(jnp.zeros_like, stale))
    if (survivors := algorithm.survivors(state)) is None:
        return carry
    genomes, fitness = state.space.pack(survivors[0]), survivors[1]
    if carry.archive is not None:
        archive = next_archive(carry.archive, algorithm, state, genomes, fitness)
        carry = carry._replace(archive=archive)
    if state.objectives > 1:
        return carry
    best = fitness.best()
    rank, extras = jnp.split(fitness[best].rows, [fitness.layout.ranked])
    carry = carry._replace(best_rank=rank, best_genome=genomes[best].words)
    return carry if carry.best_extras is None else carry._replace(best_extras=extras)


def breeding(
    recording: Recording,
    algorithm: Algorithm,
    limits: Limits,
    changing: Problem | None,
    before: Carry,
    key: Array,
    fitness: Fitness,
    context: PyTree,
) -> tuple[Carry, Record | None]:
    """The second half: the next population, the best so far, and whether to stop.

    `changing` is the problem if its context changes, so that what was kept must be scored again.
    """
    now, population, layout = before.state.generation, before.state.rows, fitness.layout
    state = rewrapped(before.state, layout)
    if changing is not None:
        state = rescored(algorithm, key, state, changing)
        before = _from_survivors(before, algorithm, state)
    scored, (state, info) = state, advance(algorithm, key, state, fitness, before.active)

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
            trend = convergence.next_trend(trend, before.state, fitness, tolerance, before.active)
            goes_on |= convergence.is_closing_in(trend, best_rank, layout, tolerance)
        is_due = now % convergence.window(state) == 0
        reasons["converged"] = is_due & (now > 0) & ~goes_on
        earlier = jnp.where(is_due, standing, earlier)
    if recording.stop is not None:
        reasons["stop"] = should_stop(
            recording.stop, algorithm, scored, state, fitness, before.active
        )
    active, spent = active_in(algorithm, replace(state, context=rewrapped(context))), None
    if before.evaluations is not None and before.active is not None and active is not None:
        spent = plus(before.evaluations, before.active)
        reasons["max_evaluations"] = beats(plus(spent, active), cast(Array, limits.evaluations))
    stop = jnp.int32(0)
    for reason, holds in reversed(reasons.items()):
        stop = jnp.where(holds, TRIAL_STOPS.index(reason), stop)
    if info.illegal is not None:
        stop = jnp.where(info.illegal | (before.stop == ILLEGAL), ILLEGAL, stop)

    after = Carry(
        state=to_plain_arrays(replace(state, context=context), layout.width),
        best_rank=best_rank,
        best_genome=jnp.where(improved, population[info.best_index].words, before.best_genome),
        best_generation=best_generation,
        stop=stop,
        evaluated=None if before.evaluated is None else population.words,
        archive=archive,
        evaluated_rows=None if before.evaluated is None else fitness.rows,
        earlier=earlier,
        trend=trend,
        active=active,
        evaluations=spent,
        report=before.report and {name: info.report[name] for name in before.report},
    )
    if before.best_extras is not None:
        after = after._replace(best_extras=jnp.where(improved, extras, before.best_extras))
    if before.nan_count is not None:
        room = jnp.iinfo(jnp.int32).max - before.nan_count  # The count must not wrap.
        after = after._replace(nan_count=before.nan_count + jnp.minimum(info.nan_count, room))
    if before.hit is not None:
        hits = ~beats(limits.target, fitness.rows[:, : layout.ranked].T)
        after = after._replace(hit=1 + hits.argmax().astype(jnp.int32))
    if not recording.history:
        return after, None
    info = replace(info, best=Fitness(best, Layout(layout.encodings, layout.constrained)))
    return after, Record.of(info, improved, before.best_rank, fitness)
