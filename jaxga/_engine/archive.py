"""The genomes that a run keeps for its results: the best few, or the front."""

import jax.numpy as jnp
from jax import Array

from jaxga import pareto
from jaxga._fitness.encoding import FEASIBLE
from jaxga._fitness.fitness import Fitness, from_rows, to_rows
from jaxga._tracing.guard import call_users
from jaxga._tracing.node import is_ours
from jaxga.algorithms._protocol import Algorithm, as_bred
from jaxga.algorithms._state import State
from jaxga.operators._repeats import repeats, true_first
from jaxga.spaces import Packed

Archive = tuple[Array, Array]
"""uint32[n, words] genomes, and their fitness as `to_rows` gives it."""

_LEAST_FRONT = 100


def first_archive(algorithm: Algorithm, state: State, keep_best: int) -> Archive | None:
    """An archive of empty places, which rank last. None if the run needs none."""
    size = keep_best
    if state.objectives > 1:
        kept = algorithm.survivors(state)
        size = len(kept[1]) if kept else max(algorithm.population_size, _LEAST_FRONT)
    widths = state.space.words, 1 + 3 * state.objectives
    return (
        (jnp.zeros((size, widths[0]), jnp.uint32), jnp.zeros((size, widths[1]), jnp.uint32))
        if size
        else None
    )


def next_archive(
    archive: Archive, algorithm: Algorithm, after: State, population: Packed, fitness: Fitness
) -> Archive:
    """For a front, the algorithm's own survivors if it has some. Otherwise the best so far."""

    def update(
        archive: Archive, algorithm: Algorithm, after: State, population: Packed, fitness: Fitness
    ) -> Archive:
        if after.objectives > 1 and (kept := algorithm.survivors(as_bred(after, fitness))):
            return after.space.pack(kept[0]).words, to_rows(kept[1])
        pool = Packed(jnp.concatenate([population.words, archive[0]]), population.space)
        known, size = Fitness.concatenate([fitness, from_rows(archive[1])]), len(archive[0])
        if after.objectives > 1:
            chosen = pareto.order(known, size, last=repeats(pool))
            return pool.words[chosen], to_rows(known[chosen])
        order = known.order()  # So under noise, a genome keeps the best value that it had.
        is_new = ~repeats(pool[order])
        places = true_first(is_new, size)
        return pool.words[order[places]], jnp.where(
            is_new[places, None], to_rows(known[order[places]]), 0
        )

    arguments = archive, algorithm, after, population, fitness
    if after.objectives == 1 or (
        is_ours(algorithm.survivors) and type(algorithm).survivors is not Algorithm.survivors
    ):
        return update(*arguments)
    return call_users("survivors", update, *arguments, watch=[algorithm])


def front_grew(before: Archive, after: Archive, fitness: Fitness) -> Array:
    """Whether a new genome is now kept that none of those kept before was as good as."""
    old, kept, new = from_rows(before[1])[:, None], from_rows(after[1])[:, None], fitness[None]
    matched = old >= new
    if new.feasibility is not None:
        matched |= (new.feasibility != FEASIBLE) & (old.feasibility == new.feasibility)
    return ((kept == new).any(0) & ~matched.any(0)).any()
